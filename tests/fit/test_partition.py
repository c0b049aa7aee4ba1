"""Partition under the estimators' contract, and each of its parts against a planted truth."""

import copy

import numpy as np
import pytest
import torch

from pmnlv import VEM, LowRank, Partition, SpikeCounts, load, simulate
from pmnlv.analysis.heldout import split
from pmnlv.analysis.metrics import relative_error
from pmnlv.datasets import load_flashes
from pmnlv.fit.moment_check import MisfitWarning
from pmnlv.fit.partition.drift import drift_regression

SMALL = {"n_neurons": 6, "n_bins": 4, "n_trials": 60, "link": "softplus"}


def fit(counts, **options):
    return Partition(progress=False, **options).fit(counts)


@pytest.fixture(scope="module")
def planted():
    nu = np.exp(np.random.default_rng(0).normal(0.4, 0.4, 30))
    sizes = {"n_neurons": 30, "n_bins": 8, "n_trials": 400, "link": "softplus", "seed": 100}
    truth = simulate(trial="low-rank", dispersion=nu, drift=0.1, covariates=1, **sizes)
    return truth, fit(truth.data)


def test_every_planted_part_is_recovered(planted):
    truth, found = planted
    assert found.converged_ and not found.warnings_
    for scale in ("between", "within"):
        assert relative_error(found.gain_covariance(scale), truth.gain_covariance(scale)) < 0.25
        assert np.linalg.eigvalsh(found.shared_covariance(scale))[:15] == pytest.approx(0, abs=1e-9)
    assert np.median(np.abs(np.log(found.dispersion_ / truth.dispersion))) < 0.1
    assert relative_error(found.weights_["x0"], truth.weights["x0"]) < 0.3
    assert relative_error(found.drift_at(truth.data.onsets), truth.drift) < 0.5


@pytest.mark.parametrize("scale", ["bin", "trial"])
def test_the_variance_table_matches_nested_sampling(planted, scale):
    truth, found = planted
    data, n, rng = truth.data, 3, np.random.default_rng(0)
    table = found.variance_table(data, scale)
    assert table.sum(axis=1).to_numpy() == pytest.approx(1)

    v, private = found.time_covariance_, found.private_variances_[:, n]
    whole = np.array([found.neuron_covariance_[n, n], found.trial_covariance_[n, n]])
    shared, own = (u * v + s for u, s in (whole - private, private))
    x = data.covariates["x0"]
    draws = 4000
    covariate = found.weights_["x0"][n] * (rng.choice(x, draws) - x.mean())[:, None]
    drift = rng.choice(found.drift_[:, n], draws)[:, None]
    common, alone = (rng.multivariate_normal(np.zeros(8), c, draws) for c in (shared, own))
    between = np.outer(common.mean(1), shared.mean(1) / shared.mean())
    parts = [covariate, drift, between, common - between, alone]
    explained = []
    for known in range(len(parts) + 1):
        outer = found.tuning_[0, n] + sum(parts[:known], np.zeros((draws, 1)))
        inner = sum(parts[known:], np.zeros((draws, 1)))[:150]
        means = np.logaddexp(0, outer[:, None] + inner).mean(1)
        explained.append((means if scale == "bin" else means.sum(1)).var())
    law = found._law(torch.zeros(1).double()).of_neurons(slice(n, n + 1))
    noise = law.variance(torch.from_numpy(means[:, None])).mean().item()
    explained[-1] += noise * (8 if scale == "trial" else 1)
    expected = np.diff(explained, prepend=0) / explained[-1]
    assert table.iloc[n].to_numpy() == pytest.approx(expected, abs=0.02)


def test_samples_keep_the_trials_and_a_saved_fit_scores_the_same(planted, tmp_path):
    truth, found = planted
    counts = truth.counts[:40].astype(float)
    counts[3, 2:5] = np.nan
    data = truth.data[:40].replace(counts=counts)
    sample = found.sample(like=data)
    np.testing.assert_array_equal(np.isnan(sample.counts), np.isnan(counts))
    np.testing.assert_array_equal(sample.onsets, data.onsets)
    found.save(tmp_path / "fit.npz")
    again = load(tmp_path / "fit.npz")
    assert again.summary() == found.summary()
    scores = [x.score_with_error(data, effort=0.01).value for x in (found, again)]
    assert scores[0] == scores[1]


def test_prediction_of_a_hidden_neuron_uses_the_others(planted):
    truth, found = planted
    counts = truth.counts[:100].astype(float)
    counts[:, 0] = np.nan
    predicted = found.predict(truth.data[:100].replace(counts=counts))[:, 0]
    deaf = copy.copy(found)
    for name in ("neuron_covariance_", "trial_covariance_"):
        setattr(deaf, name, np.diag(np.diag(getattr(found, name))))
    alone = deaf.predict(truth.data[:100].replace(counts=counts))[:, 0]
    errors = [np.mean((x - truth.counts[:100, 0]) ** 2) for x in (predicted, alone)]
    assert errors[0] < 0.95 * errors[1]


def test_new_trials_need_the_covariates_and_onsets_that_the_fit_used(planted):
    truth, found = planted
    with pytest.raises(ValueError, match="covariate 'x0'"):
        found.score(truth.counts)
    with pytest.raises(ValueError, match="onset"):
        found.transform(truth.data.replace(onsets=None))


def test_a_refit_keeps_the_ranks_and_agrees(planted):
    truth, found = planted
    again = found.refit(truth.data)
    assert again.structure_ == found.structure_
    assert relative_error(again.gain_covariance("between"), found.gain_covariance("between")) < 0.03


def test_on_the_papers_model_the_other_parts_shrink_away():
    found = fit(simulate(link="softplus", seed=100).data)
    assert not found.drift_.size and found.structure_["trial"] == {"family": "diagonal"}
    assert np.median(found.dispersion_) == pytest.approx(1, abs=0.1)
    assert found.trial_covariance_.trace() < 0.1 * found.gain_covariance("between").trace()


def test_with_its_parts_off_it_is_vem():
    data = simulate(n_neurons=8, n_bins=5).data
    off = {"trial": None, "noise": "poisson", "drift": False}
    ours, vem = fit(data, neurons="dense", link="softplus-squared", **off), VEM().fit(data)
    for name in ("tuning_", "neuron_covariance_", "time_covariance_", "objective_"):
        np.testing.assert_array_equal(getattr(ours, name), getattr(vem, name))


def test_drift_is_rarely_found_where_there_is_none_and_found_when_shared():
    rng, onsets, present = np.random.default_rng(0), np.arange(150.0), torch.ones(150, 20) > 0

    def residuals(slow):
        common = rng.normal(size=(150, 1)) + slow * np.cos(onsets / 30)[:, None]
        return torch.from_numpy(common + rng.normal(size=(150, 20)))

    assert sum(drift_regression(onsets, residuals(0), present) is not None for _ in range(100)) <= 4
    root = drift_regression(onsets, residuals(1.5), present).root
    assert np.median(np.corrcoef(root @ torch.randn(root.shape[1], 500).double())) > 0.5


def test_strong_shared_gain_among_many_neurons_is_not_taken_for_drift():
    rng, onsets, present = np.random.default_rng(0), np.arange(80.0), torch.ones(80, 200) > 0

    def residuals():
        shared = rng.normal(size=(80, 5)) @ rng.normal(0, 0.5, (5, 200))
        return torch.from_numpy(shared + rng.normal(size=(80, 200)))

    assert sum(drift_regression(onsets, residuals(), present) is not None for _ in range(30)) <= 2


def test_covariates_with_gaps_or_no_information_get_their_stated_treatment():
    rng = np.random.default_rng(0)
    speed = rng.normal(50, 10, (60, 4))
    data = simulate(covariates={"speed": speed - 50}, weights={"speed": 0.05}, **SMALL).data
    labels = np.arange(60) % 2
    speed[::7] = np.nan
    covariates = {"speed": speed, "flat": np.full(60, 3.0), "label": labels, "lost": speed * np.nan}
    with pytest.warns(UserWarning) as caught:
        found = fit(data.replace(conditions=labels, covariates=covariates))
    for name, cause in (("flat", "never varies"), ("lost", "never varies"), ("label", "condition")):
        assert any(repr(name) in str(x.message) and cause in str(x.message) for x in caught)
        assert not found.weights_[name].any()
    assert found.weights_["speed"].mean() == pytest.approx(0.05, rel=0.35)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("index", "options"),
    [
        (np.s_[:, :1], {}),
        (np.s_[:, :, :1], {}),
        (np.s_[:, :1, :1], {}),
        (np.s_[:, :, :2], {"tuning": "constant", "dtype": "float32"}),
        (np.s_[:], {"neurons": "dense", "trial": "dense", "time": "matern32", "start": "random"}),
        (np.s_[:], {"trial": "diagonal", "time": "auto", "link": "exp", "noise": "poisson"}),
    ],
)
def test_small_and_ragged_recordings_keep_the_contract(index, options):
    truth = simulate(trial="low-rank", drift=0.5, covariates=1, **SMALL)
    counts = truth.counts.astype(float)
    counts[:10, :, 3:] = counts[20:25, 2] = np.nan
    data = truth.data.replace(counts=counts)[index]
    with torch.device("meta"):  # any tensor made on the default device would now fail
        found = fit(data, **options)
        results = found.transform(data), found.predict(data)
        score = found.score_with_error(data, effort=0.01)
    assert found.converged_ and np.isfinite(score.value) and np.isfinite(results).all()
    assert found.variance_table(data, "trial").sum(axis=1).to_numpy() == pytest.approx(1)
    assert found.gain_covariance("within").any() == (data.shape[2] > 1)


ROUGH = {"noise": "poisson", "link": "softplus-squared", "tol": 1e-3}


def rank(found, name):
    return found.structure_[name].get("rank", 0)


@pytest.mark.filterwarnings("ignore::pmnlv.fit.moment_check.MisfitWarning")
@pytest.mark.parametrize("neurons", ["diagonal", LowRank(1)])
def test_the_trial_term_takes_the_factors_that_a_fixed_u_has_no_room_for(neurons):
    counts = simulate(n_neurons=16, n_bins=4, n_trials=200).counts
    assert rank(fit(counts, neurons=neurons, **ROUGH), "trial") >= 2


def test_an_automatic_trial_term_is_ranked_over_neurons_and_not_bins():
    counts = simulate(time="low-rank", n_neurons=3, n_bins=16, n_trials=200).counts
    assert rank(fit(counts, trial="auto", **ROUGH), "trial") < 3


def test_the_shortcuts_for_many_neurons_find_the_planted_ranks(monkeypatch):
    monkeypatch.setattr("pmnlv.fit.vem.engine._MOST_ROWS_TO_ASCEND", 0)
    monkeypatch.setattr("pmnlv.fit.vem.factor_analysis._MANY_ROWS", 0)
    counts = simulate(trial="low-rank", n_neurons=60, n_bins=6, n_trials=200).counts
    found = fit(counts, **ROUGH)
    assert rank(found, "neurons") == rank(found, "trial") == 5


def test_a_silent_neuron_adds_no_factor():
    counts = simulate("diagonal", trial="diagonal", **SMALL).counts
    counts[:, 0] = 0
    with pytest.warns(UserWarning, match="silent"):
        found = fit(counts, tol=1e-3)
    assert rank(found, "neurons") == rank(found, "trial") == 0


def test_a_covariates_unit_scales_its_weights_and_changes_nothing_else():
    data = simulate(covariates=1, **SMALL).data
    weights = []
    for unit in (1, 1e-25, 1e25):
        scaled = data.replace(covariates={"x": data.covariates["x0"] * unit})
        weights.append(fit(scaled, dtype="float32", tol=1e-3).weights_["x"] * unit)
    np.testing.assert_allclose(weights[1:], [weights[0]] * 2, atol=1e-3)


def test_a_covariate_that_constant_tuning_cannot_follow_is_not_called_stimulus():
    speed = np.random.default_rng(0).normal(size=(12, 20))
    sizes = {"layout": "tuning", "n_neurons": 4, "n_bins": 20}
    data = simulate(covariates={"speed": speed}, weights={"speed": 1.0}, **sizes).data
    found = fit(data, time="matern32", tuning="constant", **ROUGH)
    assert found.variance_table(data)["covariates"].min() > 0.2


def test_a_fit_that_is_interrupted_in_its_check_leaves_the_earlier_fit(monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    found = fit(simulate(**SMALL).counts, tol=1e-3)
    before = found.summary()
    monkeypatch.setattr("pmnlv.fit.base.moment_check", interrupt)
    with pytest.raises(KeyboardInterrupt):
        found.fit(simulate(seed=1, **SMALL).counts[:, :3])
    assert found.summary() == before


def test_a_simulated_covariate_takes_its_mean_in_a_gap():
    gappy, filled = (
        simulate(covariates={"x": np.array([4, gap, 6])}, weights={"x": 1}, n_trials=3).counts
        for gap in (np.nan, 5)
    )
    np.testing.assert_array_equal(gappy, filled)


@pytest.mark.parametrize("setting", [{"noise": "gauss"}, {"drift": "yes"}, {"device": "mps"}])
def test_a_wrong_setting_is_named(setting):
    with pytest.raises(ValueError, match=next(iter(setting))):
        fit(SpikeCounts(np.ones((4, 2, 2))), **setting)


def test_it_describes_a_recording_on_which_vem_warns(data_dir):
    train, test = split(load_flashes(area="VISl"))
    with pytest.warns(MisfitWarning, match="Partition"):
        vem = VEM().fit(train)
    found = fit(train)
    assert not found.check_["missed"]
    assert (
        found.score_with_error(test, effort=0.1).value
        > vem.score_with_error(test, effort=0.1).value
    )


def test_with_more_neurons_than_trials_drift_and_covariates_stay_out_of_the_trial_term():
    sizes = {"n_neurons": 240, "n_bins": 8, "n_trials": 60, "link": "softplus", "trial": "low-rank"}
    truth, without = simulate(drift=0.1, covariates=1, **sizes), simulate(**sizes)
    found, plain = (fit(x.data, noise="poisson") for x in (truth, without))
    assert found.converged_ and found.structure_["trial"] == plain.structure_["trial"]
    assert np.trace(found.trial_covariance_) == pytest.approx(
        np.trace(plain.trial_covariance_), rel=0.15
    )

"""Refits in lockstep, against the same refits made one at a time."""

from copy import copy

import numpy as np
import pytest
import torch

from pmnlv import KTM, VEM, LowRank, Matern32, Partition, Periodic, SpikeCounts, simulate
from pmnlv.fit.vem import batch
from pmnlv.model.kernels import Kernel
from pmnlv.model.lockstep import fits_in_step, read, together


def recording(bins=6):
    counts = simulate(n_neurons=8, n_bins=bins, n_trials=60).counts
    return SpikeCounts(counts, np.arange(60) % 3)


def halves(data, n, size=30):
    return [data[np.random.default_rng(seed).permutation(60)[:size]] for seed in range(n)]


@pytest.fixture
def batches(monkeypatch):
    """The size of each batch that ran in lockstep."""
    sizes = []

    def counted(fit, *stacked):
        sizes.append(len(stacked[0]))
        return together(fit, *stacked)

    monkeypatch.setattr(batch, "together", counted)
    return sizes


@pytest.mark.parametrize(
    ("bins", "options"),
    [
        (6, {}),
        (1, {}),
        (6, {"link": "exp", "tuning": "constant", "dtype": "float32"}),
        (6, {"neurons": "low-rank", "time": "matern52", "start": "random"}),
        (6, {"neurons": "diagonal", "time": Periodic(nugget=True), "link": "softplus"}),
        (6, {"neurons": Matern32(nugget=True, scales=True), "time": LowRank(2)}),
        (6, {"neurons": "auto", "time": "auto"}),
    ],
)
def test_refits_in_lockstep_equal_single_ones(bins, options, batches):
    data = recording(bins)
    fit = VEM(**options).fit(data)
    datasets = halves(data, 4)
    found = batch.refit_in_batches(fit, datasets)
    assert batches == [4]
    for got, half in zip(found, datasets, strict=True):
        assert got.converged_ and got.get_params() == fit.refit(half, check=False).get_params()
        # At the default tolerance a single fit can stop on a shoulder, short of the maximum.
        alone = copy(fit).set_params(tol=1e-8).refit(half, check=False)
        assert vars(got).keys() == vars(alone).keys()
        assert got.objective_[-1] == pytest.approx(alone.objective_[-1], abs=0.1)
        for name in ("neuron_covariance_", "time_covariance_", "tuning_"):
            one, other = getattr(got, name), getattr(alone, name)
            assert np.linalg.norm(one - other) < 0.02 * np.linalg.norm(other), name
        for axis in ("neurons", "time"):
            one, other = got.structure_[axis], alone.structure_[axis]
            assert one["family"] == other["family"] and one.keys() == other.keys()
            # A kernel with more parameters can make one small matrix in many ways.
            if one.keys() == {"family", "length"}:
                assert one["length"] == pytest.approx(other["length"], rel=0.05)


def test_data_sets_that_cannot_share_a_batch_keep_their_places(batches):
    data = recording()
    fit, datasets = VEM().fit(data), halves(data, 6)
    gaps = datasets[1].counts.astype(float)
    gaps[0, 0] = np.nan
    datasets[1] = datasets[1].replace(counts=gaps)
    datasets.insert(3, data[np.flatnonzero(data.conditions < 2)[:30]])
    datasets.insert(0, data[:41])
    found = batch.refit_in_batches(fit, datasets)
    assert batches == [5]
    expected = [fit.refit(x, check=False).objective_[-1] for x in datasets]
    assert [x.objective_[-1] for x in found] == pytest.approx(expected, abs=0.1)


def test_a_batch_that_does_not_converge_is_refitted_one_by_one(batches):
    data = recording()
    fit = VEM().fit(data).set_params(max_iter=2)
    with pytest.warns(match="before it converged"):
        found = batch.refit_in_batches(fit, halves(data, 4))
    assert batches == [4] and not any(x.converged_ for x in found)


def test_a_straggler_is_finished_alone_and_keeps_its_place(monkeypatch):
    def second_unfinished(fit, *stacked):
        f, *rest, converged = together(fit, *stacked)
        return f.index_fill(0, torch.tensor(1), 0), *rest, converged & (torch.arange(4) != 1)

    data = recording()
    fit, datasets = VEM().fit(data), halves(data, 4)
    whole = batch.refit_in_batches(fit, datasets)
    whole[1] = fit.refit(datasets[1], check=False)
    monkeypatch.setattr(batch, "together", second_unfinished)
    for got, expected in zip(batch.refit_in_batches(fit, datasets), whole, strict=True):
        np.testing.assert_allclose(got.tuning_, expected.tuning_)


def test_a_batch_that_fails_is_refitted_one_by_one(monkeypatch):
    def singular(*arguments):
        raise ValueError("singular")

    data = recording()
    monkeypatch.setattr(batch, "together", singular)
    assert all(x.converged_ for x in batch.refit_in_batches(VEM().fit(data), halves(data, 4)))


def test_only_small_fits_of_the_default_vem_run_in_lockstep():
    class Exponential(Kernel):
        def correlation(self, d, shape):
            return torch.exp(-d / shape[0])

    data, large = recording(), SpikeCounts(np.zeros((300, 100, 50)))
    assert [len(x) for x in batch.batches(VEM(), [data] * 50)] == [25, 25]
    assert not batch.batches(VEM(), [large] * 5) and not batch.batches(VEM(), [data] * 3)
    for other in (VEM("matrix-normal"), VEM(time=Exponential()), Partition(), KTM()):
        assert not batch.batches(other, [data] * 5)


def test_a_batch_reads_one_number_for_all_its_fits():
    def scaled(x):
        return x * read(x.sum(), torch.amax) + read(x[0]) * fits_in_step()

    rows = torch.tensor([[1.0, 2.0], [3.0, 4.0]])
    assert torch.equal(together(scaled, rows), rows * 7 + 2 * 2)
    assert torch.equal(scaled(rows[0]), rows[0] * 3 + 1)

"""The Kronecker-sum algebra and the marginal likelihood, against dense and direct computations."""

import numpy as np
import pytest
import torch
from scipy import integrate, stats
from torch.distributions import MultivariateNormal, kl_divergence

from pmnlv import simulate
from pmnlv.fit.inference.groups import Groups
from pmnlv.fit.inference.marginal import log_marginal, log_mean_weight
from pmnlv.fit.inference.new_trials import Model, expected_counts, infer
from pmnlv.fit.inference.operators import LowRankCovariance, ModeCovariance
from pmnlv.fit.inference.posterior import KroneckerSum
from pmnlv.model.com_poisson import ComPoissonLaw
from pmnlv.model.count_laws import PoissonLaw
from pmnlv.model.gain import GainCovariance
from pmnlv.model.links import LINKS
from pmnlv.model.problem import Problem


@pytest.mark.parametrize("trial", [None, "low-rank"])
@pytest.mark.parametrize(
    ("seed", "neurons", "bins"), [(0, 4, 3), (1, 1, 5), (2, 5, 1), (3, 12, 30)]
)
def test_variances_products_roots_and_kl_match_dense_algebra(seed, neurons, bins, trial):
    truth = simulate(n_neurons=neurons, n_bins=bins, n_trials=1, seed=seed, trial=trial)
    rng = np.random.default_rng(seed)
    arrays = truth.neuron_covariance, truth.time_covariance, truth.trial_covariance
    u, v, s, a, b = map(torch.from_numpy, (*arrays, rng.random(neurons), rng.random(bins)))
    groups = Groups.of(Problem.from_arrays(truth.counts, truth.conditions))
    q = KroneckerSum.of(GainCovariance(u, v, s if trial else None), a, b, groups)

    prior = torch.kron(u, v) + torch.kron(s, torch.ones_like(v))
    dense = torch.linalg.inv(torch.linalg.inv(prior) + torch.diag(torch.kron(a, b)))
    x, zero = torch.from_numpy(truth.gains), torch.zeros(len(prior), dtype=torch.float64)
    np.testing.assert_allclose(q.variance.flatten(), dense.diagonal(), rtol=1e-6)
    np.testing.assert_allclose(q.multiply(x).flatten(), dense @ x.flatten(), atol=1e-9)
    operator = q.operator(0, x.dtype)
    np.testing.assert_allclose(operator.root(operator.root_adjoint(x)), q.multiply(x), atol=1e-9)
    expected = kl_divergence(MultivariateNormal(zero, dense), MultivariateNormal(zero, prior))
    assert float(q.divergence()) == pytest.approx(float(expected))


@pytest.mark.parametrize("rank", [0, 3])
@pytest.mark.parametrize("trial", [False, True])
def test_the_low_rank_product_equals_the_eigenbasis_one(rank, trial):
    truth = simulate(n_neurons=120, n_bins=4, n_trials=6, trial="low-rank")
    rng, counts = np.random.default_rng(0), truth.counts.astype(float)
    counts[:2, :, 3] = counts[2, 5] = np.nan
    w, psi, a, b = (torch.from_numpy(rng.random(shape)) for shape in ((120, rank), 120, 120, 4))
    v, s, x = map(torch.from_numpy, (truth.time_covariance, truth.trial_covariance, truth.gains))
    gain = GainCovariance(w @ w.T + torch.diag(psi), v, s if trial else None)
    groups = Groups.of(Problem.from_arrays(counts, truth.conditions))
    plain, fast = (KroneckerSum.of(gain, a, b, groups) for _ in range(2))
    fast.low_rank = w, psi
    assert isinstance(fast._fastest(0, x.dtype), LowRankCovariance)
    np.testing.assert_allclose(fast.multiply(x), plain.multiply(x), atol=1e-8)


@pytest.mark.parametrize("bins", [1, 4])
def test_the_product_with_a_matrix_for_each_mode_matches_dense_algebra(bins):
    truth, rng = simulate(n_neurons=3, n_bins=bins, n_trials=7), np.random.default_rng(0)
    arrays = truth.neuron_covariance, 0.7 * truth.time_covariance, rng.random(3), rng.random(bins)
    u, v, a, b, x = map(torch.from_numpy, (*arrays, truth.gains))
    groups = Groups.of(Problem.from_arrays(truth.counts, truth.conditions))
    q = KroneckerSum.of(GainCovariance(u, v), a, b, groups)
    assert isinstance(q._fastest(0, x.dtype), ModeCovariance)
    precision = torch.linalg.inv(torch.kron(u, v)) + torch.diag(torch.kron(a, b))
    np.testing.assert_allclose(q.multiply(x).flatten(1) @ precision, x.flatten(1), atol=1e-8)


def test_the_jackknife_removes_most_of_the_bias_of_a_log_mean():
    # Log-normal weights with mean 1, so the answer is 0.
    log_weights = torch.from_numpy(np.random.default_rng(0).normal(-0.5, 1, (40_000, 6)))
    plain = (log_weights.logsumexp(1) - np.log(6)).mean()
    assert plain < -0.09 and abs(log_mean_weight(log_weights)[0].mean()) < 0.03


def test_many_missing_patterns_are_merged_into_few_groups():
    counts = np.ones((60, 2, 40))
    for k in range(60):
        counts[k, :, 5 + k // 2 :] = np.nan
    groups = Groups.of(Problem.from_arrays(counts, np.zeros(60)))
    assert 1 < len(groups.sizes) <= 16 and groups.sizes.sum() == 60
    np.testing.assert_allclose(
        groups.pooled.bin_fractions[0], np.isfinite(counts[:, 0]).mean(0), atol=2e-3
    )


def check_against_a_grid(law, counts, shape, trial):
    f, pair = np.array([0.5, 1.5]), np.array([[0.6, 0.4], [0.4, 0.9]])
    u, v = (pair if n == 2 else np.eye(1) for n in shape[1:])
    s = trial * np.eye(shape[1])
    covariance = np.kron(u, v) + np.kron(s, np.ones_like(v))
    grid = np.linspace(-8, 22, 601) if counts[0] > 9 else np.linspace(-7, 7, 281)
    z = np.stack(np.meshgrid(grid, grid, indexing="ij"), axis=-1)
    x = torch.from_numpy(f + z)
    rates = law.link.rate(x).numpy()
    terms = stats.poisson.logpmf(counts, rates)
    if trial:
        y = torch.tensor(counts, dtype=x.dtype).view(shape[1:])
        terms = law.log_probability(x.view(-1, *shape[1:]), y).view(x.shape).numpy()
    joint = np.exp(np.nansum(terms, axis=-1)) * stats.multivariate_normal(cov=covariance).pdf(z)
    exact = np.log(integrate.simpson(integrate.simpson(joint, x=grid), x=grid))

    problem = Problem.from_arrays(np.reshape(counts, shape), np.zeros(1))
    gain = GainCovariance(*map(torch.from_numpy, (u, v, s) if trial else (u, v)))
    model = Model(torch.from_numpy(f.reshape(shape)), gain, law)
    value, error = log_marginal(problem, model, torch.Generator().manual_seed(0))
    assert error < 0.03 and float(value.sum()) == pytest.approx(exact, abs=4 * error + 1e-4)
    gains, expected = (np.tensordot(joint, each) / joint.sum() for each in (z, rates))
    np.testing.assert_allclose(infer(problem, model)[1].gains.flatten(), gains, atol=0.25)
    np.testing.assert_allclose(expected_counts(problem, model).flatten(), expected, rtol=0.03)


@pytest.mark.parametrize("link", LINKS.values(), ids=LINKS)
@pytest.mark.parametrize("counts", [(0, 0), (1, 9), (40, 25), (4, np.nan)])
@pytest.mark.parametrize("shape", [(1, 2, 1), (1, 1, 2)])
def test_score_gains_and_prediction_match_direct_integration(link, counts, shape):
    check_against_a_grid(PoissonLaw(link), counts, shape, trial=0)


@pytest.mark.parametrize("counts", [(0, 0), (1, 5), (4, np.nan)])
@pytest.mark.parametrize("shape", [(1, 2, 1), (1, 1, 2)])
def test_and_so_they_do_with_a_trial_term_and_dispersions(counts, shape):
    nu = torch.tensor([[3.0], [0.6]], dtype=torch.float64)[: shape[1]]
    check_against_a_grid(ComPoissonLaw(LINKS["softplus"], nu), counts, shape, trial=0.5)

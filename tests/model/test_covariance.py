import numpy as np
import pytest
import torch
from sklearn.gaussian_process import kernels as reference

from pmnlv import Dense, Diagonal, LowRank, Matern32, Matern52, Periodic, SquaredExponential
from pmnlv.model.covariance import Metric
from pmnlv.model.kernels import KERNELS, get_family

N = 6
DEPTHS = np.array([0, 0.7, 1.5, 3.1, 3.3, 5.0])
FAMILIES = [Dense(), Diagonal(), LowRank(2)]
FAMILIES += [kind(DEPTHS, option, option) for kind in KERNELS for option in (False, True)]


def covariance(seed):
    root = torch.from_numpy(np.random.default_rng(seed).normal(size=(N, 2 * N)))
    return root @ root.T / (2 * N)


@pytest.mark.parametrize(
    ("kind", "shape", "peer"),
    [
        (Matern32, [2.0], reference.Matern(2.0, nu=1.5)),
        (Matern52, [2.0], reference.Matern(2.0, nu=2.5)),
        (SquaredExponential, [2.0], reference.RBF(2.0)),
        (Periodic, [0.8, 2.5], reference.ExpSineSquared(0.8, 2.5)),
    ],
)
def test_kernels_match_scikit_learn(kind, shape, peer):
    scales = np.linspace(0.5, 2, N)
    theta = torch.from_numpy(np.log([*shape, 0.3, *scales]))
    expected = np.outer(scales, scales) * (peer(DEPTHS[:, None]) + 0.3 * np.eye(N))
    np.testing.assert_allclose(kind(DEPTHS, True, True).matrix(theta, N), expected, atol=1e-12)


@pytest.mark.parametrize("family", FAMILIES, ids=repr)
def test_pullback_matches_autograd(family):
    theta, gradient = family.start(covariance(0)).requires_grad_(), covariance(1) - 0.2
    (family.matrix(theta, N) * gradient).sum().backward()
    np.testing.assert_allclose(family.pullback(theta.detach(), gradient), theta.grad, atol=1e-10)


@pytest.mark.parametrize("family", FAMILIES, ids=repr)
def test_preconditioner_is_symmetric_and_never_descends(family):
    theta, root = family.start(covariance(0)), torch.linspace(0.5, 2, N, dtype=torch.float64)
    values, vectors = torch.linalg.eigh(root[:, None] * family.matrix(theta, N) * root)
    metric = Metric(
        root[:, None] * vectors,
        vectors / root[:, None],
        values,
        50 / torch.outer(1 + values, 1 + values),
    )
    solve = family.preconditioner(theta, metric)
    matrix = torch.stack([solve(row) for row in torch.eye(len(theta), dtype=torch.float64)])
    np.testing.assert_allclose(matrix, matrix.T, atol=1e-9)
    assert torch.linalg.eigvalsh(matrix)[0] > -1e-9


def test_start_finds_a_period():
    truth = Periodic().matrix(torch.from_numpy(np.log([1, 7.3, 1])), 60)
    assert Periodic().describe(Periodic().start(truth))["period"] == pytest.approx(7.3, rel=0.02)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: get_family("matern"), "matern32"),
        (lambda: LowRank(-1), "whole number"),
        (lambda: LowRank(N).start(covariance(0)), "at most 5"),
        (lambda: Matern32([0, np.nan]), "finite"),
        (lambda: Matern32([0, 1]).start(covariance(0)), "2 positions for 6 rows"),
        (lambda: Periodic(np.ones((N, 2))), "one line"),
    ],
)
def test_bad_families_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_a_prior_that_holds_up_small_eigenvalues_does_not_shorten_the_step_in_the_loadings():
    family, trials = LowRank(1), 2000
    theta = torch.cat([torch.full((N,), -5.0), torch.linspace(1, 2, N)]).double()
    values, basis = torch.linalg.eigh(family.matrix(theta, N))
    weights = trials / 2 / torch.outer(1 + values, 1 + values) + 1 / torch.outer(values, values)
    tangents = torch.func.jacrev(lambda x: basis.T @ family.matrix(x, N) @ basis)(theta)
    fisher = torch.einsum("ijp,ij,ijq->pq", tangents, weights, tangents)
    wanted = torch.cat([torch.zeros(N), torch.eye(N)[0] - torch.eye(N)[1]]).double()
    step = family.preconditioner(theta, Metric(basis, basis, values, weights))(fisher @ wanted)
    np.testing.assert_allclose(step[N:], wanted[N:], atol=0.1)

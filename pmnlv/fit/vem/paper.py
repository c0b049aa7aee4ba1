"""The paper's variational EM, with nothing added: no prior, shrinkage or covariance family.

Trial k has counts Y_k ~ Poisson(g(f + Z_k)) and a hidden gain Z_k ~ MN(0, U, V), each of shape
(N neurons, T bins). If we could see the gains, U and V would be weighted sample covariances. If we
knew U and V, we could infer the gains. EM takes turns between the two.

The gains' exact posterior has no closed form, so a matrix normal q(Z_k) stands in for it. Every
step then raises one lower bound on the log-likelihood of the K trials (Eq. :eq:`elbo`):

    ELBO = E_q log p(Y | Z, f) - KL(q || MN(0, U, V))

Read `fit_matrix_normal`, at the end, first. The choices that the paper leaves open are listed on
the book's page "Where we differ from the paper".
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from tqdm import tqdm

from pmnlv.fit.base import Estimate
from pmnlv.model.count_laws import PoissonLaw
from pmnlv.model.links import Link
from pmnlv.model.matrix_normal import kl_divergence, whiten
from pmnlv.model.problem import Problem
from pmnlv.model.quadrature import expected_terms

# The paper's settings: Gauss-Hermite nodes, and Adam's step size, steps and relative tolerance.
_NODES = 10
_ADAM_RATE, _ADAM_STEPS, _ADAM_TOL = 0.05, 100, 1e-4

# The paper gives no values for the rest.
# Keeps a Cholesky factor invertible, and is far below any posterior standard deviation.
_JITTER = 1e-6
# The flip-flop gets Adam's tolerance. It usually needs a few sweeps, so the limit is only a guard.
_SWEEPS, _SWEEP_TOL = 50, 1e-4
# Adam's progress is uneven, so it takes this many flat rounds to show that the ELBO is level.
_PATIENCE = 5
# The starting rate where no spike fell, in spikes per bin. At zero, f would be minus infinity.
_LEAST_RATE = 1e-3
# Anscombe's transform: sqrt(y + 3/8) has a variance near 1/4 for a Poisson y of almost any mean.
_ANSCOMBE, _ANSCOMBE_VARIANCE = 3 / 8, 1 / 4


class MatrixNormalPosterior(NamedTuple):
    """q(Z_k) = MN(M_k, Psi_U, Psi_V): a mean for each trial, and one covariance for all.

    Psi_U and Psi_V are held as Cholesky factors, so that no step of Adam can make them indefinite.
    """

    M: Tensor
    """(K, N, T) means."""
    raw_u: Tensor
    """(N, N); its lower triangle is the Cholesky factor of Psi_U."""
    raw_v: Tensor
    """(T, T); likewise for Psi_V."""

    def factors(self) -> tuple[Tensor, Tensor]:
        """The Cholesky factors of Psi_U and Psi_V, with positive diagonals."""
        return _lower_triangle(self.raw_u), _lower_triangle(self.raw_v)


def _lower_triangle(raw: Tensor) -> Tensor:
    return raw.tril(-1) + torch.diag(raw.diagonal().abs() + _JITTER)


def expected_log_likelihood(
    problem: Problem, link: Link, f: Tensor, q: MatrixNormalPosterior
) -> Tensor:
    """E_q log p(Y | Z, f) over the observed counts, in nats (Eq. :eq:`expected-log-likelihood`).

    Each count depends only on its own drive x = f + z, which under q is normal:

        mean = f[n, t] + M_k[n, t]        variance = Psi_U[n, n] Psi_V[t, t]

    So the expectation is a sum of one-dimensional integrals, taken by Gauss-Hermite quadrature.
    The tuning f is (conditions, N, T), or (conditions, N, 1) if it is constant over bins.
    """
    chol_psi_u, chol_psi_v = q.factors()
    mean = problem.per_trial(f) + q.M
    variance = torch.outer(chol_psi_u.square().sum(1), chol_psi_v.square().sum(1))
    law = PoissonLaw(link)
    terms = expected_terms(law.terms, problem.y, mean.detach(), variance.detach().sqrt(), _NODES)
    value, slope, curvature = map(problem.mask, terms)
    # The quadrature supplies its own derivatives: `slope` in the mean, and -`curvature` / 2 in the
    # variance. `linear` has that gradient, so adding it less its own value hands them to autograd.
    linear = (slope * mean).sum() - (curvature.sum(0) * variance).sum() / 2
    return value.sum() - problem.log_factorial + (linear - linear.detach())


def elbo(
    problem: Problem,
    link: Link,
    f: Tensor,
    q: MatrixNormalPosterior,
    chol_u: Tensor,
    chol_v: Tensor,
) -> Tensor:
    """The ELBO in nats, given the Cholesky factors of U (N, N) and V (T, T).

    Its first term rewards gains that explain the counts. Its second keeps them near the prior.
    """
    divergence = kl_divergence(q.M, *q.factors(), chol_u, chol_v)
    return expected_log_likelihood(problem, link, f, q) - divergence


def update_u(M: Tensor, chol_psi_u: Tensor, chol_psi_v: Tensor, chol_v: Tensor) -> Tensor:
    """The U (N, N) that maximises the ELBO with q and V held (Eq. :eq:`m-step`):

        U = sum_k M_k V^-1 M_k' / (K T) + tr(V^-1 Psi_V) Psi_U / T

    The first term is the sample covariance of the posterior means M (K, N, T), once V has been
    divided out. The second adds what q leaves uncertain. The other arguments are the Cholesky
    factors of Psi_U (N, N), Psi_V (T, T) and V (T, T). Swapping neurons and bins gives V's update.
    """
    K, N, T = M.shape
    whitened = whiten(chol_v, M.mT).reshape(K * T, N)
    trace = whiten(chol_v, chol_psi_v).square().sum()
    return whitened.T @ whitened / (K * T) + trace / T * (chol_psi_u @ chol_psi_u.T)


def flip_flop(q: MatrixNormalPosterior, U: Tensor, V: Tensor) -> tuple[Tensor, Tensor]:
    """The M-step for U (N, N) and V (T, T). Each update needs the other, so they take turns."""
    chol_psi_u, chol_psi_v = q.factors()
    for _ in range(_SWEEPS):
        new_u = update_u(q.M, chol_psi_u, chol_psi_v, _cholesky(V))
        new_v = update_u(q.M.mT, chol_psi_v, chol_psi_u, _cholesky(new_u))
        change = torch.maximum(_relative_change(U, new_u), _relative_change(V, new_v))
        U, V = new_u, new_v
        if change < _SWEEP_TOL:
            break
    return U, V


def _relative_change(old: Tensor, new: Tensor) -> Tensor:
    return (new - old).abs().max() / new.abs().max()


def _cholesky(covariance: Tensor) -> Tensor:
    # Duplicated neurons drive a factor toward singularity, where rounding alone can break it.
    rounding = len(covariance) * torch.finfo(covariance.dtype).eps
    return torch.linalg.cholesky(covariance + torch.diag(rounding * covariance.diagonal()))


def _maximise(objective: Callable[[], Tensor], adam: torch.optim.Adam) -> None:
    """Move the tensors that `adam` holds, in place, until the objective hardly changes."""
    tensors, previous = adam.param_groups[0]["params"], math.inf
    for _ in range(_ADAM_STEPS):
        current = objective()
        value = current.item()
        if abs(value - previous) < _ADAM_TOL * abs(value):
            break
        previous = value
        adam.zero_grad()
        current.backward(inputs=tensors)
        adam.step()


def _starting_values(problem: Problem, link: Link) -> tuple[Tensor, MatrixNormalPosterior]:
    """f from the mean counts, and a q that takes each count as a noisy reading of its drive."""
    y, repeats = problem.y, problem.exposure
    overall = y.sum((0, 2))[:, None] / repeats.sum((0, 2))[:, None].clamp_min(1)
    rates = (problem.by_condition(y) / repeats).where(repeats > 0, overall)
    f = link.inverse(rates.clamp_min(_LEAST_RATE))

    # The inverse of the paper's link is nearly a square root, so this is Anscombe's transform.
    drive = problem.mask(link.inverse(y + _ANSCOMBE))
    mean_drive = problem.by_condition(drive) / repeats.clamp_min(1)
    M = problem.mask(drive - problem.per_trial(mean_drive))
    # A variance is Psi_U[n, n] Psi_V[t, t], so each Cholesky factor takes its fourth root.
    raw_u, raw_v = (torch.diag(y.new_full((n,), _ANSCOMBE_VARIANCE**0.25)) for n in y.shape[1:])
    return f, MatrixNormalPosterior(M, raw_u, raw_v)


def fit_matrix_normal(
    problem: Problem, link: Link, *, max_iter: int = 200, tol: float = 1e-4, progress: bool = False
) -> Estimate:
    """Fit f and dense U and V by the paper's VEM.

    Parameters
    ----------
    problem : Problem
        The counts Y, of shape (K, N, T), with each trial's condition.
    link : Link
        g, which turns a drive into a mean count.
    max_iter : int
        The most EM rounds to run.
    tol : float
        Stop once five rounds raise the best ELBO by less than this fraction of its size.
    progress : bool
        Show a progress bar.
    """
    f, q = _starting_values(problem, link)
    U, V = flip_flop(q, q.raw_u, q.raw_v)  # any multiples of the identity serve as a start
    chol_u, chol_v = _cholesky(U), _cholesky(V)
    for tensor in (f, *q):
        tensor.requires_grad_()
    adam_q, adam_f = (torch.optim.Adam(x, _ADAM_RATE, maximize=True) for x in (q, [f]))

    def bound() -> Tensor:
        return elbo(problem, link, f, q, chol_u, chol_v)

    trace: list[float] = []
    converged = False
    with torch.enable_grad(), tqdm(desc="VEM", total=max_iter, disable=not progress) as bar:
        while len(trace) < max_iter and not converged:
            # E-step: infer the gains, with f, U and V held.
            _maximise(bound, adam_q)
            # M-step for f, which appears only in the ELBO's first term.
            _maximise(lambda: expected_log_likelihood(problem, link, f, q), adam_f)
            # M-step for U and V, which appear only in its second, and need no gradient.
            with torch.no_grad():
                U, V = flip_flop(q, U, V)
                chol_u, chol_v = _cholesky(U), _cholesky(V)
                trace.append(bound().item())
            earlier = max(trace[:-_PATIENCE], default=-math.inf)
            converged = max(trace[-_PATIENCE:]) - earlier < tol * abs(trace[-1])
            bar.update()
    structure = {"neurons": {"family": "dense"}, "time": {"family": "dense"}}
    return Estimate(f.detach(), U, V, converged, trace, structure)

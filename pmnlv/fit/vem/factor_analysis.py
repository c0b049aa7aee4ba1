"""Gaussian factor analysis, with a penalty that decides the number of factors.

The model of an (n, n) sample covariance C is W W' + diag(psi), with loadings W (n, rank) and
private variances psi (n,). `pmnlv.fit.vem.ranks` supplies the covariances.
"""

from typing import NamedTuple

import torch
from torch import Tensor

# Only a bound: the private variances usually settle much sooner.
_MOST_ROUNDS = 200
# The private variances have settled when none moves by this fraction. A count of factors needs no
# more accuracy.
_SETTLED = 0.01
# A private variance keeps this fraction of its row's variance, so that we can divide by it.
_LEAST_PRIVATE = 0.01
# Above this many rows, a whole eigendecomposition in every round would take much of a fit's time.
_MANY_ROWS = 150
# Rounds of EM for two covariances together. Its likelihood only ranks the candidates, and the
# fit itself then refines the loadings.
_JOINT_ROUNDS = 25
# The variance of a factor that is switched off. It is not zero, since we invert it.
_OFF = 1e-12
# kappa starts at no more than the inverse of this, even if no factor is common to both.
_LEAST_OVERLAP = 1e-6


class Scatter(NamedTuple):
    """A sample covariance: `signal` times the covariance that we seek, plus unit noise."""

    covariance: Tensor
    """C, (n, n)."""
    samples: float
    """The effective number of independent samples behind it."""
    signal: Tensor
    """One number."""


class Factors(NamedTuple):
    loadings: Tensor
    """W, (n, rank)."""
    private: Tensor
    """psi, (n,)."""

    @property
    def rank(self) -> int:
        return self.loadings.shape[1]


def _factors_worth_keeping(values: Tensor, samples: float, penalty: float) -> int:
    """How many factors raise the log-likelihood by more than `penalty` nats a parameter.

    `values` v (n,) are the falling eigenvalues of C / sqrt(psi psi'). Factor r = 0, 1, ... gains
    samples (v_r - 1 - log v_r) / 2, and has n - r parameters. Beyond about n / 2 factors, W and
    psi cannot be told apart.
    """
    n = len(values)
    values = values[: n // 2]
    parameters = n - torch.arange(n // 2, device=values.device)
    return int((samples / 2 * (values - 1 - values.log()) > penalty * parameters).sum())


def _falling_eigenpairs(matrix: Tensor, near: Tensor | None) -> tuple[Tensor, Tensor]:
    """The eigenvalues of `matrix` (n, n) from the largest down, and their eigenvectors.

    Given vectors `near` (n, rank) the leading ones, it improves only those, by one step of subspace
    iteration: it solves the problem within the span of `matrix` times them.
    """
    if near is None:
        values, vectors = torch.linalg.eigh(matrix)
    else:
        span = torch.linalg.qr(matrix @ near)[0]
        values, rotation = torch.linalg.eigh(span.T @ matrix @ span)
        vectors = span @ rotation
    return values.flip(0), vectors.flip(1)


def factor_analysis(scatter: Scatter, penalty: float) -> Factors:
    """The factors that are worth their `penalty`, in nats for each parameter.

    Two steps alternate. Given psi, with E and v the leading eigenvectors and eigenvalues of
    C / sqrt(psi psi'), the best W is diag(sqrt psi) E diag(sqrt(v - 1)). Given W, psi is the
    diagonal of C - W W'.
    """
    variances = scatter.covariance.diagonal().clamp_min(1e-30)
    private, rank, settled, near = variances, 0, True, None
    for _ in range(_MOST_ROUNDS):
        root = private.sqrt()
        values, vectors = _falling_eigenpairs(scatter.covariance / root / root[:, None], near)
        values = values.clamp_min(1)
        # Count only once the private variances have settled: a wrong one looks like a factor.
        count = _factors_worth_keeping(values, scatter.samples, penalty) if settled else rank
        done, rank = settled and count <= rank, max(rank, count)
        loadings = root[:, None] * vectors[:, :rank] * (values[:rank] - 1).sqrt()
        if done:
            break
        before = private
        private = (variances - loadings.square().sum(1)).clamp_min(_LEAST_PRIVATE * variances)
        settled = bool((private / before).log().abs().max() < _SETTLED)
        near = vectors[:, :rank] if len(variances) > _MANY_ROWS and not settled else None
    return Factors(loadings, private)


class JointFactors(NamedTuple):
    """W W' within trials, and kappa W W' + L L' between them."""

    common: Tensor
    """W, (n, rank of U)."""
    between_only: Tensor
    """L, (n, rank of S)."""
    kappa: Tensor
    """How much stronger the common factors are between trials than within them."""
    evidence: float
    """The log-likelihood less the penalty, in nats and up to a constant."""


class JointAnalysis:
    """Factor analysis of the covariances `within` and `between` trials, which share factors.

    Each is first analysed alone, and keeps the private variances that it got there.
    """

    def __init__(self, within: Scatter, between: Scatter, penalty: float) -> None:
        self.within, self.between, self.penalty = within, between, penalty
        self.within_alone = factor_analysis(within, penalty)
        self.between_alone = factor_analysis(between, penalty)

    def _start(self, common: Tensor, rank: int) -> tuple[Tensor, Tensor]:
        """The loadings [W, L], and each factor's variance within and between trials, (2, factors).

        W is written in terms of the loadings F that were found between trials: W is near F A.
        L starts as the directions of F in which A A' is least, and 1 / kappa as its other
        eigenvalues' mean.
        """
        f, root = self.between_alone.loadings, self.between_alone.private[:, None].sqrt()
        coordinates = torch.linalg.pinv(f / root) @ (common / root)
        values, vectors = torch.linalg.eigh(coordinates @ coordinates.T)
        overlap = values[min(rank, len(values) - 1) :].mean().clamp_min(_LEAST_OVERLAP)
        n_common = common.shape[1]
        variances = common.new_ones(2, n_common + rank)
        variances[0, n_common:] = _OFF
        variances[1, :n_common] = 1 / overlap
        return torch.cat([common, f @ vectors[:, :rank]], 1), variances

    def fit(self, common: Tensor, rank: int) -> JointFactors:
        """Fit by EM, from W = `common` and an L with `rank` columns.

        Both covariances have the model B diag(d) B' + diag(psi), with the same B = [W, L]. The
        factors' variances d are (1, 0) within trials and (kappa, 1) between them. Arrays below have
        a first axis for those two.
        """
        n, n_common = common.shape
        loadings, variances = self._start(common, rank)
        privates = torch.stack([self.within_alone.private, self.between_alone.private])
        covariances = torch.stack([self.within.covariance, self.between.covariance])
        samples = common.new_tensor([self.within.samples, self.between.samples])
        weights = samples[:, None] / privates
        for _ in range(_JOINT_ROUNDS):
            # E-step: the factors' posterior, and their moments with the data and with themselves.
            scaled = loadings / privates[..., None]
            precision = loadings.T @ scaled + torch.diag_embed(1 / variances)
            uncertainty = torch.linalg.inv_ex(precision)[0]
            projection = scaled @ uncertainty
            cross = covariances @ projection
            moments = projection.mT @ cross + uncertainty
            # log det(model) + tr(inv(model) C), less the terms in psi alone (Woodbury's identity).
            log_determinant = torch.linalg.slogdet(precision)[1] + variances.log().sum(1)
            deviance = log_determinant - (cross * scaled).sum((1, 2))
            # M-step: each row of B is a weighted regression on the factors.
            system = torch.tensordot(weights, moments, ([0], [0]))
            loadings = torch.linalg.solve_ex(system, (weights[..., None] * cross).sum(0))[0]
            variances[1, :n_common] = moments[1].diagonal()[:n_common].mean()
        parameters = sum(n * r - r * (r - 1) / 2 for r in (n_common, rank))
        evidence = -float(samples.dot(deviance)) / 2 - self.penalty * parameters
        return JointFactors(
            loadings[:, :n_common], loadings[:, n_common:], variances[1, 0], evidence
        )

    def with_one_more_common(self, found: JointFactors) -> JointFactors:
        """The fit after the direction of L with the most variance within trials has moved to W."""
        w, own = found.common, found.between_only
        scaled = own / self.within_alone.private[:, None]
        # The variance within trials along L, beyond what W and the private variances explain.
        excess = scaled.T @ (self.within.covariance - w @ w.T) @ scaled - own.T @ scaled
        strongest = own @ torch.linalg.eigh(excess)[1][:, -1:]
        return self.fit(torch.cat([w, strongest / found.kappa.sqrt()], 1), own.shape[1] - 1)

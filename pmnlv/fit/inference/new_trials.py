"""The gains of new trials under a fitted model, and the counts that they lead us to expect."""

from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from pmnlv.fit.inference.estep import Means, fit_means
from pmnlv.fit.inference.expectations import Rule, nodes_needed, posterior_std, working_dtype
from pmnlv.fit.inference.groups import Groups
from pmnlv.fit.inference.posterior import KroneckerSum, rank_one
from pmnlv.model.arrays import BLOCK, in_chunks
from pmnlv.model.count_laws import CountLaw
from pmnlv.model.gain import GainCovariance
from pmnlv.model.problem import Problem
from pmnlv.model.quadrature import expectation

# Nats per count left to gain when the gains are the answer, and not just a starting point.
_TIGHT = 1e-9
# There is only one E-step here, so it can afford more nodes than a round of a fit.
_SPARE_NODES = 2


class Model(NamedTuple):
    """The three parts of a fitted model, on some trials."""

    mean: Tensor
    """The drive without the gain; it broadcasts against (K, N, T)."""
    gain: GainCovariance
    law: CountLaw


class _FixedMean(NamedTuple):
    """A mean that is given, and so has a single coefficient that stays at zero."""

    offset: Tensor

    def value(self, beta: Tensor) -> Tensor:
        return beta

    def adjoint(self, x: Tensor) -> Tensor:
        return x.new_zeros(1)

    def precision(self, beta: Tensor) -> Tensor:
        return beta


def prior_curvature(model: Model) -> tuple[Tensor, Tensor]:
    """The a (N,) and b (T,) of the curvature that the model expects before it sees the counts."""
    std = model.gain.variance().sqrt().to(model.mean)
    pieces = in_chunks(model.mean, length=BLOCK)[0]
    sums = (expectation(model.law.information, x, std, order=3).sum(0) for x in pieces)
    return rank_one(reduce(torch.add, sums).double() / len(model.mean))


def _estep(
    problem: Problem,
    model: Model,
    posterior: KroneckerSum,
    variance: Tensor,
    start: Tensor,
    tol: float,
) -> Means:
    """The E-step in the type of `start`, with `variance` broadcasting against (K, N, T)."""
    needed = nodes_needed(model.law, model.mean, variance) + _SPARE_NODES
    groups = posterior.groups if len(variance) == 1 else None
    rule, law = Rule.meeting(needed, start, groups), model.law.to(start.dtype)
    mean, nats = _FixedMean(model.mean.to(start.dtype)), tol * start.numel()
    return fit_means(
        problem.to(start.dtype),
        law,
        rule,
        mean,
        posterior,
        posterior_std(variance, start.dtype),
        lambda curvature: lambda in_drive, in_beta: in_beta.clone(),
        (start.new_zeros(1), start),
        nats,
    )


def infer(problem: Problem, model: Model, tol: float = _TIGHT) -> tuple[KroneckerSum, Means]:
    """The Gaussian posterior of every trial's gain, to within `tol` nats per count."""
    groups = Groups.of(problem)
    posterior = KroneckerSum.of(model.gain, *prior_curvature(model), groups)
    start = torch.zeros_like(problem.y, dtype=working_dtype(problem, tol))
    variance = groups.broadcast(posterior.variance)
    return posterior, _estep(problem, model, posterior, variance, start, tol)


def expected_counts(problem: Problem, model: Model) -> Tensor:
    """E g(mean + gain) given the observed counts, as (K, N, T).

    The posterior's variances assume the curvature D^2 at every count. A count that is missing has
    none, and others have their own, so each variance is corrected for its own count:
    1 / variance = 1 / assumed variance - D^2 + curvature. The means are then found again.
    """
    posterior, means = infer(problem, model, tol=1e-6)
    drive = means.drive.to(problem.y.dtype)
    assumed, variance = (
        posterior.groups.broadcast(x.to(drive)) for x in (posterior.curvature, posterior.variance)
    )
    std = posterior_std(variance, drive.dtype)
    curvature = Rule(5).expected_terms(model.law, problem, drive, std)[2].clamp_min_(0)
    variance = variance / (1 + variance * (curvature - assumed)).clamp_min(1e-6)
    start = (means.alpha + assumed * means.gains).to(drive.dtype)
    drive = _estep(problem, model, posterior, variance, start, _TIGHT).drive
    return expectation(model.law.link.rate, drive, variance.sqrt(), order=16)

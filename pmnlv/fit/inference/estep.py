"""The E-step: the gains' posterior means M, and with them the mean's coefficients beta.

Given the posterior covariance, the ELBO is the expected log-likelihood less the prior terms
M' inv(K) M / 2 and beta' precision beta / 2. We maximise it by Newton's method, solving for each
step by conjugate gradients. K is never inverted: every change of M has the form Sigma r, and
inv(K) Sigma r = r - D^2 Sigma r, so alpha = inv(K) M is carried along for free.

Steps are taken in beta and the drive, mean + M, since the counts see the drive alone.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from pmnlv.fit.inference.expectations import Rule, total
from pmnlv.fit.inference.posterior import KroneckerSum
from pmnlv.model.arrays import room_for
from pmnlv.model.count_laws import CountLaw
from pmnlv.model.lockstep import read
from pmnlv.model.problem import Problem

# Limits that only a degenerate problem reaches; a usual E-step makes one or two passes.
_MOST_PASSES, _MOST_ITERATIONS = 60, 25
# A Newton step is solved until this fraction of its rise is left. It is itself only approximate.
_NEWTON_ACCURACY = 3e-3
# How fast conjugate gradients are taken to converge, before two iterations have shown it.
_FIRST_RATE = 0.3
# Above this many tolerances, a step's rise is checked by a new pass rather than predicted.
_LONGEST_UNCHECKED = 100

MeanStep = Callable[[Tensor, Tensor], Tensor]
"""From the gradients in the drive and in beta to a step in beta, with the drive free to follow."""


class LinearMean(Protocol):
    """What the E-step asks of the mean; see `pmnlv.model.mean.Mean`."""

    @property
    def offset(self) -> Tensor: ...
    def value(self, beta: Tensor) -> Tensor: ...
    def adjoint(self, x: Tensor) -> Tensor: ...
    def precision(self, beta: Tensor) -> Tensor: ...


class Means(NamedTuple):
    """The E-step's result. Arrays are (K, N, T) unless noted."""

    value: Tensor
    """One number: the expected `CountLaw.terms`, less the prior terms of M and beta."""
    beta: Tensor
    gains: Tensor
    """M."""
    alpha: Tensor
    """inv(K) M."""
    drive: Tensor
    """The mean plus M."""
    curvature: Tensor
    """Minus the expected log-likelihood's second derivative, summed by group: (groups, N, T)."""


class _Step(NamedTuple):
    beta: Tensor
    drive: Tensor
    alpha: Tensor


def _dot(x: Tensor, y: Tensor) -> Tensor:
    return x.flatten().dot(y.flatten())


def _newton_step(
    mean: LinearMean,
    posterior: KroneckerSum,
    mean_step: MeanStep,
    assumed: Tensor,
    curvature: Tensor,
    gradients: tuple[Tensor, Tensor],
    tol: float,
) -> tuple[_Step, Tensor]:
    """The Newton step from `gradients` in the drive and beta, which are overwritten, and its rise.

    The preconditioner is the Newton step that would be exact if the true `curvature` (K, N, T)
    were the `assumed` one, D^2.
    """
    residual, in_beta = gradients
    step, direction, rises, product = None, None, [], residual.new_ones(())
    rise = residual.new_zeros(())
    for _ in range(_MOST_ITERATIONS):
        beta = mean_step(residual, in_beta)
        moved = mean.value(beta)
        alpha = torch.addcmul(residual, assumed, moved, value=-1, out=room_for(residual))
        gains = posterior.multiply(alpha)
        alpha.addcmul_(assumed, gains, value=-1)
        new = _Step(beta, gains.add_(moved), alpha)
        previous, product = product, _dot(new.drive, residual) + _dot(beta, in_beta)
        if direction is not None:
            ratio = product / previous
            new = _Step(*(x.addcmul_(old, ratio) for x, old in zip(new, direction, strict=True)))
        direction = new
        del alpha, gains, moved, new

        change = torch.addcmul(direction.alpha, curvature, direction.drive, out=room_for(residual))
        change_beta = mean.precision(direction.beta) - mean.adjoint(direction.alpha)
        bend = _dot(direction.drive, change) + _dot(direction.beta, change_beta)
        length = (product / bend.clamp_min(1e-6 * product)).nan_to_num_(0, 0, 0).clamp_min_(0)
        if step is None:
            step = _Step(*(torch.mul(x, length, out=room_for(x)) for x in direction))
        else:
            step = _Step(*(x.addcmul_(d, length) for x, d in zip(step, direction, strict=True)))
        rise = rise.addcmul(length, product, value=0.5)
        rises.append(read(length * product) / 2)
        rate = min(rises[-1] / rises[-2], 0.7) if len(rises) > 1 else _FIRST_RATE
        if not rises[-1] * rate / (1 - rate) > max(tol, _NEWTON_ACCURACY * sum(rises)):
            break
        residual.addcmul_(change, length, value=-1)
        in_beta = torch.addcmul(in_beta, change_beta, length, value=-1)
        del change
    assert step is not None
    return step, rise


def fit_means(
    problem: Problem,
    law: CountLaw,
    rule: Rule,
    mean: LinearMean,
    posterior: KroneckerSum,
    std: Tensor,
    preconditioner: Callable[[Tensor], MeanStep],
    start: tuple[Tensor, Tensor],
    tol: float,
) -> Means:
    """Maximise the ELBO in M and beta, until under about `tol` nats are left to gain.

    Parameters
    ----------
    std : broadcasts against (K, N, T)
        Each gain's posterior standard deviation.
    preconditioner : callable
        Gives the `MeanStep` for a curvature (K, N, T).
    start : beta, and (K, N, T) pseudo-data r
        M starts at Sigma r. r is overwritten.
    """
    groups, (beta, alpha) = posterior.groups, start
    assumed = groups.broadcast(posterior.curvature.to(alpha.dtype))
    gains = posterior.multiply(alpha)
    alpha.addcmul_(assumed, gains, value=-1)
    drive = gains.add_(mean.value(beta)).add_(mean.offset)
    best, step, length = -math.inf, None, 1.0

    def result(value: Tensor, curvature: Tensor) -> Means:
        gains = torch.sub(drive, mean.offset, out=room_for(drive)).sub_(mean.value(beta))
        return Means(value, beta, gains, alpha, drive, curvature)

    for remaining in reversed(range(_MOST_PASSES)):
        terms, slope, curvature = rule.expected_terms(law, problem, drive, std)
        # The prior terms are -(M' alpha + beta' precision beta) / 2. With M = drive - mean, that is
        # -(drive - offset)' alpha / 2, and beta' / 2 times the gradient in beta.
        terms.addcmul_(drive, alpha, value=-0.5).addcmul_(mean.offset, alpha, value=0.5)
        in_beta = mean.adjoint(alpha) - mean.precision(beta)
        reached = total(terms) + (beta * in_beta).sum(dtype=torch.float64) / 2
        value = read(reached)
        del terms
        if step is not None and not value >= best - tol and remaining:
            length /= 2
            beta = beta.sub(step.beta, alpha=length)
            drive.sub_(step.drive, alpha=length), alpha.sub_(step.alpha, alpha=length)
            continue
        summed, step = groups.total(curvature), None
        if not remaining or not value > best + tol / 10:
            return result(reached, summed)
        curvature = problem.mask(law.curvature_for_newton(curvature, assumed))
        gradients, solver = (slope.sub_(alpha), in_beta), preconditioner(curvature)
        step, rise = _newton_step(mean, posterior, solver, assumed, curvature, gradients, tol)
        del gradients, slope
        best, length, beta = value, 1.0, beta + step.beta
        drive.add_(step.drive), alpha.add_(step.alpha)
        # The quadratic model errs by about curvature x shift^3 / 6, so a short step needs no new
        # pass.
        cubes = torch.mul(step.drive, step.drive, out=room_for(drive)).mul_(step.drive).abs_()
        if read(torch.maximum(rise / _LONGEST_UNCHECKED, _dot(curvature, cubes) / 6)) < tol:
            return result(reached + rise, summed)
        del cubes, curvature
    raise AssertionError("The last pass always returns.")

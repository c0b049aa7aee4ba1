"""Maximising the objective, and deciding when it has converged."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from pmnlv.fit.ascent import ascend
from pmnlv.fit.vem.objective import Evaluation, Objective, Solution
from pmnlv.model.gain import GainCovariance
from pmnlv.model.lockstep import read

# A rise, in nats, too small to matter when rounding stops the ascent short of `tol`.
_NEGLIGIBLE = 0.05
# An E-step may leave this fraction of the rise that its round predicts. Less is wasted work, and
# more makes the gradient too noisy for L-BFGS.
_ESTEP_FRACTION = 1 / 20
# The rise is taken to be at least this many tolerances, or a very short step would ask its E-step
# for more digits than the arrays hold.
_LEAST_RISE = 0.1
# The first E-step's accuracy in nats per count. From a mere guess the first step is long, so it
# can be looser than from an earlier solution.
_FROM_GUESS, _FROM_SOLUTION = 3e-4, 3e-5
# The objective falls as the square of a relative error in the factors, so they have settled when
# they move by under this multiple of sqrt(tol).
_SETTLED = 5
# A fit that lingers within `_NEAR` tolerances of its end is a slow one, where a single short step
# proves little. It is judged over one round for each `_ROUNDS_PER_LOOK` that it has spent there, up
# to `_LONGEST_LOOK`.
_NEAR, _ROUNDS_PER_LOOK, _LONGEST_LOOK = 30, 5, 5
# The predicted rise can be too low by about this factor.
_OPTIMISM = 5
# No step moves a parameter further than this; for a logarithm, that is a factor of e.
_REACH = 1.0
# Fits in lockstep stop once this fraction have converged. The rest cost less to finish alone.
_ENOUGH = 0.9


class Maximum(NamedTuple):
    point: Evaluation
    trace: Tensor
    """The objective after each round."""
    converged: Tensor
    """True or false. Fits in lockstep each have their own."""


def _identified(gain: GainCovariance) -> list[Tensor]:
    """Matrices that the counts determine, whichever way the factors share what they can."""
    if gain.s is None:
        scale = gain.u.trace()
        return [gain.u / scale, gain.v * scale]
    return [gain.between(), gain.within()]


def _change(old: list[Tensor], new: list[Tensor]) -> Tensor:
    """The largest relative change, in the Frobenius norm."""
    changes = [(x - y).norm() / y.norm() for x, y in zip(new, old, strict=True)]
    return torch.stack(changes).max()


def maximise(
    objective: Objective,
    start: Solution,
    tol: float,
    max_iter: int,
    report: Callable[[float], None] = lambda value: None,
    *,
    abandon_below: float = -math.inf,
) -> Maximum:
    """Raise the objective until under `tol` nats per count are predicted to remain.

    The factors must have settled too, since on sparse counts they move far for a tenth of a
    nat. The search is abandoned once the value `abandon_below` is plainly out of reach.
    """
    nats, settled = tol * objective.n_observed, _SETTLED * tol**0.5

    def evaluate(x: Tensor, near: Evaluation, rise: float) -> Evaluation | None:
        accuracy = max(rise, _LEAST_RISE * nats) * _ESTEP_FRACTION
        return objective.evaluate(x, near.solution, accuracy, near.rule)

    def restrain(point: Evaluation, step: Tensor) -> Tensor:
        steps = point.preconditioner.restrained(objective.split(step), _REACH)
        return torch.cat(list(steps.values()))

    trace: list[Tensor] = []
    before_stall, lingered = -1, 0
    slack = _FROM_SOLUTION if start.gains.ndim else _FROM_GUESS
    point = objective.evaluate(objective.first, start, slack * objective.n_observed)
    del start
    while point is not None:
        recent: list[list[Tensor]] = []
        for point, rise, own_rise in ascend(point, evaluate, nats / 100, _REACH, restrain):  # noqa: B020
            trace.append(point.own_value)
            report(point.value)
            now = _identified(point.solution.gain)
            converged = own_rise < nats
            if recent:
                converged = converged & (_change(recent[0], now) < settled)
            hopeless = recent and point.value + _OPTIMISM * rise < abandon_below
            done = rise < _NEAR * nats and read(converged.double()) >= _ENOUGH
            if done or hopeless or len(trace) >= max_iter:
                return Maximum(point, torch.stack(trace), converged)
            lingered += rise < _NEAR * nats
            recent = [*recent, now][-max(1, min(lingered // _ROUNDS_PER_LOOK, _LONGEST_LOOK)) :]
            # The quadrature rule is fixed during an ascent, so that values compare.
            if point.rule.outgrown(point.needed):
                accuracy = rise
                break
        else:
            # No step rose. A loose E-step may have flattered this point, so look once more.
            if rise < nats or before_stall == len(trace) - 1:
                return Maximum(point, torch.stack(trace), own_rise < max(10 * nats, _NEGLIGIBLE))
            before_stall, accuracy = len(trace), min(nats, rise)
        point = objective.evaluate(point.x, point.solution, accuracy * _ESTEP_FRACTION / 2)
    raise ValueError("The gain's covariance is numerically singular; try dtype='float64'.")

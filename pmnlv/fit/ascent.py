"""Quasi-Newton (L-BFGS) ascent, from a preconditioner that the objective supplies at every point.

SciPy's and torch's L-BFGS start from a multiple of the identity and cannot take one.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor

from pmnlv.model.lockstep import pooled, read

# The lengths that are tried along one direction.
_TRIES = 7
# A step must deliver this fraction of the rise that its slope promises (Armijo's rule).
_SUFFICIENT = 1e-4
# A step over which the slope fell by less than this fraction met no curvature worth learning.
_CURVED = 0.05
# How much a step that met no curvature lengthens the next.
_GROWTH = 3.0
# A restrained step is given up for a shortened one if it has under this fraction of its slope.
_SPOILED = 0.2


class _Habits(NamedTuple):
    memory: int
    """The past steps whose curvature is remembered."""
    far: float
    """A direction this many times out of reach shows that that curvature no longer holds."""
    shortening: tuple[float, float]
    """The least and the most of a failed step that is tried next."""
    forgets: bool
    """Whether a failed step clears the memory."""


# Where evaluations are cheap, starting afresh is the safest answer to any trouble. Where each is a
# pass over the counts, and the caller can keep steps out of trouble, memory is worth keeping.
_CAUTIOUS, _BOLD = _Habits(8, 2, (0.3, 0.3), True), _Habits(20, 4, (0.1, 0.5), False)


class Evaluated(Protocol):
    """An objective, evaluated at the flat vector x."""

    @property
    def x(self) -> Tensor: ...

    @property
    def value(self) -> float: ...

    @property
    def gradient(self) -> Tensor: ...

    def precondition(self, gradient: Tensor) -> Tensor:
        """Multiply by a positive definite approximation to minus the inverse Hessian."""


P = TypeVar("P", bound=Evaluated)


class _History(NamedTuple):
    steps: Tensor
    """(remembered, parameters), oldest first."""
    falls: Tensor
    """The fall in the gradient over each."""


def _direction(point: Evaluated, history: _History | None) -> Tensor:
    """L-BFGS's two loops, each as one triangular solve (Byrd, Nocedal and Schnabel 1994)."""
    if history is None:
        return point.precondition(point.gradient)
    steps, falls = history
    products = (steps @ falls.T).triu_()
    alphas = torch.linalg.solve_triangular(products, steps.mv(point.gradient)[:, None], upper=True)
    vector = point.precondition(point.gradient - alphas[:, 0] @ falls)
    excess = products.diagonal()[:, None] * alphas - falls.mv(vector)[:, None]
    return vector + torch.linalg.solve_triangular(products.T, excess, upper=False)[:, 0] @ steps


def ascend(
    point: P,
    evaluate: Callable[[Tensor, P, float], P | None],
    tol: float,
    reach: float = torch.inf,
    restrain: Callable[[P, Tensor], Tensor] | None = None,
) -> Iterator[tuple[P, float, Tensor]]:
    """Yield points of rising value, each with the further rise that is predicted, in nats.

    That rise comes as a float and as a tensor. For fits in lockstep, the float is their mean.

    `evaluate(x, near, rise)` gives the point at x, or None outside the domain; it may start
    from `near`, and need only be accurate beside the predicted `rise`. No step moves any
    coordinate by more than `reach`, and `restrain(point, step)` may cut back other parts of it.
    The ascent ends when the prediction is under `tol`, or when no step rises.
    """
    habits = _CAUTIOUS if restrain is None else _BOLD
    (shortest, most), history, stride = habits.shortening, None, 1.0
    while True:
        whole = _direction(point, history)
        # Cutting back the few coordinates that go too far lets the others take a full step.
        clipped = (
            whole if restrain is None else restrain(point, stride * whole).clamp_(-reach, reach)
        )
        own = point.gradient.dot(whole)
        slopes = pooled(torch.stack([own, point.gradient.dot(clipped)]))
        farthest = pooled(whole.abs().max(), torch.amax)[None]
        predicted, slope, longest = torch.cat([slopes, farthest]).tolist()
        if history is not None and not longest <= habits.far * reach:
            history = None
            continue
        yield point, predicted / 2, own / 2
        if not predicted / 2 >= tol:
            return
        direction, scale = clipped, min(stride, reach / longest)
        if restrain is None or slope < _SPOILED * scale * predicted:
            direction, slope = whole * scale, predicted * scale

        length, new = 1.0, None
        for _ in range(_TRIES):
            new = evaluate(point.x.add(direction, alpha=length), point, length * slope / 2)
            rise = -torch.inf if new is None else (new.value - point.value) / (length * slope)
            if rise > _SUFFICIENT:
                break
            # The top of the parabola through the two values and the slope.
            length, new = length * min(max(shortest, 0.5 / (1 - rise)), most), None
        if new is None:
            if history is None:
                return
            history = None
            continue

        step, fall = (new.x - point.x)[None], (point.gradient - new.gradient)[None]
        # Fits in lockstep all remember a step or none does, so each must have met curvature.
        curved = read((fall[0] - _CURVED * point.gradient).dot(step[0]), torch.amin) > 0
        if length < 1 and habits.forgets:
            history = None
        if curved:
            if history is not None:
                step, fall = (
                    torch.cat([old[1 - habits.memory :], x])
                    for old, x in zip(history, (step, fall))
                )
            history = _History(step, fall)
        stride = 1.0 if curved or length < 1 else max(1.0, _GROWTH * scale)
        point = new

"""Expectations of many trials at once, interpolated from a table.

A *cell* is one neuron in one bin. All of a cell's trials have the same posterior variance, so
their expected log-likelihoods differ only through the mean drive m and the count y:

    E l(x, y) = y A(m) + B(m),

since both count laws are linear in y. Quadrature gives A and B, with their slopes and curvatures,
at the few *knots* that span the cell's drives. Between two knots, each is the polynomial of degree
five that has those six numbers. The knots lie at fixed multiples of one spacing, so the result at
a given drive does not depend on the other trials.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
import torch
from numpy.polynomial import polynomial
from torch import Tensor

from pmnlv.model.arrays import chunk_length, empty_like
from pmnlv.model.lockstep import fits_in_step
from pmnlv.model.quadrature import Terms, expected_terms

# The distance between knots, in units of the drive. The error is spacing^6 / 46080 times a sixth
# derivative: under 1e-6 nats for a Poisson count of a few spikes.
_SPACING = 0.5
# A is read from a count this large, so that the rounding of B does not swamp it.
_LARGE_COUNT = 1024.0
# Cells that are tabulated together; their polynomials then stay in a core's cache.
_CELLS = 2048
# Looking one count up costs about as much as this many quadrature nodes.
_LOOK_UP_COST = 1.5
# A usual cell has about this many knots, and each is computed for two counts.
USUAL_ENTRIES = 2 * 16


def worth_trying(trials: int, order: int, entries: float = USUAL_ENTRIES) -> bool:
    """Whether a table with this many `entries` for each cell costs less than quadrature.

    Fits in lockstep make none, since their tables would differ in size.
    """
    return fits_in_step() == 1 and entries * order + _LOOK_UP_COST * trials < 0.8 * order * trials


@cache
def _hermite() -> np.ndarray:
    """The (6, 6) map from `expected_terms` at two knots to coefficients of rising powers."""
    rows = [
        sign * polynomial.polyval(end, polynomial.polyder(np.eye(6), derivative))
        for end in (0, _SPACING)
        for derivative, sign in enumerate((1, 1, -1))
    ]
    return np.linalg.inv(rows)


def _polynomials(terms: Terms, knots: Tensor, std: Tensor, order: int) -> Tensor:
    """Coefficients (2, 6, n - 1) of B and A after each of `knots`; it and `std` are (n, 1)."""
    y = knots.new_tensor([0, _LARGE_COUNT])[:, None, None]
    y, knots = (x.contiguous() for x in torch.broadcast_tensors(y, knots))
    table = torch.stack(expected_terms(terms, y, knots, std, order), 1)[..., 0]
    table[1].sub_(table[0]).div_(_LARGE_COUNT)
    # Large values would be rounded in every coefficient, so only their rise goes through the map.
    start, ends = table[:, :1, :-1], torch.cat([table[..., :-1], table[..., 1:]], 1)
    ends[:, 3:4] -= start
    higher = knots.new_tensor(_hermite()[1:, 1:]) @ ends[:, 1:]
    return torch.cat([start, higher], 1)


def _look_up(
    polynomials: Tensor, shift: Tensor, y: Tensor, mean: Tensor, out: list[Tensor]
) -> None:
    """Write the value, slope and curvature to `out`; all are (trials, cells)."""
    knot = (mean / _SPACING).floor_()
    distance = torch.add(mean, knot, alpha=-_SPACING)
    index = knot.add_(shift).long().flatten().expand(*polynomials.shape[:2], -1)
    of_b, of_a = polynomials.gather(2, index).unflatten(2, mean.shape)
    c = of_b.addcmul_(y, of_a).unbind()
    # Horner's rule, repeated: sweep j leaves the j-th derivative over j! in c[j].
    for derivative, result in enumerate(out):
        for power in range(4, derivative, -1):
            c[power].addcmul_(c[power + 1], distance)
        torch.addcmul(c[derivative], c[derivative + 1], distance, out=result)
    out[2].mul_(-2)


def tabulated_terms(
    terms_of: Callable[[Tensor], Terms],
    y: Tensor,
    mean: Tensor,
    std: Tensor,
    order: int,
) -> list[Tensor] | None:
    """`expected_terms`, or None if a table would not be the faster way.

    `terms_of(neurons)` gives the function for the neurons with these indices. `y` and `mean` are
    (K, N, T), and `std` must be (1, N, T) for a table to apply.
    """
    trials, _, bins = mean.shape
    if len(std) > 1 or not worth_trying(trials, order):
        return None
    y, mean, std = y.flatten(1), mean.flatten(1), std.flatten()
    first = (mean.amin(0) / _SPACING).floor_()
    sizes = (mean.amax(0) / _SPACING).floor_().sub_(first).add_(2)
    width = _CELLS if mean.device.type == "cpu" else len(sizes)
    totals = torch.stack([x.sum() for x in sizes.split(width)]).tolist()
    if not worth_trying(trials, order, 2 * sum(totals) / len(sizes)):  # also if any drive is NaN
        return None

    found = [empty_like(mean) for _ in range(3)]
    for start, total in zip(range(0, len(sizes), width), totals, strict=True):
        cells = slice(start, start + width)
        own = sizes[cells]
        # All the cells' knots make one row, in which knot j of the lattice stands at j + shift.
        shift = own.cumsum(0) - own - first[cells]
        cell = torch.repeat_interleave(own.long(), output_size=int(total))
        knots = (torch.arange(len(cell), device=cell.device) - shift[cell]) * _SPACING
        cell += start
        polynomials = _polynomials(terms_of(cell // bins), knots[:, None], std[cell, None], order)
        rows = max(1, chunk_length(mean) // len(own))
        pieces = (x[:, cells].split(rows) for x in (y, mean, *found))
        for y_k, mean_k, *out in zip(*pieces, strict=True):
            _look_up(polynomials, shift, y_k.contiguous(), mean_k, out)
    return [x.view(trials, -1, bins) for x in found]

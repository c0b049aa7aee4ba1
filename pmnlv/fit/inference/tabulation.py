"""Expectations of many trials at once, interpolated from a table.

A *cell* is one neuron in one bin. All of a cell's trials have the same posterior variance, so
their expected log-likelihoods differ only through the mean drive m and the count y:

    E l(x, y) = y A(m) + B(m),

since both count laws are linear in y. Quadrature gives A and B, with their slopes and curvatures,
at the few *knots* that span the cell's drives. Between two knots, each is the polynomial of degree
five that has those six numbers. The knots lie at multiples of the law's `resolution`, so the result
at a given drive does not depend on the other trials.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.polynomial import polynomial
from torch import Tensor

from pmnlv.model.arrays import chunk_length, empty_like
from pmnlv.model.count_laws import CountLaw
from pmnlv.model.lockstep import fits_in_step
from pmnlv.model.quadrature import Terms, expected_terms

# A is read from a count this large, so that the rounding of B does not swamp it.
_LARGE_COUNT = 1024.0
# Cells that are tabulated together; their polynomials then stay in a core's cache.
_CELLS = 2048
# Looking one count up costs about as much as this many quadrature nodes.
_LOOK_UP_COST = 1.5
# A table is made only if it is expected to cost under this fraction of plain quadrature.
_SAVING = 0.8
# A usual cell has about this many knots, and each is computed for two counts.
USUAL_ENTRIES = 2 * 16


def worth_trying(like: Tensor, order: int, entries: float = USUAL_ENTRIES) -> bool:
    """Whether a table with this many `entries` a cell suits drives `like` these, (K, ...).

    Its error is a little above float32's rounding, so a fit that needs float64 gets none. Nor do
    fits in lockstep, since their tables would differ in size.
    """
    if like.dtype != torch.float32 or fits_in_step() > 1:
        return False
    return entries * order + _LOOK_UP_COST * len(like) < _SAVING * order * len(like)


@cache
def _hermite() -> np.ndarray:
    """The (6, 6) map from `expected_terms` at 0 and at 1 to coefficients of rising powers."""
    rows = [
        sign * polynomial.polyval(end, polynomial.polyder(np.eye(6), derivative))
        for end in (0, 1)
        for derivative, sign in enumerate((1, 1, -1))
    ]
    return np.linalg.inv(rows)


def _polynomials(terms: Terms, knots: Tensor, spacing: Tensor, std: Tensor, order: int) -> Tensor:
    """Coefficients (2, 6, n - 1) of B and A, in powers of the distance past each of n `knots`.

    `knots`, `spacing` and `std` are (n,), and hold many cells end to end. The polynomial from one
    cell's last knot to the next cell's first means nothing, and is never read.
    """
    y = knots.new_tensor([0, _LARGE_COUNT])[:, None, None]
    y, knots = (x.contiguous() for x in torch.broadcast_tensors(y, knots[:, None]))
    table = torch.stack(expected_terms(terms, y, knots, std[:, None], order), 1)[..., 0]
    table[1].sub_(table[0]).div_(_LARGE_COUNT)
    # The map is for knots one unit apart, so we scale the derivatives, and then the coefficients.
    powers = spacing.expand(5, -1).cumprod(0)
    table[:, 1:] *= powers[:2]
    # Large values would be rounded in every coefficient, so only their rise goes through the map.
    start, ends = table[:, :1, :-1], torch.cat([table[:, 1:, :-1], table[..., 1:]], 1)
    ends[:, 2:3] -= start
    higher = (knots.new_tensor(_hermite()[1:, 1:]) @ ends).div_(powers[:, :-1])
    return torch.cat([start, higher], 1)


class _Table(NamedTuple):
    """The `_polynomials` of some cells. The other arrays are (cells,)."""

    polynomials: Tensor
    spacing: Tensor
    first: Tensor
    """The first knot, as a multiple of the spacing."""
    place: Tensor
    """Where that knot's polynomial lies."""

    def look_up(self, y: Tensor, mean: Tensor, out: list[Tensor]) -> None:
        """Write the value, slope and curvature to `out`; all are (trials, cells)."""
        knot = (mean / self.spacing).floor_()
        distance = torch.addcmul(mean, knot, self.spacing, value=-1)
        index = knot.sub_(self.first).long().add_(self.place).flatten().expand(2, 6, -1)
        of_b, of_a = self.polynomials.gather(2, index).unflatten(2, mean.shape)
        c = of_b.addcmul_(y, of_a).unbind()
        # Horner's rule, repeated: sweep j leaves the j-th derivative over j! in c[j].
        for derivative, result in enumerate(out):
            for power in range(4, derivative, -1):
                c[power].addcmul_(c[power + 1], distance)
            torch.addcmul(c[derivative], c[derivative + 1], distance, out=result)
        out[2].mul_(-2)


def tabulated_terms(
    law: CountLaw,
    terms_of: Callable[[Any], Terms],
    y: Tensor,
    mean: Tensor,
    std: Tensor,
    order: int,
) -> list[Tensor] | None:
    """`expected_terms` of the function `terms_of(law)`, or None if a table is not `worth_trying`.

    `y` and `mean` are (K, N, T), and `std` must be (1, N, T) for a table to apply.
    """
    trials, neurons, bins = mean.shape
    if len(std) > 1 or not worth_trying(mean, order):
        return None
    spacing = law.resolution(std).flatten()
    y, mean, std = y.flatten(1), mean.flatten(1), std.flatten()
    first = (mean.amin(0) / spacing).floor_()
    sizes = (mean.amax(0) / spacing).floor_().sub_(first).add_(2)
    width = _CELLS if mean.device.type == "cpu" else len(sizes)
    totals = torch.stack([x.sum(dtype=torch.float64) for x in sizes.split(width)]).tolist()
    if not worth_trying(mean, order, 2 * sum(totals) / len(sizes)):  # also if any drive is NaN
        return None

    found = [empty_like(mean) for _ in range(3)]
    for start, total in zip(range(0, len(sizes), width), totals, strict=True):
        cells = slice(start, start + width)
        own = sizes[cells].long()
        place, cell = own.cumsum(0) - own, torch.repeat_interleave(own, output_size=int(total))
        past_first = torch.arange(len(cell), device=cell.device) - place[cell]
        cell += start
        terms, apart = terms_of(law.of_neurons(cell // bins)), spacing[cell]
        polynomials = _polynomials(
            terms, (first[cell] + past_first) * apart, apart, std[cell], order
        )
        table = _Table(polynomials, spacing[cells], first[cells], place)
        rows = max(1, chunk_length(mean) // len(own))
        pieces = (x[:, cells].split(rows) for x in (y, mean, *found))
        for y_k, mean_k, *out in zip(*pieces, strict=True):
            table.look_up(y_k, mean_k, out)
    return [x.view(trials, neurons, bins) for x in found]

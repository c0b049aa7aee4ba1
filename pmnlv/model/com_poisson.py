"""The Conway-Maxwell-Poisson law, parametrised by its mean (Huang 2017).

    p(y) = exp(theta y - A) / y!^nu

The dispersion nu is 1 for Poisson counts and larger for more regular ones: a busy neuron's Fano
factor is near 1 / nu. theta is whatever makes the mean equal g, and A makes p sum to one. Neither
has a closed form. With eta = log g, we split off what a scaled Poisson law would give,

    log p(y) = nu (y eta - g - log y!) + (y - g) shift + height,

and tabulate the rest, which is small and smooth in (log nu, eta).
"""

import math
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from itertools import pairwise
from typing import Self

import numpy as np
import torch
from numpy.polynomial import chebyshev
from scipy.interpolate import CubicSpline
from scipy.special import gammaln
from torch import Tensor

from pmnlv.model.arrays import BLOCK, in_chunks
from pmnlv.model.count_laws import CountLaw

# Below this range the law is nearly geometric, and above it a neuron is nearly a clock.
DISPERSION_RANGE = 0.125, 10.0
# The table's range of eta. Beyond it the law's shape has stopped changing to float32's precision.
_LOWEST, _HIGHEST = -14.0, 14.0
# An eta that stands for a mean of zero.
_NO_RATE = -100.0
# Grid points per unit of eta. A quadratic about the nearest one is then good to about 1e-6.
_DENSITY = 96
_BOTTOM = round(_LOWEST * _DENSITY)
# Chebyshev polynomials in log nu, and values of eta at which the series is summed.
_POLYNOMIALS, _KNOTS = 24, 280
# The standard deviations that a sum over y reaches. The tail is long where nu is small.
_REACH = 16.0
# Draws need less: this leaves out under 1e-7 of the probability.
_REACH_OF_DRAWS = 8.0
# Terms of the short sums, for the many narrow laws, and of the long ones.
_FEW_TERMS, _MOST_TERMS = 48, 512
# Above this nu, log p has a step wherever the mean passes 1 or 2, and the steps sharpen with nu.
_STEPS_FROM, _STEP_ROUGHNESS = 4.0, 0.4
# Those steps are about this wide in x, over nu, for a link that bends in one unit of x.
_STEP_WIDTH = 1.2
# Among steps, every count is taken to have at least this fraction of the usual curvature.
_LEAST_CURVATURE = 0.4
# Probabilities held at once while sampling; they then stay in a core's cache.
_MOST_PROBABILITIES = 2**16


def _support(
    rate: np.ndarray, nu: np.ndarray, deviations: float = _REACH
) -> tuple[np.ndarray, np.ndarray]:
    """The least and greatest counts that have any probability, at mean `rate`."""
    reach = deviations * np.sqrt(rate / nu)
    return np.floor(np.maximum(rate - reach, 0)), np.ceil(rate + reach + 6 + 3 / nu)


def _solve(eta: np.ndarray, nu: np.ndarray, terms: int) -> np.ndarray:
    """Rows of shift, height and g / variance for (n,) laws, by Newton's method on the series."""
    eta, nu, rate = eta[:, None], nu[:, None], np.exp(eta)[:, None]
    low, high = _support(rate, nu)
    # A wide law is so smooth that every few counts give the same sums as all of them.
    stride = np.ceil((high - low) / terms)
    y = low + stride * np.arange(terms)
    base, excess = nu * (y * eta - rate - gammaln(y + 1)) + np.log(stride), y - rate
    shift = (nu - 1) * np.log1p(0.5 / rate)
    for _ in range(60):
        logits = base + excess * shift
        peak = logits.max(1, keepdims=True)
        p = np.exp(logits - peak)
        total = p.sum(1, keepdims=True)
        mean = (p * y).sum(1, keepdims=True) / total
        variance = (p * (y - mean) ** 2).sum(1, keepdims=True) / total
        step = np.log(rate / mean) * mean / variance
        if np.abs(step).max() < 1e-9:
            break
        shift += step.clip(-1, 1)
    return np.hstack([shift, -peak - np.log(total), rate / variance]).T


@cache
def _coefficients() -> np.ndarray:
    """Chebyshev coefficients in log nu, as (polynomials, 5, points along eta).

    The five functions are shift, g shift - height, shift's first two derivatives in eta, and
    height.
    """
    nodes = chebyshev.chebpts1(_POLYNOMIALS)
    low, high = np.log(DISPERSION_RANGE)
    # A regular law changes fastest as its mean passes 1, 2 and 3, so the knots crowd there.
    ends = np.arcsinh((np.array([_LOWEST, _HIGHEST]) - 0.2) / 0.4)
    knots = 0.2 + 0.4 * np.sinh(np.linspace(ends[0], ends[1], _KNOTS))
    nu, eta = np.meshgrid(np.exp(low + (nodes + 1) / 2 * (high - low)), knots, indexing="ij")
    first, last = _support(np.exp(eta), nu)
    narrow, values = last - first < _FEW_TERMS, np.empty((3, *nu.shape))
    for part, terms in ((narrow, _FEW_TERMS), (~narrow, _MOST_TERMS)):
        values[:, part] = _solve(eta[part], nu[part], terms)
    # d theta / d eta = g / variance, and theta = nu eta + shift.
    values[2] -= nu
    spline = CubicSpline(
        knots, np.linalg.solve(chebyshev.chebvander(nodes, len(nodes) - 1), values), axis=2
    )
    grid = np.linspace(_LOWEST, _HIGHEST, round(_HIGHEST * _DENSITY) - _BOTTOM + 1)
    shift, height, slope = spline(grid)
    return np.stack([shift, np.exp(grid) * shift - height, slope, spline(grid, 1)[2], height], 1)


@cache
def _tables(dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor]:
    """Coefficients as (functions, polynomials, points), of two sets of functions.

    The first is the first four of `_coefficients`. The second is the derivatives in log nu of
    shift, height and shift's derivative in eta.
    """
    values, width = _coefficients(), math.log(DISPERSION_RANGE[1] / DISPERSION_RANGE[0])
    slopes = np.concatenate([chebyshev.chebder(values, scl=2 / width), 0 * values[:1]])
    with torch.inference_mode(False):
        arrays = (x.swapaxes(0, 1).copy() for x in (values[:, :4], slopes[:, [0, 4, 2]]))
        first, second = (torch.tensor(x, dtype=dtype, device=device) for x in arrays)
        return first, second


def _draw(
    theta: np.ndarray, nu: np.ndarray, rate: np.ndarray, *, uniform: np.ndarray
) -> np.ndarray:
    """A count from each of (n,) laws, by inverting its distribution function at `uniform`."""
    low, high = _support(rate, nu, _REACH_OF_DRAWS)
    counts, widths = low.astype(int), (2 ** (np.ceil(2 * np.log2(high - low)) / 2)).astype(int)
    # Laws of like width are drawn together. Most start at zero, and share their factorials.
    for width in np.unique(widths):
        alike = np.flatnonzero(widths == width)
        for i in np.array_split(alike, math.ceil(len(alike) * width / _MOST_PROBABILITIES)):
            y = np.arange(width)[:, None] + (low[i] if low[i].any() else 0)
            logits = y * theta[i] - gammaln(y + 1) * nu[i]
            # Single precision is ample for a draw, and its exponential is several times faster.
            totals = np.exp(logits - logits.max(0), dtype=np.float32).astype(float)
            for below, row in pairwise(totals):  # ten times as fast as cumsum along this axis
                row += below
            counts[i] += (totals < uniform[i] * totals[-1]).sum(0)
    return counts


@dataclass(frozen=True)
class ComPoissonLaw(CountLaw):
    """Conway-Maxwell-Poisson counts with mean g(x), and a dispersion nu for each neuron."""

    nu: Tensor
    """(N, 1), within `DISPERSION_RANGE`. Its type and device are those of the counts."""
    highest_rate: float = math.inf
    """The law need not be accurate above this mean, which keeps the tables short."""
    part_of: tuple["ComPoissonLaw", Tensor | slice] | None = field(default=None, repr=False)
    """The law from which `of_neurons` took this one, and its neurons there. Both use one table."""

    @cached_property
    def _top(self) -> int:
        """The last grid point in use, counted from eta = 0."""
        return math.ceil(min(math.log(self.highest_rate), _HIGHEST) * _DENSITY)

    def _interpolate(self, coefficients: Tensor) -> Tensor:
        """Tabulated functions at each neuron's nu, as (functions, N x points)."""
        low, high = map(math.log, DISPERSION_RANGE)
        place = ((self.nu.double().log() - low) * (2 / (high - low)) - 1).clamp(-1, 1)
        degrees = torch.arange(_POLYNOMIALS, device=place.device)
        polynomials = torch.cos(degrees * place.acos()).to(self.nu.dtype)
        return (polynomials @ coefficients[..., : self._top - _BOTTOM + 1]).flatten(1)

    @cached_property
    def _table(self) -> tuple[Tensor, ...]:
        if self.part_of is not None:
            return self.part_of[0]._table
        return self._interpolate(_tables(self.nu.dtype, self.nu.device)[0]).unbind()

    @cached_property
    def _derivatives(self) -> tuple[Tensor, ...]:
        if self.part_of is not None:
            return self.part_of[0]._derivatives
        return self._interpolate(_tables(self.nu.dtype, self.nu.device)[1]).unbind()

    @cached_property
    def _origins(self) -> Tensor:
        """(N, 1): where eta = 0 lies in each neuron's part of a table."""
        if self.part_of is not None:
            return self.part_of[0]._origins[self.part_of[1]]
        neurons = torch.arange(len(self.nu), device=self.nu.device, dtype=torch.int32)
        return neurons[:, None] * (self._top - _BOTTOM + 1) - _BOTTOM

    def _look_up(self, log_rate: Tensor, tables: tuple[Tensor, ...]) -> tuple[Tensor, list[Tensor]]:
        """eta's distance from its nearest grid point, and the `tables` there."""
        # Below the table the functions are straight lines, so the distance may be long there.
        eta = log_rate.clamp(_NO_RATE, self._top / _DENSITY).nan_to_num_()
        nearest = (eta * _DENSITY).round_().clamp_min_(_BOTTOM)
        index = nearest.int().add_(self._origins).flatten()
        found = [table.index_select(0, index).view(eta.shape) for table in tables]
        return eta.sub_(nearest, alpha=1 / _DENSITY), found

    def terms(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        rate, log_rate, log_slope = self.link.evaluate(x)
        delta, (shift, offset, slope, bend) = self._look_up(log_rate, self._table)
        # The tabulated part has derivative (y - g) shift' in eta. The midpoint rule integrates
        # that from the grid point to eta.
        excess, bend = y - rate, bend.mul_(delta)
        midway = torch.addcmul(excess, rate, delta, value=0.5).mul_(slope.add_(bend, alpha=0.5))
        value = midway.mul_(delta).sub_(offset).addcmul_(y, shift)
        value.addcmul_(self.nu, (y * log_rate).sub_(rate))
        return value, excess.mul_(slope.add_(bend, alpha=0.5).add_(self.nu)).mul_(log_slope)

    def log_base(self, log_factorial: Tensor) -> Tensor:
        return -self.nu * log_factorial

    def dispersion_terms(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """The derivatives in log nu of both `terms`. That of `log_base` is `log_base` itself."""
        rate, log_rate, log_slope = self.link.evaluate(x)
        delta, (shift, height, slope) = self._look_up(log_rate, self._derivatives)
        # height's derivative in eta is g shift, which moves it from the grid point to eta.
        excess = y - rate
        slope.mul_(excess)
        height.addcmul_(excess, shift).addcmul_(delta, torch.addcmul(slope, rate, shift))
        value = height.addcmul_(self.nu, log_rate.mul_(y).sub_(rate))
        return value, slope.addcmul_(self.nu, excess).mul_(log_slope)

    def variance(self, rate: Tensor) -> Tensor:
        delta, (slope, bend) = self._look_up(rate.log(), self._table[2:])
        return rate / (self.nu + slope + delta * bend)

    def sample(self, x: Tensor, rng: np.random.Generator) -> np.ndarray:
        # A draw needs a dozen temporaries, so many trials are drawn a few at a time.
        pieces = in_chunks(x, length=BLOCK)[0] if x.ndim > 2 else [x]
        return np.concatenate([self._sample(piece, rng) for piece in pieces])

    def _sample(self, x: Tensor, rng: np.random.Generator) -> np.ndarray:
        rate, log_rate, _ = self.link.evaluate(x)
        delta, (shift, _, slope) = self._look_up(log_rate, self._table[:3])
        theta = self.nu * log_rate.clamp_min(_NO_RATE) + shift + delta * slope
        arrays = (each.expand_as(x).double().numpy().ravel() for each in (theta, self.nu, rate))
        return _draw(*arrays, uniform=rng.random(x.numel())).reshape(x.shape)

    def roughness(self, x: Tensor) -> Tensor:
        rate = self.link.rate(x)
        steps = (self.nu - _STEPS_FROM).clamp_min_(0).square_().mul_(_STEP_ROUGHNESS)
        return self.link.roughness(x).addcmul_(steps, ((rate > 0.5) & (rate < 3)).to(x.dtype))

    def curvature_for_newton(self, curvature: Tensor, usual: Tensor) -> Tensor:
        # On the side of a step, log p is steep and straight, or even curves upwards. Taken at its
        # word, that would send one count's drive many steps too far.
        return curvature.clamp_min_(usual * (self.nu > _STEPS_FROM) * _LEAST_CURVATURE)

    def resolution(self, std: Tensor) -> Tensor:
        width = _STEP_WIDTH / (self.link.roughness(std.new_zeros(())).sqrt() * self.nu)
        return torch.minimum(super().resolution(std), torch.hypot(width, std))

    def to(self, dtype: torch.dtype) -> Self:
        return self if dtype == self.nu.dtype else replace(self, nu=self.nu.to(dtype), part_of=None)

    def of_neurons(self, neurons: Tensor | slice) -> Self:
        return replace(self, nu=self.nu[neurons], part_of=(self, neurons))

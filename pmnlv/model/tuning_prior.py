"""A Gaussian prior on the tuning f, whose variances are estimated from the recording.

Each neuron's f is split into its mean over conditions and the differences between conditions,
and each of those into cosines over time. A component's variance is the product of a spectrum,
shared by all neurons, and the neuron's own scale. So a PSTH cell borrows from neighbouring
bins and other conditions as far as the recording shows them to be alike.
"""

import math
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from pmnlv.model.count_laws import PoissonLaw
from pmnlv.model.links import Link
from pmnlv.model.lockstep import read
from pmnlv.model.problem import Problem

# The prior on a neuron's overall level is there only to keep a silent neuron finite.
_LEVEL_VARIANCE = 4.0
# The variance of a component on which the recording says nothing.
_FALLBACK_VARIANCE = 0.01
# Frequencies share one variance within bands, of which an octave holds this many.
_BANDS_PER_OCTAVE = 3
# The updates of the variances. More would only drive empty components ever closer to zero.
_UPDATES = 6
# Pseudo-observations that hold a neuron's own scale near 1.
_SCALE_STRENGTH = 2


def _cosines(bins: int, like: Tensor) -> Tensor:
    """The orthonormal discrete cosine basis, one frequency to a column."""
    index = torch.arange(bins, dtype=like.dtype, device=like.device)
    basis = torch.cos(torch.outer(index + 0.5, index) * (math.pi / bins))
    return basis / basis.norm(dim=0)


def _variances(power: Tensor, noise: Tensor, weight: Tensor) -> Tensor:
    """MacKay's updates for scale x spectrum, given power ~ variance + noise.

    With k = variance / (variance + noise), each update sets a variance to
    sum(weight k^2 power) / sum(weight k). All are (2, neurons, frequencies); `weight` counts the
    squares behind each power.
    """
    index = torch.arange(power.shape[2], dtype=power.dtype, device=power.device)
    band = (_BANDS_PER_OCTAVE * torch.log2(index + 1)).round()
    pool = (band[:, None] == band).to(power.dtype)
    scale = torch.ones_like(power[..., :1])
    spectrum = power.median(1, keepdim=True).values + _FALLBACK_VARIANCE
    for _ in range(_UPDATES):
        kept = 1 / (1 + noise / (scale * spectrum))
        count = weight * kept
        signal = count * kept * power
        total = (signal / scale).sum(1, keepdim=True) @ pool + _FALLBACK_VARIANCE
        spectrum = total / (count.sum(1, keepdim=True) @ pool + 1)
        total = (signal / spectrum).sum(2, keepdim=True) + _SCALE_STRENGTH
        scale = total / (count.sum(2, keepdim=True) + _SCALE_STRENGTH)
    return scale * spectrum


@dataclass(frozen=True)
class TuningPrior:
    """The prior for f of shape (C, N, B), where B is the number of bins or 1."""

    centre: Tensor
    """(1, N, 1): the f of each neuron's mean rate."""
    basis: Tensor
    """(B, B) cosines."""
    variance: Tensor
    """(2, N, B): of the mean over conditions and of the differences, by frequency."""
    rates: Tensor
    """(C, N, B): positive mean counts, shrunk linearly; a starting value."""
    absorbed: float
    """The trials' worth of gain that f absorbs, from 0 (all shrunk away) to C."""
    left: Tensor
    """`unabsorbed_fraction`, under the name that the constructor was released with."""

    @property
    def unabsorbed_fraction(self) -> Tensor:
        """(B,): the fraction of a condition's mean gain, by frequency, that f leaves alone."""
        return self.left

    @classmethod
    def estimate(cls, problem: Problem, link: Link) -> "TuningPrior":
        """Match the PSTH's power, linearised at each neuron's mean rate, to signal plus noise."""
        exposure, totals = problem.exposure, problem.by_condition(problem.y)
        conditions, _, bins = totals.shape
        axes = (0, 2)
        level = (totals.sum(axes, keepdim=True) + 0.5) / (exposure.sum(axes, keepdim=True) + 0.5)
        centre, basis = link.inverse(level), _cosines(bins, level)
        slope, seen = link.slope(centre), exposure > 0
        means = torch.where(seen, totals / exposure.clamp_min(1), level)
        coverage = seen.to(level.dtype).mean(axes, keepdim=True).clamp_min(1e-3)

        # The scatter of trials about their PSTH is the noise, gain included. One trial of
        # pure Poisson scatter is added, for recordings that have no repeats.
        residual = problem.mask(problem.y - problem.per_trial(means))
        width = problem.y.shape[2] // bins
        residual = residual.sum(2, keepdim=True) / width**0.5 if width > 1 else residual @ basis
        spare = (exposure / width - 1).clamp_min(0).sum(0).mean(1, keepdim=True)
        scatter = (residual.square_().sum(0) + level) / (spare + 1)
        noise = scatter * (seen / exposure.clamp_min(1)).mean(axes, keepdim=True) / slope**2

        parts = (means - level) / slope @ basis
        common = parts.mean(0, keepdim=True)
        differences = ((parts - common) ** 2).sum(0, keepdim=True) / max(conditions - 1, 1)
        power = torch.cat([conditions * common**2, differences])
        weight = torch.ones_like(power)
        weight[0, :, 0], weight[1] = 0, conditions - 1
        variance = _variances(power / coverage, noise / coverage, weight)
        variance[0, :, 0] = _LEVEL_VARIANCE * conditions * bins

        kept = 1 / (1 + noise / coverage / variance)
        shrunk = level + slope * (kept[0] * common + kept[1] * (parts - common)) @ basis.T
        # Linear shrinkage can overshoot below zero, so a small share of the level is the floor.
        rates = torch.maximum(shrunk, (0.05 * level + means.minimum(level)) / 3)
        absorbed = read(kept[0].mean() + (conditions - 1) * kept[1].mean())
        information = PoissonLaw(link).information(link.inverse(rates)).mean(axes, keepdim=True)
        ratio = variance[min(1, conditions - 1)] * (exposure.mean(axes, keepdim=True) * information)
        unabsorbed = (-ratio.log1p().mean((0, 1))).exp()
        return cls(centre, basis, variance, rates, absorbed, unabsorbed)

    def to(self, dtype: torch.dtype) -> "TuningPrior":
        """The same prior in another floating-point type."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        cast: dict[str, Any] = {k: x.to(dtype) for k, x in values.items() if torch.is_tensor(x)}
        return replace(self, **cast)

    def to_frequencies(self, x: Tensor) -> Tensor:
        """The cosine transform of x (..., B) over its bins."""
        return x if len(self.basis) == 1 else x @ self.basis

    def to_bins(self, x: Tensor) -> Tensor:
        """The inverse of `to_frequencies`."""
        return x if len(self.basis) == 1 else x @ self.basis.T

    def rescale(self, x: Tensor, factors: Tensor) -> Tensor:
        """Multiply each component of x (C, N, B) by its entry of `factors` (2, N, B)."""
        parts = self.to_frequencies(x)
        if len(x) == 1:
            return self.to_bins(factors[0] * parts)
        common = parts.mean(0)
        return self.to_bins((parts - common).mul_(factors[1]).addcmul_(factors[0], common))

    @cached_property
    def precisions(self) -> Tensor:
        """One over `variance`."""
        return self.variance.reciprocal()

    def precision(self, x: Tensor) -> Tensor:
        """The prior's precision matrix applied to x (C, N, B)."""
        return self.rescale(x, self.precisions)

    def penalty(self, f: Tensor) -> Tensor:
        """Minus the log density of f, up to a constant. Autograd can differentiate it."""
        offset = f - self.centre
        return (offset * self.precision(offset)).sum() / 2

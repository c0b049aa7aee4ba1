"""The count law: how a count y scatters about its mean g(x), given the drive x.

A law may differ between neurons, so arguments have shape (..., neurons, bins). `PoissonLaw` is
the same for all, and takes any shape.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from pmnlv.model.links import Link

# With knots this far apart, a polynomial of degree five errs by under 1e-6 nats for a Poisson count
# of a few spikes.
_RESOLUTION = 0.5


@dataclass(frozen=True)
class CountLaw(ABC):
    """log p(y | x) = `terms`(x, y) + `log_base`(y), with mean g(x) for the link g."""

    link: Link

    @abstractmethod
    def terms(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """The part of log p(y | x) that depends on x, and its derivative in x. No autograd."""

    @abstractmethod
    def log_base(self, log_factorial: Tensor) -> Tensor:
        """The rest of log p(y | x). It is linear in log y!, so that may be a sum over counts."""

    @abstractmethod
    def variance(self, rate: Tensor) -> Tensor:
        """The variance of a count whose mean is `rate`."""

    @abstractmethod
    def sample(self, x: Tensor, rng: np.random.Generator) -> np.ndarray:
        """A count for each entry of x, which is on the CPU."""

    def log_probability(self, x: Tensor, y: Tensor) -> Tensor:
        """log p(y | x), with every constant."""
        return self.terms(x, y)[0] + self.log_base(torch.lgamma(y + 1))

    def information(self, x: Tensor) -> Tensor:
        """The Fisher information about x, g'^2 / variance: the curvature of -log p, on average."""
        variance = self.variance(self.link.rate(x))
        return self.link.slope(x) ** 2 / variance.clamp_min(torch.finfo(x.dtype).tiny)

    def roughness(self, x: Tensor) -> Tensor:
        """One over the squared distance in x over which log p bends; quadrature must resolve it."""
        return self.link.roughness(x)

    def curvature_for_newton(self, curvature: Tensor, usual: Tensor) -> Tensor:
        """Each count's `curvature` (K, N, T), raised in place to where a Newton step can trust it.

        `usual` broadcasts against it, and is the curvature D^2 that the posterior assumes.
        """
        return curvature.clamp_min_(0)

    def resolution(self, std: Tensor) -> Tensor:
        """The spacing in x at which a table resolves log p, once a gain's `std` has blurred it."""
        return torch.full_like(std, _RESOLUTION)

    def to(self, dtype: torch.dtype) -> Self:
        """The same law, for arrays of another floating-point type."""
        return self

    def of_neurons(self, neurons: Tensor | slice) -> Self:
        """The law of these neurons alone."""
        return self


class PoissonLaw(CountLaw):
    """log p(y | x) = y log g - g - log y!. The variance equals the mean."""

    def terms(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        rate, log_rate, log_slope = self.link.evaluate(x)
        return (y * log_rate).sub_(rate), (y - rate).mul_(log_slope)

    def log_base(self, log_factorial: Tensor) -> Tensor:
        return -log_factorial

    def variance(self, rate: Tensor) -> Tensor:
        return rate

    def sample(self, x: Tensor, rng: np.random.Generator) -> np.ndarray:
        return rng.poisson(self.link.rate(x).numpy())

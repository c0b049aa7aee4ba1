"""The mean of the drive: tuning, and in Partition also covariates and drift.

    mean[k, n, t] = centre[n] + tuning[c(k), n, t] + sum over regressions of X[k, j, t] w[j, n]

It is linear in one flat vector of coefficients, beta, whose prior is Gaussian with mean zero.
"""

from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import NamedTuple

import torch
from torch import Tensor

from pmnlv.model.arrays import room_for
from pmnlv.model.problem import Problem
from pmnlv.model.tuning_prior import TuningPrior


class Spectrum(NamedTuple):
    """root' inv(Psi) root = vectors diag(values) vectors': what a trial says about coefficients.

    Psi (N, N) is the covariance of a trial's mean, and root is a `Regression`'s.
    """

    values: Tensor
    """(R,)."""
    vectors: Tensor
    """(R, R)."""
    directions: Tensor
    """inv(Psi) root vectors, (N, R)."""


@dataclass(frozen=True)
class Regression:
    """J regressors, each with a weight for every neuron.

    A regressor's weights are `root` times a standard normal vector of coefficients, so their
    prior covariance between neurons is root root'.
    """

    design: Tensor
    """(K, J, T), or (K, J, 1) where the regressors hold for a whole trial."""
    root: Tensor
    """(N, R), with R at most N."""

    @property
    def shape(self) -> tuple[int, int]:
        """(J, R), the coefficients' shape."""
        return self.design.shape[1], self.root.shape[1]

    @cached_property
    def energies(self) -> tuple[Tensor, Tensor]:
        """Sums over trials, each (J,), of a regressor's squared mean and its variance in time."""
        means = self.design.mean(2, keepdim=True)
        return means.square().sum((0, 2)), (self.design - means).square().mean(2).sum(0)

    def weights(self, coefficients: Tensor) -> Tensor:
        """w, as (J, N)."""
        return coefficients @ self.root.T

    def value(self, coefficients: Tensor) -> Tensor:
        """The regression's part of the mean, as (K, N, T) or (K, N, 1)."""
        return torch.tensordot(self.design, self.weights(coefficients), ([1], [0])).mT.contiguous()

    def adjoint(self, x: Tensor) -> Tensor:
        """The gradient (J, R) in the coefficients, from a gradient x (K, N, T) in the mean."""
        x = x.sum(2, keepdim=True) if self.design.shape[2] == 1 else x
        return torch.tensordot(self.design, x, ([0, 2], [0, 2])) @ self.root

    def spectrum(self, precision: Tensor) -> Spectrum:
        """The `Spectrum` for `precision` = inv(Psi)."""
        root = self.root.to(precision)
        solved = precision @ root
        values, vectors = torch.linalg.eigh(root.T @ solved)
        return Spectrum(values.clamp_min(0), vectors, solved @ vectors)

    def log_determinant(self, spectrum: Spectrum) -> tuple[Tensor, Tensor]:
        """What integrating out the weights adds to a log-likelihood, and its gradient in Psi.

        With e_j the first of `energies`, that is
        -sum_j log det(I + e_j root' inv(Psi) root) / 2, as in restricted maximum likelihood.
        Without it the variance that the weights absorb would be missing from the gain. The formula
        treats the regressors as orthogonal, to each other and to the conditions.
        """
        values, _, directions = spectrum
        energy = self.energies[0].to(values)[:, None]
        signal = energy * values
        gradient = (directions * (energy / (2 + 2 * signal)).sum(0)) @ directions.T
        return signal.log1p().sum(dtype=torch.float64) / -2, gradient


@dataclass(frozen=True)
class Mean:
    """The mean on the trials of one problem, as a function of beta."""

    problem: Problem
    prior: TuningPrior
    regressions: tuple[Regression, ...] = ()

    @property
    def offset(self) -> Tensor:
        """The mean at beta = 0, as (1, N, 1)."""
        return self.prior.centre

    def to(self, dtype: torch.dtype) -> "Mean":
        """The same mean in another floating-point type."""
        cast = tuple(Regression(x.design.to(dtype), x.root.to(dtype)) for x in self.regressions)
        return replace(
            self, problem=self.problem.to(dtype), prior=self.prior.to(dtype), regressions=cast
        )

    def split(self, beta: Tensor) -> list[Tensor]:
        """The tuning less its centre, (C, N, T) or (C, N, 1), then each regression's (J, R)."""
        shapes = [self.prior.rates.shape, *(torch.Size(x.shape) for x in self.regressions)]
        parts = beta.split([shape.numel() for shape in shapes]) if self.regressions else [beta]
        return [part.view(shape) for part, shape in zip(parts, shapes, strict=True)]

    @staticmethod
    def join(parts: list[Tensor]) -> Tensor:
        """The inverse of `split`."""
        return torch.cat([x.flatten() for x in parts]) if len(parts) > 1 else parts[0].flatten()

    def coefficients(self, f: Tensor) -> Tensor:
        """The beta that has tuning f, and no weight on any regressor."""
        tuning = f.to(self.offset) - self.offset
        return self.join([tuning, *(tuning.new_zeros(x.shape) for x in self.regressions)])

    def tuning(self, beta: Tensor) -> Tensor:
        """f, as (C, N, T) or (C, N, 1)."""
        return self.split(beta)[0] + self.offset

    def value(self, beta: Tensor) -> Tensor:
        """The mean less its `offset`, in a shape that broadcasts against the counts."""
        tuning, *rest = self.split(beta)
        parts = [x.value(each) for x, each in zip(self.regressions, rest, strict=True)]
        if not parts:
            return self.problem.per_trial(tuning)
        # The regressions are added first, since they are often much smaller than the counts.
        y, regressions = self.problem.y, reduce(torch.add, parts)
        return torch.add(regressions.expand_as(y), self.problem.per_trial(tuning), out=room_for(y))

    def adjoint(self, x: Tensor) -> Tensor:
        """The gradient in beta, from a gradient x (K, N, T) in the mean."""
        return self.join([self.problem.by_condition(x), *(r.adjoint(x) for r in self.regressions)])

    def precision(self, beta: Tensor) -> Tensor:
        """The prior's precision matrix times beta."""
        tuning, *rest = self.split(beta)
        return self.join([self.prior.precision(tuning), *rest])

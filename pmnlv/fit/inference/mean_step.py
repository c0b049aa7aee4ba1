"""The E-step's preconditioner for the mean's coefficients.

A shift of the mean and the opposite shift of every trial's gain nearly cancel, so steps in one at
a time would crawl. This step is taken with the gains free to follow: it is the gradient, less what
the gains will absorb, times roughly the coefficients' covariance with the gains integrated out.
"""

import torch
from torch import Tensor

from pmnlv.fit.inference.estep import MeanStep
from pmnlv.fit.inference.posterior import KroneckerSum
from pmnlv.model.covariance import Operator
from pmnlv.model.mean import Mean, Regression, Spectrum


def _tuning_covariance(mean: Mean, pooled: KroneckerSum, curvature: Tensor) -> Operator:
    """Roughly f's posterior covariance: the counts' part plus the gain's, by Woodbury's identity.

    It treats every condition and bin of a neuron alike, which makes it diagonal over frequencies,
    and then rescales each entry for its own `curvature`.
    """
    prior, neurons, time = mean.prior, pooled.neurons, pooled.time
    actual = mean.problem.by_condition(curvature)
    typical = actual.mean((0, 2), keepdim=True) + 1e-8
    # Rows of the prior: the mean over conditions and, if there are several, the differences.
    precision = prior.precisions[: len(actual)]
    floor = precision[-1].mean(1, keepdim=True)
    scale = ((floor + typical) / (floor + actual)).sqrt_()
    own = (precision + typical).reciprocal_()
    lever, p = typical.sqrt() * own, neurons.vectors[0].to(own)

    modes, bins = time.vectors[0], len(time.vectors[0])
    overlap = (
        modes.sum(0)[:, None] / bins**0.5
        if mean.problem.constant
        else modes.T @ prior.basis.to(modes)
    )
    signal = neurons.values.T * (time.values @ overlap.square())
    if pooled.trial is not None:
        signal += pooled.trial.s[0].diagonal()[:, None] * (pooled.trial.q @ overlap).square()
    signal = signal.to(own)
    shared = signal / (1 + signal * (precision * own).mean(1, keepdim=True))

    def part(row: int, x: Tensor) -> Tensor:
        through_gain = ((lever[row] * x).mT @ p).mul_(shared[row].T) @ p.T
        return (own[row] * x).addcmul_(lever[row], through_gain.mT)

    def multiply(x: Tensor) -> Tensor:
        parts = prior.to_frequencies(scale * x)
        if len(parts) == 1:
            return scale * prior.to_bins(part(0, parts))
        common = parts.mean(0)
        return scale * prior.to_bins(part(1, parts - common).add_(part(0, common)))

    return multiply


def _regression_covariance(
    regression: Regression, spectrum: Spectrum, pooled: KroneckerSum
) -> Operator:
    """Roughly the posterior covariance of a regression's coefficients, each regressor alone."""
    steady, varying = regression.energies
    vectors = spectrum.vectors.to(steady)
    precision = 1 + torch.outer(steady, spectrum.values.to(steady))
    if regression.design.shape[2] > 1:
        # What varies within a trial is taken to meet the counts' noise alone.
        within = pooled.curvature[0].sum(1).to(steady) @ (regression.root @ vectors).square()
        precision += torch.outer(varying, within)
    return lambda x: (x @ vectors).div_(precision) @ vectors.T


class MeanPreconditioner:
    """Gives a `MeanStep` for each curvature, under one posterior covariance."""

    def __init__(
        self, mean: Mean, posterior: KroneckerSum, pooled: KroneckerSum, spectra: list[Spectrum]
    ) -> None:
        self.mean, self.posterior, self.pooled = mean, posterior, pooled
        self.assumed = posterior.groups.broadcast(posterior.curvature.to(mean.offset))
        pairs = zip(mean.regressions, spectra, strict=True)
        self.regressions = [_regression_covariance(*pair, pooled) for pair in pairs]

    def _left(self, r: Tensor) -> Tensor:
        """r - D^2 Sigma r: what is left of a gradient r after a step in the gains."""
        return torch.addcmul(r, self.assumed, self.posterior.multiply(r), value=-1)

    def _passed_on(self, in_drive: Tensor) -> Tensor:
        """The part of the drive's gradient that the gains leave to beta."""
        mean, problem = self.mean, self.mean.problem
        steady = all(x.design.shape[2] == 1 for x in mean.regressions)
        if len(self.assumed) > 1 or not steady:
            return mean.adjoint(self._left(in_drive))
        # Trials with one covariance can be summed first, which leaves far fewer to multiply.
        sums = [problem.sum_conditions(in_drive)]
        sums += [torch.tensordot(x.design[..., 0], in_drive, ([0], [0])) for x in mean.regressions]
        stacked = torch.cat(sums) if mean.regressions else sums[0]
        tuning, *rest = self._left(stacked).split([len(x) for x in sums])
        parts = [x.sum(2) @ each.root for x, each in zip(rest, mean.regressions, strict=True)]
        return mean.join([tuning.sum(2) if problem.constant else tuning, *parts])

    def __call__(self, curvature: Tensor) -> MeanStep:
        covariances = [_tuning_covariance(self.mean, self.pooled, curvature), *self.regressions]

        def step(in_drive: Tensor, in_beta: Tensor) -> Tensor:
            parts = self.mean.split(in_beta + self._passed_on(in_drive))
            return self.mean.join(
                [multiply(x) for multiply, x in zip(covariances, parts, strict=True)]
            )

        return step

"""The objective of VEM and Partition: the ELBO under the Kronecker-sum posterior, plus priors.

It is a function of one flat vector x, whose blocks are the parameters of each factor ("neurons",
"time" and, in Partition, "trial"), of the "dispersion" if it is free, and of the posterior's
curvature, "a" and "b". Each evaluation runs the E-step, so the gains' means and the mean's
coefficients are at their best and add nothing to the gradient.
"""

import math
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pmnlv.fit.inference.estep import Means, fit_means
from pmnlv.fit.inference.expectations import Rule, nodes_needed, posterior_std, working_dtype
from pmnlv.fit.inference.gradients import covariance_gradients, mean_gradients, private_scores
from pmnlv.fit.inference.groups import Groups
from pmnlv.fit.inference.mean_step import MeanPreconditioner
from pmnlv.fit.inference.posterior import Axis, KroneckerSum
from pmnlv.fit.vem.preconditioner import Preconditioner, Scores
from pmnlv.model.arrays import room_for, rounded_if_large
from pmnlv.model.com_poisson import ComPoissonLaw
from pmnlv.model.count_laws import CountLaw, PoissonLaw
from pmnlv.model.covariance import Family
from pmnlv.model.gain import FACTORS, GainCovariance
from pmnlv.model.links import Link
from pmnlv.model.lockstep import read
from pmnlv.model.mean import Mean, Spectrum
from pmnlv.model.priors import (
    FactorPrior,
    bounded_log_dispersion,
    dispersion_prior,
    free_log_dispersion,
    size_prior,
)

# For a smaller fraction of the trials, the curvature's misfit is not worth its part of the
# gradient.
_SMALL_FRACTION = 0.03
# A mean this many times the largest count has no weight in any expectation.
_HEADROOM = 4


@dataclass
class Solution:
    """A solution, or a guess, in terms that any family can start from."""

    gain: GainCovariance
    log_nu: Tensor | None
    """(N,), or None for Poisson counts."""
    a: Tensor
    b: Tensor
    beta: Tensor
    """The mean's coefficients."""
    gains: Tensor
    """(K, N, T) posterior means."""
    alpha: Tensor
    """(K, N, T): the prior's precision times them, which equals the log-likelihood's slope."""


@dataclass
class Evaluation:
    """The objective at x. Its gradient is left until a step is known to be accepted."""

    objective: "Objective"
    x: Tensor
    value: float
    own_value: Tensor
    """`value` is the mean of this over fits in lockstep, and otherwise the same."""
    solution: Solution
    rule: Rule
    needed: np.ndarray
    """The quadrature order that each neuron needs here."""
    pooled: KroneckerSum
    """The posterior covariance with all trials as one group."""
    differentiate: Callable[[], tuple[Tensor, Scores | None]] | None = field(repr=False)

    @cached_property
    def _derivatives(self) -> tuple[Tensor, Scores | None]:
        """The gradient, and each trial's part of it in the neurons' private parameters."""
        assert self.differentiate is not None
        found, self.differentiate = self.differentiate(), None
        return found

    @property
    def gradient(self) -> Tensor:
        return self._derivatives[0]

    @cached_property
    def preconditioner(self) -> Preconditioner:
        objective = self.objective
        blocks = objective.split(self.x)
        return Preconditioner(
            objective.factors,
            blocks,
            objective.units,
            self.pooled,
            objective.mean,
            self._derivatives[1],
        )

    def precondition(self, gradient: Tensor) -> Tensor:
        return torch.cat(list(self.preconditioner(self.objective.split(gradient)).values()))


class Objective:
    """The restricted, penalised ELBO (Eq. :eq:`objective`) for one family for each factor.

    Fitting f uses up each condition's mean gain, and ignoring that would shrink V. As in
    restricted maximum likelihood (REML), one trial per condition has A V A' in place of V in its
    posterior covariance, where A removes the time courses that f is free to absorb. For
    Gaussian data that equals integrating f out.

    `tol` is the accuracy wanted, in nats per count; it decides the type of the large arrays.
    """

    def __init__(
        self, mean: Mean, link: Link, families: dict[str, Family], start: Solution, tol: float
    ) -> None:
        problem, prior = mean.problem, mean.prior.to(torch.float64)
        _, neurons, bins = problem.y.shape
        self.link, self.groups, self.n_observed = link, Groups.of(problem), problem.n_observed
        self.log_factorials = problem.log_factorials
        self.highest_rate = _HEADROOM * (read(problem.y.max(), torch.amax) + 1)
        self.mean = mean.to(working_dtype(problem, tol))

        # A count with mean r says about r / (1 + r) as much about the gain as a large one.
        counts = max(1.0, read((problem.exposure * prior.rates / (1 + prior.rates)).sum()))
        sizes = {"neurons": (neurons, counts), "time": (bins, counts), "trial": (neurons, counts)}
        self.factors = {name: FactorPrior(x, *sizes[name]) for name, x in families.items()}

        self.restricted_fraction = problem.n_conditions / len(problem.y)
        kept = prior.unabsorbed_fraction.sqrt()
        if problem.constant:
            weights = self.groups.bin_fractions / self.groups.bin_fractions.sum(1, keepdim=True)
            identity = torch.diag(torch.ones_like(weights[0]))
            self.reml_projection = identity - (1 - kept) * weights[:, None]
        else:
            self.reml_projection = ((prior.basis * kept) @ prior.basis.T)[None]
        # The counts' noise in a trial's mean gain. It is held fixed, or the REML term of the
        # regressions would pull on a and b, which are there to fit the posterior alone.
        self.trial_noise = torch.diag(1 / (start.a * start.b.sum()))

        # Each family works near unit scale, so that one limit on steps suits every block.
        matrices = start.gain.factors()
        self.units = {name: read(matrices[name].diagonal().mean()) for name in families}
        blocks = {name: x.start(matrices[name] / self.units[name]) for name, x in families.items()}
        if start.log_nu is not None:
            blocks["dispersion"] = free_log_dispersion(start.log_nu)
        self._begin(blocks | {"a": start.a.log(), "b": start.b.log()})

    def _begin(self, blocks: dict[str, Tensor]) -> None:
        self.sizes = {name: len(block) for name, block in blocks.items()}
        self.first = torch.cat(list(blocks.values()))

    def split(self, x: Tensor) -> dict[str, Tensor]:
        """The blocks of x, by name."""
        return dict(zip(self.sizes, x.split(list(self.sizes.values())), strict=True))

    def describe(self, x: Tensor) -> dict[str, dict[str, Any]]:
        """Each factor's `Family.describe` at x."""
        blocks = self.split(x)
        return {name: each.family.describe(blocks[name]) for name, each in self.factors.items()}

    def resumed(self, point: Evaluation) -> "Objective":
        """This objective, starting at `point`."""
        other = copy(self)
        other.first = point.x
        return other

    def switched(
        self, point: Evaluation, families: dict[str, Family], guess: GainCovariance | None = None
    ) -> "Objective":
        """This objective with other `families` for some factors, starting near `point`.

        With a `guess`, every factor starts near that instead.
        """
        other, blocks = copy(self), self.split(point.x)
        other.factors = {
            k: replace(x, family=families.get(k, x.family)) for k, x in self.factors.items()
        }
        for name, matrix in (guess or point.solution.gain).factors().items():
            if guess is not None or name in families:
                blocks[name] = other.factors[name].family.start(matrix / self.units[name])
        other._begin(blocks)
        return other

    def _spectra(self, gain: GainCovariance) -> list[Spectrum]:
        """What a trial says about the coefficients of each regression."""
        if not self.mean.regressions:
            return []
        covariance = rounded_if_large(gain.between() + self.trial_noise, self.mean.offset.dtype)
        precision = torch.cholesky_inverse(torch.linalg.cholesky(covariance))
        return [regression.spectrum(precision) for regression in self.mean.regressions]

    def _log_prior(
        self, gain: GainCovariance, spectra: list[Spectrum]
    ) -> tuple[Tensor, dict[str, Tensor]]:
        """The terms that depend on U, V and S alone, and their gradients in those matrices."""
        matrices = gain.factors()
        values, gradients = [], {}
        for name, factor in self.factors.items():
            value, gradients[name] = factor.log_density(matrices[name])
            values.append(value)
        for term in (FACTORS[:2], FACTORS[2:])[: len(self.factors) - 1]:
            sizes = torch.stack([matrices[name].diagonal().mean() for name in term])
            value, slope = size_prior(sizes.prod())
            values.append(value)
            for name, each in zip(term, slope / sizes, strict=True):
                gradients[name].diagonal().add_(each, alpha=1 / len(gradients[name]))
        for regression, spectrum in zip(self.mean.regressions, spectra, strict=True):
            value, in_between = (x.double() for x in regression.log_determinant(spectrum))
            values.append(value)
            gradients["neurons"].addcmul_(in_between, gain.v.mean())
            gradients["time"].add_((in_between * gain.u).sum(), alpha=1 / gain.v.numel())
            if gain.s is not None:
                gradients["trial"].add_(in_between)
        return torch.stack(values).sum(), gradients

    def _mixture(self, q: KroneckerSum, v: Tensor) -> list[tuple[float, KroneckerSum]]:
        """Posterior covariances, each with the fraction of trials that has it; restricted first."""
        projection, fraction = self.reml_projection, self.restricted_fraction
        time = Axis(projection @ v @ projection.mT, q.time.curvature)
        restricted = fraction, KroneckerSum(q.neurons, time, self.groups, q.s, projection.sum(2))
        return [restricted] if fraction == 1 else [restricted, (1 - fraction, q)]

    def evaluate(
        self, x: Tensor, near: Solution, tol: float, rule: Rule | None = None
    ) -> Evaluation | None:
        """The objective at x, with its E-step run from `near` to within `tol` nats.

        Returns None where the factors are numerically singular.
        """
        blocks, groups, mean = self.split(x), self.groups, self.mean
        problem, dtype = mean.problem, mean.problem.y.dtype
        gain = GainCovariance(
            *(
                self.units[k] * each.family.matrix(blocks[k], each.n)
                for k, each in self.factors.items()
            )
        )
        a, b = blocks["a"].exp(), blocks["b"].exp()
        low_rank = self.factors["neurons"].family.low_rank(blocks["neurons"])
        if low_rank is not None:
            unit = self.units["neurons"]
            low_rank = low_rank[0] * unit**0.5, low_rank[1] * unit
        try:
            spectra = self._spectra(gain)
            rest, in_factors = self._log_prior(gain, spectra)
            q = KroneckerSum.of(gain, a, b, groups, low_rank)
            pooled = q if len(groups) == 1 else KroneckerSum.of(gain, a, b, groups.pooled)
            mixture = self._mixture(q, gain.v)
            variance = torch.stack([fraction * part.variance for fraction, part in mixture]).sum(0)
            preconditioner = MeanPreconditioner(mean, q, pooled, spectra)
        except torch.linalg.LinAlgError:
            return None
        law: CountLaw = PoissonLaw(self.link)
        log_nu = None
        if "dispersion" in blocks:
            log_nu, nu_slope = bounded_log_dispersion(blocks["dispersion"])
            law = ComPoissonLaw(self.link, log_nu.exp()[:, None].to(dtype), self.highest_rate)
            nu_prior, in_nu = dispersion_prior(log_nu)
            rest += nu_prior
        rest += law.log_base(self.log_factorials).sum()
        for fraction, part in mixture:
            rest.sub_(part.divergence(), alpha=fraction)
        if not math.isfinite(read(rest)):
            return None

        beta, gains = near.beta.to(dtype), near.gains.to(dtype)
        if rule is None:
            drive = mean.value(beta) + mean.offset + gains
            rule = Rule.meeting(nodes_needed(law, drive, variance), problem.y, groups)
            del drive
        std = groups.broadcast(posterior_std(variance, dtype))
        alpha = near.alpha.to(dtype)
        start = beta, torch.addcmul(alpha, preconditioner.assumed, gains, out=room_for(alpha))
        means = fit_means(problem, law, rule, mean, q, std, preconditioner, start, tol)
        if not math.isfinite(value := read(own_value := rest + means.value)):
            return None

        def differentiate() -> tuple[Tensor, Scores | None]:
            gradients = self._covariance_gradients(blocks, gain, in_factors, mixture, means)
            scores = None
            if isinstance(law, ComPoissonLaw):
                each, bend = rule.expected_dispersion_slopes(law, problem, means.drive, std)
                each = law.log_base(self.log_factorials)[..., 0].add_(each)
                gradients["dispersion"] = (each.sum(0) + in_nu) * nu_slope
                own = private_scores(gain, means.alpha) | {"dispersion": each.to(dtype)}
                scores = Scores(own, bend / means.curvature.sum((0, 2)), gradients["dispersion"])
            return torch.cat([gradients[name] for name in blocks]), scores

        solution = Solution(gain, log_nu, a, b, means.beta, means.gains, means.alpha)
        needed = nodes_needed(law, means.drive, variance)
        return Evaluation(self, x, value, own_value, solution, rule, needed, pooled, differentiate)

    def _covariance_gradients(
        self,
        blocks: dict[str, Tensor],
        gain: GainCovariance,
        from_priors: dict[str, Tensor],
        mixture: list[tuple[float, KroneckerSum]],
        means: Means,
    ) -> dict[str, Tensor]:
        """The gradient's blocks for the factors, a and b."""
        from_means = mean_gradients(gain, means.alpha, mixture[-1][1].low_rank).factors()
        sums = {name: from_priors[name].add_(from_means[name]) for name in self.factors}
        result = {name: torch.zeros_like(blocks[name]) for name in "ab"}
        neurons, dtype = mixture[0][1].neurons, means.alpha.dtype
        rotated = {
            name: torch.zeros_like(neurons.vectors, dtype=dtype) for name in sums if name != "time"
        }
        for place, (fraction, part) in enumerate(mixture):
            own = covariance_gradients(
                part, means.curvature if fraction > _SMALL_FRACTION else None, dtype
            )
            result["a"].add_(own.a, alpha=fraction), result["b"].add_(own.b, alpha=fraction)
            rotated["neurons"].add_(own.u, alpha=fraction)
            if own.s is not None:
                rotated["trial"].add_(own.s, alpha=fraction)
            basis = part.time.basis if place else self.reml_projection.mT @ part.time.basis
            sums["time"].add_((basis @ own.v.double() @ basis.mT).sum(0), alpha=fraction)
        for name, gradient in rotated.items():
            sums[name].add_(neurons.pullback(gradient))
        for name, factor in self.factors.items():
            result[name] = factor.family.pullback(blocks[name], sums[name].mul_(self.units[name]))
        return result

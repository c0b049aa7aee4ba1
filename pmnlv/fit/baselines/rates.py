"""Mean counts under the tuning's prior, for a model without a gain."""

from dataclasses import dataclass

from torch import Tensor

from pmnlv.fit.ascent import ascend
from pmnlv.model.count_laws import PoissonLaw
from pmnlv.model.links import Link
from pmnlv.model.problem import Problem
from pmnlv.model.tuning_prior import TuningPrior

# Nats left to gain at which the search stops: far under what one spike changes.
_TOL = 1e-3


@dataclass
class _TuningPoint:
    """The log posterior at f, flattened to x, with the likelihood's curvature in f's shape."""

    x: Tensor
    value: float
    gradient: Tensor
    prior: TuningPrior
    curvature: Tensor

    def precondition(self, gradient: Tensor) -> Tensor:
        # With each neuron's mean curvature, the Hessian would be diagonal in the prior's basis.
        typical = self.curvature.mean((0, 2), keepdim=True)
        inverse = 1 / (1 / self.prior.variance + typical)
        return self.prior.rescale(gradient.view_as(self.curvature), inverse).flatten()


def shrunk_rates(problem: Problem, link: Link) -> Tensor:
    """Mean counts g(f) at the posterior mode of f, for Poisson counts with no gain.

    The mode maximises sum(repeats * (mean log g(f) - g(f))) less the tuning prior's penalty.
    The results have f's shape, and are positive even where a PSTH cell holds no spike.
    """
    law, prior = PoissonLaw(link), TuningPrior.estimate(problem, link)
    repeats = problem.exposure
    means = problem.by_condition(problem.y) / repeats.clamp_min(1)

    def evaluate(x: Tensor, *_: object) -> _TuningPoint:
        f = x.view_as(means)
        value, slope = law.terms(f, means)
        gradient = repeats * slope - prior.precision(f - prior.centre)
        total = float((repeats * value).sum() - prior.penalty(f))
        return _TuningPoint(x, total, gradient.flatten(), prior, repeats * law.information(f))

    first = evaluate(link.inverse(prior.rates).flatten())
    *_, (last, _, _) = ascend(first, evaluate, _TOL)
    return link.rate(last.x.view_as(means))

"""An approximate inverse of the objective's Fisher information, from which L-BFGS starts.

It is the information of a Gaussian model with the posterior's curvature D^2, taken block by block.
Two couplings between blocks are too strong to leave out: U and V share one overall scale, and a
neuron's private variances trade against each other and against its dispersion.
"""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from pmnlv.fit.inference.posterior import Axis, KroneckerSum
from pmnlv.model.arrays import rounded_if_large
from pmnlv.model.covariance import Metric, Operator
from pmnlv.model.mean import Mean
from pmnlv.model.priors import DISPERSION_PRECISION, FactorPrior, bounded_log_dispersion

# Keeps an eigenvalue, or the information on log a or log b, away from zero.
_LEAST_EIGENVALUE, _LEAST_INFORMATION = 1e-12, 1e-4
# However many conditions there are, the tuning leaves at least this fraction of the trials.
_LEAST_FREE = 0.1
# The curvature grows about as nu for a busy neuron, and less for a quiet one. A measured exponent
# above this is noise.
_MOST_EXPONENT = 1.2
# As a dispersion nears its bound, the objective flattens out in its free parameter, and the
# information falls to zero. The curvature is then about the first number times the gradient, which
# keeps the step moderate. The second number is a floor under the curvature.
_SATURATION, _LEAST_CURVATURE = 3.0, 0.1
# The largest squared correlation between a neuron's own parameters that is believed. It bounds
# the step along a ridge. With one bin the ridge is long and curved, and a long step leaves it.
_MOST_CORRELATION, _WITH_ONE_BIN = 0.95, 0.9


class Scores(NamedTuple):
    """What the counts say about each neuron's own parameters, where it has a dispersion."""

    by_trial: dict[str, Tensor]
    """Each trial's part (K, N) of the gradient in the private variances of "neurons" and "trial",
    and in the log "dispersion"."""
    exponent: Tensor
    """(N,) d log(curvature) / d log(nu)."""
    gradient: Tensor
    """(N,) in the dispersion's block of x."""


class _Own(NamedTuple):
    """Each neuron's p own parameters: its private variances, and last its dispersion."""

    places: dict[str, slice]
    """Where they lie in each block."""
    maps: Tensor
    """(N, p, p), which decorrelate them."""
    information: Tensor
    """(N,) on the dispersion."""
    follow: Tensor
    """(N,) the step in log a that a unit step in the dispersion calls for."""

    def decorrelate(self, blocks: dict[str, Tensor], transpose: bool) -> dict[str, Tensor]:
        own = torch.stack([blocks[name][place] for name, place in self.places.items()], 1)
        mixed = ((self.maps.mT if transpose else self.maps) * own[:, None]).sum(2)
        blocks = blocks | {name: blocks[name].clone() for name in self.places}
        for (name, place), column in zip(self.places.items(), mixed.T, strict=True):
            blocks[name][place] = column
        return blocks


class Preconditioner:
    """At one point, given by the `blocks` of x and the posterior `q` with a single group."""

    def __init__(
        self,
        factors: dict[str, FactorPrior],
        blocks: dict[str, Tensor],
        units: dict[str, float],
        q: KroneckerSum,
        mean: Mean,
        scores: Scores | None,
    ) -> None:
        self.factors, self.blocks, self.units, self.q, self.mean = factors, blocks, units, q, mean
        self.trials = float(len(mean.problem.y))
        if not mean.problem.constant:
            self.trials = max(self.trials - mean.prior.absorbed, _LEAST_FREE * self.trials)
        self.own = None if scores is None else self._own_parameters(scores)

    def _metric(
        self, name: str, basis: Tensor, dual: Tensor, values: Tensor, data: Tensor
    ) -> Metric:
        """The `Metric` of a factor at its family's unit scale, from the `data`'s weights."""
        root = self.units[name] ** 0.5
        basis, dual = basis * root, dual / root
        weights = data.mul_(self.trials / 2).add_(self.factors[name].information(basis, values))
        return Metric(basis, dual, values, weights)

    def _kronecker_metric(self, name: str, axis: Axis, other: Axis) -> Metric:
        """Modes i and j have weight sum_k m_k^2 / ((1 + l_i m_k)(1 + l_j m_k)) in each trial."""
        values = axis.values[0].clamp_min(_LEAST_EIGENVALUE)
        leverage = other.values / (values[:, None] * other.values).add_(1)
        return self._metric(name, axis.basis[0], axis.dual[0], values, leverage @ leverage.T)

    @cached_property
    def metrics(self) -> dict[str, Metric]:
        """The information on each factor, in the data and the prior."""
        q = self.q
        found = {
            "neurons": self._kronecker_metric("neurons", q.neurons, q.time),
            "time": self._kronecker_metric("time", q.time, q.neurons),
        }
        if q.trial is not None:
            # A trial measures its own gain with precision g in each of the neurons' modes.
            root = q.trial.g[0].sqrt()
            signal = root[:, None] * q.trial.s[0] * root
            values, vectors = torch.linalg.eigh(rounded_if_large(signal, self.mean.offset.dtype))
            values = values.double().clamp_min(_LEAST_EIGENVALUE)
            basis, dual = (
                (x.to(vectors) @ vectors).double()
                for x in (q.neurons.basis[0] * root, q.neurons.dual[0] / root)
            )
            kept = 1 / (1 + values)
            found["trial"] = self._metric("trial", basis, dual, values, torch.outer(kept, kept))
        return found

    @cached_property
    def _solvers(self) -> dict[str, Operator]:
        q, blocks = self.q, self.blocks
        solvers = {
            name: factor.family.preconditioner(blocks[name], self.metrics[name])
            for name, factor in self.factors.items()
        }
        # If the steps in U and V each mended the overall scale, they would overshoot together.
        solve_u, basis = solvers["neurons"], self.metrics["neurons"].basis
        in_scale = (basis * (q.g[0] * q.h[0]).mv(q.time.values[0])) @ basis.T
        scale = self.factors["neurons"].family.pullback(blocks["neurons"], in_scale)
        scaling = solve_u(scale)
        scaling /= scale.dot(scaling).clamp_min(1e-30).sqrt()
        solvers["neurons"] = lambda x: solve_u(x).addcmul_(scaling, scaling.dot(x), value=-1)

        weights = q.h[0].square().mul_(q.groups.sizes / 2)
        of_a = q.neurons.squares[0].mv(weights.sum(1)).add_(_LEAST_INFORMATION)
        of_b = q.time.squares[0].mv(weights.sum(0)).add_(_LEAST_INFORMATION)
        if q.trial is not None:
            # The information is a sum of squared posterior covariances. The trial term correlates
            # all of a neuron's bins, so for a[n] its variance is summed over them before squaring.
            # For b it is squared bin by bin, and then averaged. The rest is its product with H.
            variance, half = q.trial.variance[0], q.groups.sizes / 2
            summed, mean_h = variance.sum(1), q.neurons.squares[0].mv(q.h[0].mean(1))
            of_a += summed * (summed + 2 * mean_h) * half
            of_b += (variance * (variance + 2 * q.h[0].mean())).sum() * half / len(of_b)
        solvers["a"] = lambda x: x / of_a
        solvers["b"] = lambda x: x / of_b - x.sum() / of_b.sum()  # a has the scale
        return solvers

    def _own_parameters(self, scores: Scores) -> _Own:
        """The information on them is the covariance of the trials' scores.

        Unlike a Gaussian model's, it sees that a dispersion also shows in the counts' shape, and in
        how variance grows with the mean.
        """
        n, places, slopes, floors = len(scores.gradient), {}, [], []
        for name, factor in self.factors.items():
            if name in scores.by_trial and (place := factor.family.private_positions(n)):
                places[name] = place
                slopes.append(self.blocks[name][place].exp() * self.units[name])
                # This bounds the step in a logarithm on which the data are silent.
                floors.append(torch.ones_like(slopes[-1]))
        slope = bounded_log_dispersion(self.blocks["dispersion"])[1]
        places["dispersion"] = slice(n)
        flattening = _SATURATION * scores.gradient.abs() * (1 - slope).sqrt() + _LEAST_CURVATURE
        floors.append(DISPERSION_PRECISION * slope**2 + flattening)

        centred = [scores.by_trial[name] - scores.by_trial[name].mean(0) for name in places]
        products = torch.stack([(x * y).sum(0) for x in centred for y in centred], 1)
        chain = torch.stack([*slopes, slope], 1)
        information = products.view(n, len(places), -1) * chain[..., None] * chain[:, None]
        diagonal = information.diagonal(dim1=1, dim2=2)
        most = _MOST_CORRELATION if len(self.blocks["b"]) > 1 else _WITH_ONE_BIN
        diagonal.div_(most).add_(torch.stack(floors, 1))
        root = diagonal.sqrt()
        lower = torch.linalg.cholesky_ex(information / root[..., None] / root[:, None])[0]
        maps = torch.linalg.inv_ex(lower)[0] * root[..., None] / root[:, None]
        follow = slope * scores.exponent.nan_to_num().clamp(0, _MOST_EXPONENT)
        return _Own(places, maps, diagonal[:, -1], follow)

    def restrained(self, step: dict[str, Tensor], reach: float) -> dict[str, Tensor]:
        """A `step`, less what would make a factor singular or move a dispersion beyond `reach`."""
        step = step | {
            name: factor.family.restrained(self.blocks[name], step[name], self.metrics[name])
            for name, factor in self.factors.items()
        }
        if self.own is None:
            return step
        # Part of the step in a only follows that in the dispersion, so it is cut back with it.
        allowed = step["dispersion"].clamp(-reach, reach)
        a = step["a"].addcmul(self.own.follow, allowed - step["dispersion"])
        return step | {"dispersion": allowed, "a": a}

    def __call__(self, gradient: dict[str, Tensor]) -> dict[str, Tensor]:
        """The step for a gradient, block by block."""
        if (own := self.own) is None:
            return {name: self._solvers[name](x) for name, x in gradient.items()}
        # A more regular neuron has more curvature, so its a must follow its dispersion.
        joint = gradient["dispersion"].addcmul(own.follow, gradient["a"])
        gradient = own.decorrelate(gradient | {"dispersion": joint}, transpose=False)
        solvers = self._solvers | {"dispersion": lambda x: x / own.information}
        step = own.decorrelate({k: solvers[k](x) for k, x in gradient.items()}, transpose=True)
        step["a"].addcmul_(own.follow, step["dispersion"])
        return step

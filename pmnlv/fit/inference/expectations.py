"""The expected log-likelihood of all counts, with as many quadrature nodes as each neuron needs."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pmnlv.fit.inference.groups import Groups
from pmnlv.fit.inference.tabulation import USUAL_ENTRIES, tabulated_terms, worth_trying
from pmnlv.model.arrays import empty_like
from pmnlv.model.com_poisson import ComPoissonLaw
from pmnlv.model.count_laws import CountLaw
from pmnlv.model.lockstep import pooled, read
from pmnlv.model.problem import Problem
from pmnlv.model.quadrature import Terms, expected_terms

# Nodes per unit of posterior variance, beyond the first two. The page "Inside the default fit"
# shows the error that this leaves.
_NODES_PER_VARIANCE, _MOST_NODES = 4, 24
# To choose the nodes we look at no fewer trials and counts than this, so at all of a small problem.
_TRIALS_SAMPLED, _COUNTS_SAMPLED = 16, 8000
# Picking out some neurons for a finer rule costs about as much as this many nodes of one count.
_COST_OF_SPLIT = 60_000
# Nodes are cheap in a table, so it gets one to spare for each of this many trials. A fit is then
# less likely to outgrow its rule.
_TRIALS_PER_SPARE_NODE, _MOST_SPARE_NODES = 250, 6


def working_dtype(problem: Problem, tol: float) -> torch.dtype:
    """The type for arrays as large as the counts, if sums must be good to `tol` nats per count.

    float32 is about twice as fast. Its rounding, which grows with the counts, mostly cancels in a
    sum, and sums are finished in float64.
    """
    typical = read(problem.y.norm(), torch.amax) / math.sqrt(problem.n_observed)
    enough = torch.finfo(torch.float32).eps * (4 + typical) / 16 <= tol
    return torch.float32 if enough else problem.y.dtype


def total(x: Tensor) -> Tensor:
    """The sum of x (K, N, T), in float64."""
    return x.sum(0).sum(dtype=torch.float64)


def posterior_std(variance: Tensor, dtype: torch.dtype) -> Tensor:
    """The root of `variance` in `dtype`, kept off zero.

    The curvature is a difference over it, which rounding would otherwise swamp.
    """
    return variance.clamp_min(torch.finfo(dtype).eps ** 0.6).sqrt().to(dtype)


def nodes_needed(law: CountLaw, drive: Tensor, variance: Tensor) -> np.ndarray:
    """Each neuron's Gauss-Hermite order, before rounding up, as (N,).

    A rule's error grows as a high power of the posterior `variance` (groups, N, T), over the
    squared distance in which the log-likelihood bends at the `drive` (K, N, T). So we average that
    ratio's cube.
    """
    stride = min(len(drive) // _TRIALS_SAMPLED, drive.numel() // _COUNTS_SAMPLED)
    roughness = law.roughness(drive[:: max(1, stride)])
    cubes = (roughness * variance.amax(0).to(drive)).pow(3).mean(0).mean(1)
    cubes = pooled(cubes, torch.amax)
    widths = np.nan_to_num(cubes.tolist(), nan=1) ** (1 / 3)
    return np.minimum(2 + _NODES_PER_VARIANCE * widths, _MOST_NODES)


@dataclass(frozen=True)
class Rule:
    """Gauss-Hermite rules: one `order` for most neurons, and a `finer` one for a few."""

    order: int
    finer: int = 0
    neurons: Tensor | None = None
    """Those that get the finer rule."""
    apart: tuple[Tensor, ...] = ()
    """The trials of each group, where there are several and they are worth a table of their own."""

    @classmethod
    def meeting(cls, needed: np.ndarray, like: Tensor, groups: Groups | None) -> "Rule":
        """The cheapest rule with each neuron's `needed` order, for counts `like` (K, N, T).

        In `groups` of trials that share their variances, the nodes may be needed only for a table.
        """
        trials, neurons, bins = like.shape
        orders = np.maximum(np.ceil(needed).astype(int), 3)
        apart = () if groups is None or len(groups) == 1 else groups.members
        sizes = [] if groups is None else [len(x) for x in apart] or [trials]
        tabulated = [n for n in sizes if worth_trying(like[:n], int(orders.min()))]
        rows = trials + sum(USUAL_ENTRIES - n for n in tabulated)
        if 2 * sum(tabulated) > trials:
            spare = trials * USUAL_ENTRIES // (rows * _TRIALS_PER_SPARE_NODE)
            orders = np.minimum(orders + min(spare, _MOST_SPARE_NODES), _MOST_NODES)
        else:
            apart, rows = (), trials
        most = int(orders.max())

        def cost(order: int) -> float:
            # The few are computed twice, and copied out and back at about the cost of one node.
            few = int(np.count_nonzero(orders > order))
            nodes = rows * (order * neurons + most * few) + trials * few
            return bins * nodes + _COST_OF_SPLIT * bool(few)

        order = min(set(orders.tolist()), key=cost)
        if order == most:
            return cls(order, apart=apart)
        few = like.new_tensor(np.flatnonzero(orders > order), dtype=torch.long)
        return cls(order, most, few, apart)

    def outgrown(self, needed: np.ndarray) -> bool:
        """Whether some neuron now needs clearly more nodes: a quarter more, and half a node."""
        orders = np.full(len(needed), self.order)
        if self.neurons is not None:
            orders[self.neurons.cpu().numpy()] = self.finer
        return bool((np.ceil(needed) > 1.25 * orders + 0.5).any())

    def _expected(
        self,
        law: CountLaw,
        terms_of: Callable[[Any], Terms],
        problem: Problem,
        drive: Tensor,
        std: Tensor,
    ) -> list[Tensor]:
        """`expected_terms` of `terms_of(law)`, with zeros where no count was observed."""

        def at_once(law: CountLaw, y: Tensor, x: Tensor, std: Tensor, order: int) -> list[Tensor]:
            table = tabulated_terms(law, terms_of, y, x, std, order)
            return table or list(expected_terms(terms_of(law), y, x, std, order))

        def part(law: CountLaw, y: Tensor, x: Tensor, std: Tensor, order: int) -> list[Tensor]:
            if not self.apart:
                return at_once(law, y, x, std, order)
            found = [empty_like(x) for _ in range(3)]
            for trials in self.apart:
                own = y.index_select(0, trials), x.index_select(0, trials), std[trials[:1]]
                for whole, theirs in zip(found, at_once(law, *own, order), strict=True):
                    whole.index_copy_(0, trials, theirs)
            return found

        found = part(law, problem.y, drive, std, self.order)
        if (few := self.neurons) is not None:
            y, drive, std = (x.index_select(1, few) for x in (problem.y, drive, std))
            finer = part(law.of_neurons(few), y, drive, std, self.finer)
            for whole, theirs in zip(found, finer, strict=True):
                whole.index_copy_(1, few, theirs)
        return [x if problem.observed is None else x.mul_(problem.observed) for x in found]

    def expected_terms(
        self, law: CountLaw, problem: Problem, drive: Tensor, std: Tensor
    ) -> list[Tensor]:
        """The expected `law.terms`, its slope and its curvature, each (K, N, T)."""
        return self._expected(law, lambda law: law.terms, problem, drive, std)

    def expected_dispersion_slopes(
        self, law: ComPoissonLaw, problem: Problem, drive: Tensor, std: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Derivatives in log nu of each trial's expected `law.terms` (K, N), and of each neuron's
        total curvature (N,)."""
        value, _, curvature = self._expected(
            law, lambda law: law.dispersion_terms, problem, drive, std
        )
        return value.sum(2), curvature.sum(0).sum(1)

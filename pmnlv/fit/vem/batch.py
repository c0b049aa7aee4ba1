"""Many small refits of one VEM, made in lockstep (`pmnlv.model.lockstep`)."""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from pmnlv.data import SpikeCounts
from pmnlv.data.labels import condition_index
from pmnlv.fit.base import Estimate, GainModel
from pmnlv.fit.vem.estimator import VEM
from pmnlv.fit.vem.objective import Objective
from pmnlv.model.kernels import FAMILIES, get_family
from pmnlv.model.links import get_link
from pmnlv.model.lockstep import together
from pmnlv.model.mean import Mean
from pmnlv.model.tuning_prior import TuningPrior

# A batch holds about this many numbers in each large array. A larger one would leave the
# processor's cache, and gain nothing.
_NUMBERS = 2**19
# vmap makes every call dearer, so a smaller batch than this is slower than its fits one by one.
# A larger one than the second number is hardly faster, and shares out badly among processes.
_FEWEST, _MOST = 4, 40


def _batch_size(fit: GainModel, data: SpikeCounts) -> int:
    """How many refits of `fit`, to data sets like this one, to make at once.

    Only the default VEM runs in lockstep, on complete counts and with the package's own families.
    """
    if type(fit) is not VEM or fit.posterior != "kronecker-sum" or np.isnan(data.counts).any():
        return 1
    given = [get_family(x) for x in (fit.neurons, fit.time) if x != "auto"]
    if any(type(family) not in FAMILIES.values() for family in given):
        return 1
    trials, neurons, bins = data.shape
    return min(_NUMBERS // (neurons * bins * max(trials, neurons, bins)), _MOST)


def _likeness(data: SpikeCounts) -> Hashable:
    """Equal for data sets that can share a batch: those of one shape, with the same conditions."""
    return data.shape, tuple(condition_index(data.conditions, len(data))[0].tolist())


def batches(fit: GainModel, datasets: Iterable[SpikeCounts]) -> list[list[int]]:
    """The places among `datasets` of each batch. Those that are in none must be refitted alone."""
    alike: dict[tuple[int, Hashable], list[int]] = defaultdict(list)
    for place, data in enumerate(datasets):
        alike[max(_batch_size(fit, data), 1), _likeness(data)].append(place)
    cut = (np.array_split(x, math.ceil(len(x) / size)) for (size, _), x in alike.items())
    return [places.tolist() for pieces in cut for places in pieces if len(places) >= _FEWEST]


def _in_lockstep(fit: VEM, datasets: list[SpikeCounts]) -> list[Estimate | None]:
    """Estimates from data sets of one `_likeness`, with None for any that did not converge."""
    leader, labelled = fit._for_refit(), [condition_index(x.conditions, len(x)) for x in datasets]
    leader._warm, leader.conditions_ = fit, labelled[0][0]
    problems = [leader._problem(x, index) for x, (_, index) in zip(datasets, labelled, strict=True)]
    objectives: list[Objective] = []

    def refit(y: Tensor, condition: Tensor) -> tuple[Tensor, ...]:
        problem = replace(problems[0], y=y, condition=condition)
        mean = Mean(problem, TuningPrior.estimate(problem, get_link(fit.link)))
        choices = {"neurons": leader.neurons, "time": leader.time}
        (point, trace, converged), _ = leader._select_and_maximise(mean, choices, lambda _: None)
        objectives.append(point.objective)
        f, (u, v, _) = point.objective.mean.tuning(point.solution.beta), point.solution.gain
        return f, u, v, trace, point.x, converged

    def estimate(f: Tensor, u: Tensor, v: Tensor, trace: Tensor, x: Tensor) -> Estimate:
        structure = objectives[0].describe(x)
        doubts = leader._structure_warnings(problems[0], structure)
        return Estimate(f, u, v, True, trace.tolist(), structure, doubts)

    with torch.inference_mode():
        stacked = (torch.stack([getattr(x, name) for x in problems]) for name in ("y", "condition"))
        try:
            rows = zip(*together(refit, *stacked), strict=True)
        except ValueError:
            # One data set that cannot be fitted stops them all. Alone, it spoils only its own fit.
            return [None] * len(datasets)
        return [estimate(*row) if converged else None for *row, converged in rows]


def _fitted(fit: VEM, data: SpikeCounts, estimate: Estimate | None) -> VEM:
    """The refit to `data`, from its `estimate` if it has one."""
    if estimate is None:
        return fit.refit(data, check=False)
    return fit._for_refit()._fit_by(lambda problem: estimate, data, check=False)


def refit_in_batches(fit: VEM, datasets: Sequence[SpikeCounts]) -> list[VEM]:
    """`fit.refit(data, check=False)` for each data set, each to within the fit's tolerance."""
    estimates: dict[int, Estimate | None] = {}
    for places in batches(fit, datasets):
        estimates.update(zip(places, _in_lockstep(fit, [datasets[i] for i in places]), strict=True))
    return [_fitted(fit, data, estimates.get(place)) for place, data in enumerate(datasets)]

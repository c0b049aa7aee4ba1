"""Many small refits of one VEM, made in lockstep (`pmnlv.model.lockstep`)."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from copy import copy
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from pmnlv.data import SpikeCounts
from pmnlv.data.labels import condition_index
from pmnlv.fit.base import Estimate, GainModel
from pmnlv.fit.vem.estimator import VEM
from pmnlv.fit.vem.maximise import Maximum
from pmnlv.model.kernels import FAMILIES, get_family
from pmnlv.model.links import get_link
from pmnlv.model.lockstep import together
from pmnlv.model.mean import Mean
from pmnlv.model.tuning_prior import TuningPrior

# A batch holds about this many numbers in each large array. A larger one would leave the
# processor's cache, and gain nothing.
_NUMBERS = 2**19
# vmap makes every call dearer, so a smaller batch than this is slower than its fits one by one.
_FEWEST = 4


def batch_size(fit: GainModel, data: SpikeCounts) -> int:
    """How many refits of `fit`, to data sets like this one, to make at once; 1 if they cannot be.

    Only the default VEM runs in lockstep, on complete counts and with the package's own families.
    """
    if type(fit) is not VEM or fit.posterior != "kronecker-sum" or np.isnan(data.counts).any():
        return 1
    given = [get_family(x) for x in (fit.neurons, fit.time) if x != "auto"]
    if any(type(family) not in FAMILIES.values() for family in given):
        return 1
    trials, neurons, bins = data.shape
    size = _NUMBERS // (neurons * bins * max(trials, neurons, bins))
    return size if size >= _FEWEST else 1


def likeness(data: SpikeCounts) -> Hashable:
    """Equal for data sets that can share a batch: those of one shape, with the same conditions."""
    return data.shape, tuple(condition_index(data.conditions, len(data))[0].tolist())


def _in_lockstep(fit: VEM, datasets: list[SpikeCounts]) -> list[VEM] | None:
    """Refits to data sets of one `likeness`, or None if they did not converge together."""
    blank = fit._for_refit()
    leader, labelled = copy(blank), [condition_index(x.conditions, len(x)) for x in datasets]
    leader._warm, leader.conditions_, leader.start = fit, labelled[0][0], "moments"
    problems = [leader._problem(x, index) for x, (_, index) in zip(datasets, labelled, strict=True)]
    found: list[Maximum] = []

    def refit(y: Tensor, condition: Tensor) -> tuple[Tensor, ...]:
        problem = replace(problems[0], y=y, condition=condition)
        mean = Mean(problem, TuningPrior.estimate(problem, get_link(fit.link)))
        choices = {"neurons": leader.neurons, "time": leader.time}
        found.append(leader._select_and_maximise(mean, choices, lambda value: None)[0])
        point, trace, _ = found[0]
        f, (u, v, _) = point.objective.mean.tuning(point.solution.beta), point.solution.gain
        return f, u, v, trace, point.x

    with torch.inference_mode():
        stacked = (torch.stack([getattr(x, name) for x in problems]) for name in ("y", "condition"))
        rows = zip(*together(refit, *stacked), strict=True)
        if not found[0].converged:
            return None
        estimates = []
        for f, u, v, trace, x in rows:
            structure = found[0].point.objective.describe(x)
            doubts = leader._structure_warnings(problems[0], structure)
            estimates.append(Estimate(f, u, v, True, trace.tolist(), structure, doubts))
    return [
        copy(blank)._fit_by(lambda problem, estimate=estimate: estimate, data, check=False)
        for data, estimate in zip(datasets, estimates, strict=True)
    ]


def refit_in_batches(fit: VEM, datasets: Sequence[SpikeCounts]) -> list[VEM]:
    """`fit.refit(data, check=False)` for each data set, to within the fit's tolerance."""
    alike: dict[Hashable, list[int]] = defaultdict(list)
    for place, data in enumerate(datasets):
        alike[likeness(data) if batch_size(fit, data) > 1 else place].append(place)
    done: dict[int, VEM] = {}
    for places in alike.values():
        members = [datasets[place] for place in places]
        refits = _in_lockstep(fit, members) if len(members) >= _FEWEST else None
        done.update(zip(places, refits or [fit.refit(x, check=False) for x in members]))
    return [done[place] for place in range(len(datasets))]

"""Refits to random halves of the trials, whose spread is a standard error (Eq. :eq:`half-sample`).

Drawing with replacement would not do: a repeated trial hides Poisson scatter, which the fit takes
for a smaller gain.
"""

import warnings
from collections.abc import Sequence
from copy import copy

import numpy as np
from sklearn.base import clone

from pmnlv.data import SpikeCounts
from pmnlv.data.labels import condition_index
from pmnlv.fit.base import GainModel
from pmnlv.fit.partition import Partition
from pmnlv.fit.vem import VEM
from pmnlv.fit.vem.batch import refit_in_batches
from pmnlv.fit.vem.engine import VariationalModel
from pmnlv.model.covariance import LowRank

# A standard error from fewer blocks than this would itself be too noisy to use.
_FEWEST_BLOCKS = 15
# Each added factor costs a fit, and past a few the intervals hardly change.
_MOST_SPARE_FACTORS = 4
# Refits to halves stop sooner than a fit, since what they leave undone is less than their noise.
_HALF_TOL = 1e-5
# Partition's last rounds are so slow that all of its refits stop sooner. At 1e-4 they would
# scatter about a tenth too little.
_PARTITION_TOL = 4e-5


def for_refits(fit: GainModel) -> GainModel:
    """A copy of the fit, with the settings for all of its refits."""
    other = copy(fit)
    if "progress" in fit.get_params():
        other.set_params(progress=False)
    if isinstance(fit, Partition) and fit.tol is None:
        other.set_params(tol=_PARTITION_TOL)
    return other


def for_halves(fit: GainModel) -> GainModel:
    """The fit, with a looser tolerance unless it was given one.

    Simulations keep the fit's own, because stopping early hides part of the bias.
    """
    # The tolerance of the paper's algorithm has another meaning.
    if isinstance(fit, VEM) and fit.tol is None and fit.posterior != "matrix-normal":
        return copy(fit).set_params(tol=_HALF_TOL)
    return fit


def refit_each(fit: GainModel, datasets: Sequence[SpikeCounts]) -> list[GainModel]:
    """A refit to each data set, from the fit's own values where the estimator can do that."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the fit has already raised its doubts once
        if isinstance(fit, VEM):
            return list(refit_in_batches(fit, datasets))
        if isinstance(fit, VariationalModel):
            return [fit.refit(data, check=False) for data in datasets]
        return [clone(fit).fit(data) for data in datasets]


def with_spare_rank(fit: GainModel, data: SpikeCounts) -> GainModel:
    """The fit, with room for the factors that its choice of rank may have left out.

    A rank chosen to predict well drops weak factors, and no refit of that rank can show the error
    that this makes. So each rank that the estimator chose is raised until the newest factor gains
    no more than noise would: one nat for each of its parameters, as in Akaike's criterion.
    """
    if not isinstance(fit, VariationalModel):
        return fit  # each of its refits chooses anew
    _, neurons, bins = data.shape
    chosen = [
        (axis, rows)
        for axis, rows in (("neurons", neurons), ("trial", neurons), ("time", bins))
        if getattr(fit, axis, None) in ("low-rank", "auto", LowRank())
        and fit.structure_.get(axis, {}).get("family") in ("low-rank", "diagonal")
    ]
    for axis, rows in chosen:
        # Beyond about half the rows, factors and private variances cannot be told apart.
        first = fit.structure_[axis].get("rank", 0)
        for rank in range(first, min(first + _MOST_SPARE_FACTORS, (rows - 1) // 2)):
            start = copy(fit)
            start.structure_ = fit.structure_ | {axis: {"family": "low-rank", "rank": rank + 1}}
            (fit,) = refit_each(start, [data])
            if fit.objective_[-1] - start.objective_[-1] < rows - rank:
                break
    return fit


def time_blocks(data: SpikeCounts) -> np.ndarray | None:
    """(trials,) each trial's block of consecutive trials, or None if trials have no onsets.

    K trials make sqrt(K) blocks, so that a longer recording has both more and longer ones.
    """
    trials = len(data)
    if data.onsets is None or trials <= _FEWEST_BLOCKS:
        return None
    place = np.argsort(np.argsort(data.onsets, kind="stable"))
    return place * max(round(trials**0.5), _FEWEST_BLOCKS) // trials


def draw_half(
    condition: np.ndarray, blocks: np.ndarray | None, rng: np.random.Generator
) -> np.ndarray:
    """The sorted trials of one half: whole `blocks`, or else a half of each condition.

    A condition's mean uses up one of its trials, so it is the others that are halved, and every
    condition keeps a trial. If no condition repeats, whole conditions are left out.
    """
    trials, sizes = len(condition), np.bincount(condition)
    if sizes.max() == 1:
        condition, sizes = 0 * condition, np.array([trials])
        share, keep = 0.5, (sizes + rng.integers(2)) // 2
    else:
        share = (trials + len(sizes)) / (2 * trials)
        keep = 1 + (sizes - 1 + rng.integers(2, size=len(sizes))) // 2
    priority = rng.random(trials)
    if blocks is not None:
        n_blocks = blocks.max() + 1
        # Rounding at random gives the right share on average.
        chosen = (rng.permutation(n_blocks) < int(share * n_blocks + rng.random()))[blocks]
        keep = np.maximum(np.bincount(condition, chosen), 1)
        priority = (priority + ~chosen) / 2
    order = np.argsort(condition + priority)
    place = np.arange(trials) - (np.cumsum(sizes) - sizes)[condition[order]]
    return np.sort(order[place < keep[condition[order]]])


def on_all_conditions(
    refits: list[GainModel], halves: list[np.ndarray], fit: GainModel, data: SpikeCounts
) -> None:
    """Give the `refits` to `halves` every condition's tuning, with the spread of exact halves.

    The mean of m of n trials strays from the mean of all with variance sigma^2 (1/m - 1/n), and a
    standard error needs sigma^2 / n. A condition that no half divides has no spread, and gets NaN.
    """
    labels, condition = condition_index(data.conditions, len(data))
    sizes = np.bincount(condition)
    kept = np.array([np.bincount(condition[half], minlength=len(labels)) for half in halves])
    ratio = (sizes / np.maximum(kept, 1) - 1).mean(0)
    stretch = np.where(ratio > 0, ratio, np.nan)[:, None, None] ** -0.5
    for refit, repeats in zip(refits, kept, strict=True):
        tuning = np.full_like(fit.tuning_, np.nan)
        tuning[repeats > 0] = refit.tuning_
        refit.tuning_, refit.conditions_ = fit.tuning_ + stretch * (tuning - fit.tuning_), labels

"""Intervals for anything that a fit gives (Eq. :eq:`interval`).

Refits to halves of the trials measure an estimate's noise (`pmnlv.analysis.resampling`), and
refits to simulated counts measure its bias (`pmnlv.analysis.bias`).
"""

import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtrit
from sklearn.utils.validation import check_is_fitted

from pmnlv.analysis import resampling, statistics
from pmnlv.analysis.bias import Rehearsal, rehearse
from pmnlv.analysis.statistics import STATISTICS, Statistic
from pmnlv.analysis.sweep import sweep
from pmnlv.data import SpikeCounts
from pmnlv.data.labels import condition_index
from pmnlv.fit.base import GainModel
from pmnlv.fit.vem.batch import batches
from pmnlv.inputs import as_spike_counts

# With this many simulations, the noise in the measured bias is under a third of a standard error.
_SIMULATIONS = 16
# The stand-in is not the truth, so neither is its bias. Over simulated recordings the measured
# bias scattered about the real one by about this share of its size.
_BIAS_ERROR = 0.25
# How far the halves' variance is raised toward a larger one from simulations. Going all the way
# would widen an interval whenever a few simulations happened to scatter.
_TRUST = 0.75
# Single refits go out a few at a time, in enough tasks to share among processes and show progress.
_TASKS = 20


class Interval(NamedTuple):
    """The fit's own estimate, and the ends of its interval; all of the statistic's shape."""

    estimate: np.ndarray
    low: np.ndarray
    high: np.ndarray


def _mean_and_variance(values: Iterable[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """By Welford's updates, since all the draws of a large matrix may not fit in memory."""
    count, mean, squares = 0, np.zeros(()), np.zeros(())
    for count, value in enumerate(values, 1):
        change = value - mean
        mean = mean + change / count
        squares = squares + change * (value - mean)
    return mean, squares / (count - 1)


@dataclass(frozen=True)
class Bootstrap:
    """A fit and its refits, from `bootstrap`.

    Attributes
    ----------
    fit : estimator
    refits : list of estimators
        Fits to random halves of the trials.
    rehearsals : list of (truth, fit)
        Fits to simulated counts, each with the model that made them. Without any, the halves'
        mean shift stands in for the bias, which misses any bias that more trials would not cure.
    reference : estimator or None
        What the refits scatter about, if not `fit`: the fit with its chosen ranks raised.
    counts : SpikeCounts or None
        All the trials.
    """

    fit: GainModel
    refits: list[GainModel]
    rehearsals: Sequence[Rehearsal] = field(default=(), repr=False)
    reference: GainModel | None = field(default=None, repr=False)
    counts: SpikeCounts | None = field(default=None, repr=False)

    def interval(
        self,
        statistic: str | Callable[[GainModel], Any],
        level: float = 0.95,
        *,
        scale: str = "bin",
    ) -> Interval:
        """An interval for each entry of a statistic, longer on the side away from its bias.

        Parameters
        ----------
        statistic : str or callable
            Any function of a fit, or one of these names, for N neurons, T bins and C conditions.

            - "correlation" (N, N) in U, its "mean_abs_correlation" over pairs, and "variance"
              (N,), which is U[n,n] mean(diag V).
            - Those three with ``between_`` or ``within_`` in front, for the two
              `gain_covariance` matrices, as in "between_correlation".
            - "time_covariance" (T, T), and the time kernel's "length", "period" or "nugget".
            - "tuning" (C, N, T), which is NaN for a condition of one trial.
            - "within_time_covariance" (T, T), of the deviations from a trial's mean. For
              `Partition` use this, since its V is known only up to a constant.
            - For `Partition`: "dispersion" (N,); "weights" (covariates, N), in the order of
              ``weights_``; and "variance_table", which gives three such tables.
        level : float
            The coverage to aim for.
        scale : "bin" or "trial"
            For "variance_table", as in `Partition.variance_table`.
        """
        if not 0 < level < 1:
            raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
        if callable(statistic):
            return self._interval(Statistic(statistic), level)
        if statistic == "variance_table":
            return self._table_interval(level, scale)
        if statistic not in STATISTICS:
            names = [*STATISTICS, "variance_table"]
            raise ValueError(f"statistic must be a function or one of {names}, not {statistic!r}.")
        return self._interval(STATISTICS[statistic], level)

    def _table_interval(self, level: float, scale: str) -> Interval:
        if self.counts is None:
            raise ValueError("A variance table needs the trials: give Bootstrap `counts=`.")
        measure = partial(statistics.variance_table, self.fit, self.counts, scale)
        shares = Statistic(measure, statistics.share_to_angle, statistics.angle_to_share)
        like = measure(self.fit)
        parts = self._interval(shares, level)
        return Interval(*(pd.DataFrame(part, like.index, like.columns) for part in parts))

    def _interval(self, statistic: Statistic, level: float) -> Interval:
        def value(fit: GainModel) -> np.ndarray:
            return statistic.forward(np.asarray(statistic.measure(fit), dtype=float))

        estimate = np.asarray(statistic.measure(self.fit), dtype=float)
        centre = value(self.fit if self.reference is None else self.reference)
        bias, variance = _mean_and_variance(value(refit) - centre for refit in self.refits)
        freedom, bias_noise = len(self.refits) - 1, variance / len(self.refits)
        if self.rehearsals:
            errors = (value(fit) - value(truth) for truth, fit in self.rehearsals)
            bias, simulated = _mean_and_variance(errors)
            # Halves are shrunk harder than the whole, so they can vary too little. Simulations
            # know nothing of a wrong model, so they may raise the variance but not lower it.
            variance = np.maximum(variance, variance + _TRUST * (simulated - variance))
            freedom += len(self.rehearsals) - 1
            bias_noise = simulated / len(self.rehearsals)
        if self.counts is not None and (blocks := resampling.time_blocks(self.counts)) is not None:
            freedom = min(freedom, int(blocks.max()))
        # Part of a measured bias is only the noise of a finite number of refits.
        bias = np.sign(bias) * np.sqrt(np.maximum(bias**2 - bias_noise, 0))
        t = stdtrit(freedom, (1 + level) / 2)
        plain, wider = t * np.sqrt(variance), t * np.sqrt(variance + (_BIAS_ERROR * bias) ** 2)
        # The bias is known only through the model, so it may lengthen an interval but not cut it.
        low = statistic.back(np.minimum(centre - plain, centre - bias - wider))
        high = statistic.back(np.maximum(centre + plain, centre - bias + wider))
        low, high = np.minimum(low, estimate), np.maximum(high, estimate)
        return Interval(estimate, np.asarray(low), np.asarray(high))


def _work(
    fit: GainModel, data: SpikeCounts, halves: list[np.ndarray], seed: int, batch: list[int] | None
) -> list[dict[str, Any]]:
    """A row for each refit in a `batch` of the halves, or for None a row for each rehearsal."""
    if batch is None:
        rehearsals = rehearse(fit, data, min(len(halves), _SIMULATIONS), seed)
        return [{"draw": -1, "fit": each.fit, "truth": each.truth} for each in rehearsals]
    refits = resampling.refit_each(
        resampling.for_halves(fit), [data[halves[draw]] for draw in batch]
    )
    return [{"draw": draw, "fit": refit} for draw, refit in zip(batch, refits, strict=True)]


def _tasks(fit: GainModel, data: SpikeCounts, halves: list[np.ndarray]) -> list[list[int]]:
    """The draws that each task refits: first the batches that run in lockstep, then the rest."""
    together = batches(fit, (data[half] for half in halves))
    rest = sorted(set(range(len(halves))).difference(*together))
    size = max(len(halves) // _TASKS, 1)
    return together + [rest[first : first + size] for first in range(0, len(rest), size)]


def bootstrap(
    fit: GainModel,
    counts: Any,
    conditions: Any = None,
    *,
    draws: int = 200,
    seed: int = 0,
    n_jobs: int = 1,
    scheduler: Any = None,
    progress: bool = False,
) -> Bootstrap:
    """Refit to random halves of the trials, for intervals on anything that the fit gives.

    Trials that have `onsets` are drawn in blocks of time, so that neighbours may depend on each
    other; without onsets, trials are taken to be independent. The refits of VEM and Partition
    start from the fit and keep its families; any other estimator is run afresh.

    Parameters
    ----------
    fit : VEM, Partition or KTM
        Fitted to these same `counts` and `conditions`.
    draws : int
        Refits to halves. Twenty already cover well; more give narrower, steadier ends. Up to 16
        further refits, to simulated counts, measure the bias.
    seed : int
    n_jobs, scheduler, progress
        As for `pmnlv.analysis.sweep.sweep`.

    Examples
    --------
    >>> from pmnlv import VEM, simulate
    >>> counts = simulate(n_neurons=6, n_bins=4).counts
    >>> estimate, low, high = bootstrap(VEM().fit(counts), counts, draws=10).interval("variance")
    >>> bool((low < high).all()), estimate.shape
    (True, (6,))
    """
    check_is_fitted(fit, "tuning_")
    data = as_spike_counts(counts, conditions)
    if not isinstance(draws, Integral) or draws < 2:
        raise ValueError(f"draws must be a whole number from 2, not {draws!r}.")
    labels, condition = condition_index(data.conditions, len(data))
    if data.shape[1:] != fit.tuning_.shape[1:] or labels.tolist() != fit.conditions_.tolist():
        raise ValueError("Pass the counts and the conditions that the fit was made from.")
    if len(data) < 4:
        raise ValueError(f"A bootstrap needs at least 4 trials, not {len(data)}.")

    reference = resampling.with_spare_rank(resampling.for_refits(fit), data)
    blocks = resampling.time_blocks(data)
    generators = (np.random.default_rng([seed, draw]) for draw in range(draws))
    halves = [resampling.draw_half(condition, blocks, rng) for rng in generators]
    table = sweep(
        partial(_work, reference, data, halves, seed),
        [{"batch": batch} for batch in (None, *_tasks(reference, data, halves))],
        n_jobs=n_jobs,
        scheduler=scheduler,
        progress=progress,
    )
    rows = table[table["error"].isna()].to_dict("records")
    done = {int(row["draw"]): row["fit"] for row in rows if row["draw"] >= 0}
    done = dict(sorted(done.items()))
    if len(done) < 2:
        raise ValueError(f"The refits failed: {table['error'].dropna().iloc[0]}")
    refits = list(done.values())
    resampling.on_all_conditions(refits, [halves[draw] for draw in done], reference, data)
    if stopped := sum(not refit.converged_ for refit in refits):
        message = f"{stopped} of {len(refits)} refits did not converge; raise the fit's max_iter."
        warnings.warn(message, stacklevel=2)
    rehearsals = [Rehearsal(row["truth"], row["fit"]) for row in rows if row["draw"] < 0]
    return Bootstrap(fit, refits, rehearsals, reference, data)

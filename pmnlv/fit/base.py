"""The contract that every estimator keeps."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from numbers import Integral
from os import PathLike
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from pmnlv.data import SpikeCounts
from pmnlv.data.labels import as_labels, condition_index
from pmnlv.data.memory import check_fit_size
from pmnlv.fit.devices import get_device
from pmnlv.fit.diagnostics import diagnostics
from pmnlv.fit.inference.marginal import log_marginal
from pmnlv.fit.inference.new_trials import Model, expected_counts, infer
from pmnlv.fit.matching import matching_counts, tuning_rows
from pmnlv.fit.moment_check import MisfitWarning, check_warning, moment_check
from pmnlv.fit.saved import save
from pmnlv.fit.summary import summarise
from pmnlv.inputs import as_spike_counts
from pmnlv.model.count_laws import CountLaw, PoissonLaw
from pmnlv.model.gain import GainCovariance
from pmnlv.model.links import get_link
from pmnlv.model.problem import Problem
from pmnlv.model.quadrature import expectation

_DTYPES = {"float64": torch.float64, "float32": torch.float32}


@dataclass
class Estimate:
    """What an algorithm returns. U and V may split the scale in any way."""

    tuning: Tensor
    """f: (conditions, neurons, bins), or (conditions, neurons, 1)."""
    neuron_covariance: Tensor
    time_covariance: Tensor
    converged: bool = True
    objective: list[float] = field(default_factory=list)
    """The maximised objective after each round."""
    structure: dict[str, Any] = field(default_factory=dict)
    """Plain values; "neurons" and "time" each hold what `Family.describe` gives."""
    warnings: list[str] = field(default_factory=list)
    attributes: dict[str, Any] = field(default_factory=dict)
    """Any further fitted attributes, by name."""


class Score(NamedTuple):
    """A held-out log-likelihood and its Monte Carlo standard error, in nats per count."""

    value: float
    error: float
    trials: np.ndarray
    """Each trial's whole log-likelihood, in nats."""


class GainModel(BaseEstimator, ABC):
    """An estimator of counts ~ Poisson(g(f + Z)), with Z ~ MN(0, U, V) (Eq. :eq:`model`).

    Attributes
    ----------
    neuron_covariance_ : array (neurons, neurons)
        U, with trace N.
    time_covariance_ : array (bins, bins)
        V, which carries the gain's scale.
    tuning_ : array (conditions, neurons, bins)
        f, before the link, in the order of `conditions_`.
    conditions_ : array (conditions,)
        The sorted labels; [0] when there were none.
    units_, areas_, bin_width_
        As in the fitted `SpikeCounts`.
    converged_ : bool
    objective_ : array (rounds,)
        The trace of the objective, in nats.
    structure_ : dict
        The covariance family of "neurons" and of "time", with its parameters.
    seed_ : int
        The seed that was used.
    check_ : dict
        The mean count, Fano factors and noise correlations of the "data" and of a sample from the
        "model", and the names of those that it "missed". `summary` shows them.
    warnings_ : list of str
        Every warning that the fit raised.
    """

    # An estimator that does not offer one of these settings gets this value.
    tuning: str = "psth"
    link: str = "softplus-squared"
    device: str = "cpu"
    dtype: str = "float64"
    seed: int | None = 0
    warnings_: list[str]
    # The memory that a fit needs, as a multiple of VEM's.
    _memory_factor = 1

    @abstractmethod
    def _fit(self, problem: Problem) -> Estimate:
        """Run the algorithm. `seed_`, `units_` and `conditions_` are already set."""

    def _problem(self, data: SpikeCounts, condition: np.ndarray) -> Problem:
        if self.tuning not in ("psth", "constant"):
            raise ValueError(f"tuning must be 'psth' or 'constant', not {self.tuning!r}.")
        if self.dtype not in _DTYPES:
            raise ValueError(f"dtype must be one of {list(_DTYPES)}, not {self.dtype!r}.")
        if np.isnan(data.counts).all():
            raise ValueError("Every count is NaN (not observed), so there is nothing to use.")
        problem = Problem.from_arrays(
            data.counts,
            condition,
            constant=self.tuning == "constant",
            positions=data.positions,
            dtype=_DTYPES[self.dtype],
            device=get_device(self.device),
        )
        return replace(problem, onsets=data.onsets, covariates=data.covariates)

    def fit(self, counts: Any, conditions: Any = None) -> Self:
        """Estimate f, U and V.

        Parameters
        ----------
        counts : array (trials, neurons, bins) or SpikeCounts
            Spike counts; NaN means not observed.
        conditions : array (trials,), optional
            A label for each trial. Trials with one label share their tuning.
        """
        return self._fit_by(self._fit, as_spike_counts(counts, conditions), check=True)

    def _fit_by(
        self, algorithm: Callable[[Problem], Estimate], data: SpikeCounts, check: bool
    ) -> Self:
        """`fit`, with the estimate from `algorithm`, and with or without the moment `check`."""
        get_link(self.link)
        if self.seed is not None and (not isinstance(self.seed, Integral) or self.seed < 0):
            raise ValueError(f"seed must be None or a whole number from 0, not {self.seed!r}.")
        check_fit_size(data.shape, (4 if self.dtype == "float32" else 8) * self._memory_factor)
        unique, index = condition_index(data.conditions, len(data))
        problem = self._problem(data, index)

        # A fit that fails must not leave new labels on an earlier fit's numbers.
        earlier = dict(vars(self))
        self.conditions_, self.units_, self.areas_ = unique, data.units, data.areas
        self.bin_width_ = data.bin_width
        drawn = np.random.default_rng().integers(2**31)
        self.seed_ = int(drawn if self.seed is None else self.seed)
        try:
            self._keep(algorithm(problem), problem)
            self.warnings_[:0] = diagnostics(problem, data.units)
            del problem  # the check draws a sample as large as the counts
            if check:
                self.check_ = moment_check(self, data)
        except BaseException:
            self.__dict__ = earlier
            raise
        found = self._warnings(check)
        self.warnings_ = [message for message, _ in found]
        for message, category in found:
            warnings.warn(message, category, stacklevel=3)
        return self

    def _warnings(self, checked: bool) -> list[tuple[str, type[Warning]]]:
        """`warnings_` so far, then any misfit and any failure to converge; each with its class."""
        found: list[tuple[str, type[Warning]]] = [(x, UserWarning) for x in self.warnings_]
        if checked and (misfit := check_warning(self, self.check_)):
            found.append((misfit, MisfitWarning))
        if not self.converged_:
            message = f"{type(self).__name__} stopped before it converged"
            if len(self.objective_) > 1:
                change = self.objective_[-1] - self.objective_[-2]
                message += f": its last round changed the objective by {change:.3g} nats"
            message += ". Raise max_iter, or fit a simpler structure."
            found.append((message, ConvergenceWarning))
        return found

    def _keep(self, estimate: Estimate, problem: Problem) -> None:
        """Set the fitted attributes. U / c and c V are the same model, so U is given trace N."""
        f, u, v = (
            x.detach().cpu().double().numpy()
            for x in (estimate.tuning, estimate.neuron_covariance, estimate.time_covariance)
        )
        scale = np.trace(u) / len(u)
        self.tuning_ = np.broadcast_to(f, (problem.n_conditions, *problem.y.shape[1:])).copy()
        self.neuron_covariance_ = (u + u.T) / (2 * scale)
        self.time_covariance_ = (v + v.T) * (scale / 2)
        self.converged_ = bool(estimate.converged)
        self.objective_ = np.asarray(estimate.objective, dtype=float)
        self.structure_ = estimate.structure
        self.warnings_ = list(estimate.warnings)
        for name, value in estimate.attributes.items():
            setattr(self, name, value)

    # The model's three parts. Partition has more in each.

    def _mean(self, rows: np.ndarray, trials: SpikeCounts | None) -> np.ndarray:
        """The drive without the gain, for `trials` in these `rows` of `tuning_`."""
        return self.tuning_ if len(self.tuning_) == 1 else self.tuning_[rows]

    def _gain(self, device: torch.device | str = "cpu") -> GainCovariance:
        factors = self.neuron_covariance_, self.time_covariance_
        return GainCovariance(*(torch.tensor(x, device=device) for x in factors))

    def _law(self, like: Tensor) -> CountLaw:
        return PoissonLaw(get_link(self.link))

    def _held_out(self, counts: Any, conditions: Any) -> tuple[Problem, Model]:
        """New trials as a problem, and the fitted model on them."""
        data = matching_counts(self, counts, conditions)
        rows = tuning_rows(self, data.conditions, len(data))
        problem = self._problem(data, rows)
        mean = problem.y.new_tensor(self._mean(rows, data))
        return problem, Model(mean, self._gain(mean.device), self._law(mean))

    def score(self, counts: Any, conditions: Any = None) -> float:
        """Marginal log-likelihood of whole trials (Eq. :eq:`marginal`), in nats per count.

        The gains are integrated out, never fitted to these counts, and log y! is included.
        `score_with_error` gives the Monte Carlo error as well.
        """
        return self.score_with_error(counts, conditions).value

    def score_with_error(
        self, counts: Any, conditions: Any = None, *, effort: float = 1.0, seed: int | None = None
    ) -> Score:
        """`score`, with its Monte Carlo standard error.

        `effort` multiplies the length of the run, and `seed` replaces the fit's own.
        """
        if not 0 < effort < np.inf:
            raise ValueError(f"effort must be a positive number, not {effort!r}.")
        problem, model = self._held_out(counts, conditions)
        generator = torch.Generator(problem.y.device)
        generator.manual_seed(self.seed_ if seed is None else seed)
        with torch.inference_mode():
            trials, error = log_marginal(problem, model, generator, effort)
        observed = problem.n_observed
        return Score(float(trials.sum()) / observed, error / observed, trials.numpy())

    def transform(self, counts: Any, conditions: Any = None) -> np.ndarray:
        """Each trial's posterior mean gain, as (trials, neurons, bins)."""
        return infer(*self._held_out(counts, conditions))[1].gains.cpu().double().numpy()

    def predict(self, counts: Any, conditions: Any = None) -> np.ndarray:
        """The expected count of every entry, given those of its trial that are not NaN.

        Set a neuron or an area to NaN to predict it from the others. The expectation is over the
        gain's posterior, taken as Gaussian. For an observed entry it is that trial's rate,
        denoised.

        Returns
        -------
        array (trials, neurons, bins), in spikes per bin
        """
        return expected_counts(*self._held_out(counts, conditions)).cpu().double().numpy()

    def gain_covariance(self, scale: str) -> np.ndarray:
        """The gain's covariance between neurons, before the link, as (neurons, neurons).

        Parameters
        ----------
        scale : "between" or "within"
            "between" trials is the covariance of a trial's mean gain, S + mean(V) U, where only
            `Partition` has an S. "within" a trial is that of the deviations from that mean,
            (mean(diag V) - mean(V)) U, which is zero with one bin.
        """
        check_is_fitted(self, "tuning_")
        return self._gain().at_scale(scale).numpy()

    def mean_counts(self) -> np.ndarray:
        """The expected spikes per bin, E g(f + gain), as (conditions, neurons, bins).

        `Partition` holds its covariates and drift at their means.
        """
        check_is_fitted(self, "tuning_")
        std = self._gain().variance().sqrt()
        f = torch.tensor(self.tuning_, device="cpu")
        return expectation(get_link(self.link).rate, f, std).numpy()

    def sample(
        self,
        n_trials: int = 1,
        conditions: Any = None,
        *,
        like: Any = None,
        seed: int | None = None,
    ) -> SpikeCounts:
        """Simulate the fitted model.

        Parameters
        ----------
        n_trials : int
            Trials of every condition, if neither `conditions` nor `like` is given.
        conditions : array (trials,), optional
            Draw one trial for each label.
        like : SpikeCounts or array, optional
            Draw trials with the conditions, onsets, covariates and gaps of these. Without it,
            `Partition` holds its covariates and drift at their means.
        seed : int, optional
            Replaces the fit's own.
        """
        check_is_fitted(self, "tuning_")
        if not isinstance(n_trials, Integral) or n_trials < 1:
            raise ValueError("n_trials must be 1 or more; pass labels as `conditions=`.")
        if like is not None:
            if n_trials != 1:
                raise ValueError("`like` sets the number of trials; leave n_trials out.")
            like = matching_counts(self, like, conditions)
            labels, size = like.conditions, len(like)
        else:
            labels = (
                np.repeat(self.conditions_, n_trials)
                if conditions is None
                else as_labels(conditions)
            )
            size = len(labels)
        mean = torch.tensor(self._mean(tuning_rows(self, labels, size), like), device="cpu")
        rng = np.random.default_rng(self.seed_ if seed is None else seed)
        generator = torch.Generator("cpu").manual_seed(int(rng.integers(2**63)))
        counts = self._law(mean).sample(self._gain().sample(size, generator).add_(mean), rng)
        if like is None:
            return SpikeCounts(
                counts, labels, bin_width=self.bin_width_, units=self.units_, areas=self.areas_
            )
        gaps = np.isnan(like.counts)
        return like.replace(
            counts=np.where(gaps, np.nan, counts) if gaps.any() else counts, notes=()
        )

    def _summary_rows(self) -> dict[str, str]:
        """Any rows that `summary` should add to those that every fit has."""
        return {}

    def summary(self) -> str:
        """The fit in a few lines of text, with its check against the data and its warnings."""
        check_is_fitted(self, "tuning_")
        return summarise(self, self._summary_rows())

    def save(self, path: str | PathLike[str]) -> None:
        """Write the fit to one `.npz` file, which `pmnlv.load` reads."""
        save(self, path)

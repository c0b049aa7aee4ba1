"""The Partition estimator."""

from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from pmnlv.data import SpikeCounts
from pmnlv.fit.base import Estimate
from pmnlv.fit.matching import matching_counts, tuning_rows
from pmnlv.fit.partition.attributes import covariance_attributes, level_correction, mean_attributes
from pmnlv.fit.partition.covariates import (
    Covariates,
    condition_means,
    covariate_effect,
    covariate_regression,
)
from pmnlv.fit.partition.drift import drift_regression
from pmnlv.fit.partition.variance import PARTS, Sources, variance_shares
from pmnlv.fit.summary import partition_rows
from pmnlv.fit.vem.engine import Start, VariationalModel
from pmnlv.fit.vem.objective import Evaluation, Objective
from pmnlv.fit.vem.ranks import choose_rank, choose_two_ranks
from pmnlv.fit.vem.start import dispersion_start, drive_residuals
from pmnlv.model.com_poisson import ComPoissonLaw
from pmnlv.model.count_laws import CountLaw
from pmnlv.model.covariance import Diagonal, Family, LowRank
from pmnlv.model.gain import FACTORS, GainCovariance
from pmnlv.model.kernels import get_family
from pmnlv.model.links import Link, get_link
from pmnlv.model.mean import Mean, Regression
from pmnlv.model.problem import Problem
from pmnlv.model.tuning_prior import TuningPrior

# Nats that a shared factor must gain for each of its parameters. The strongest factor of pure
# noise gains about 1, so this leaves a margin, and asks less than the BIC does of a weak factor.
_PENALTY = 1.5
# Private variances and dispersions trade against each other along ridges that hardly change a
# prediction, so the fit stops a little sooner than VEM's. Much sooner, and starts would disagree.
_TOL = 2e-6
# With one bin the counts cannot tell a private variance from a dispersion. Rounds beyond this
# tolerance only drift along that ridge, by less than two starts differ.
_ONE_BIN_TOL = 1e-5


def _regressions(
    problem: Problem, link: Link, prior: TuningPrior, drift: bool
) -> tuple[Covariates, Regression | None]:
    """The regression on the covariates and, if `drift` is wanted and found, that on time."""
    onsets = problem.onsets if drift else None
    if onsets is None and not problem.covariates:
        return Covariates({}, {}, None, []), None
    residuals = drive_residuals(problem, link, prior.rates)
    covariates = covariate_regression(problem, residuals)
    if onsets is None:
        return covariates, None
    by_trial = residuals.mean(2)
    present = by_trial != 0 if problem.observed is None else problem.observed.any(2)
    if covariates.regression is not None:
        # A slow covariate comes first, so that its effect is not taken for drift.
        x = covariates.regression.design.mean(2)
        by_trial = (by_trial - x @ (torch.linalg.pinv(x) @ by_trial)) * present
    return covariates, drift_regression(onsets, by_trial, present)


class Partition(VariationalModel):
    """The paper's model, extended to describe real recordings. It is ours, not the paper's.

    The count of neuron n in bin t of trial k has mean g(x) and dispersion nu[n], where::

        x = f[c(k), n, t] + sum_j w[j, n] covariate_j[k, t] + drift[n](onset_k)
            + s[k, n] + Z[k, n, t]

    with s_k ~ N(0, S) and Z_k ~ MN(0, U, V). A part that the counts do not need shrinks away.

    Parameters
    ----------
    neurons, time : str or family
        The structure of U and of V, as for `VEM`. "low-rank" chooses the rank, which may be 0.
    trial : str, family or None
        The structure of S; None leaves out the gain of the whole trial. With one bin, s and Z
        cannot be told apart, so U holds the whole gain and S is zero.
    noise : "com-poisson" or "poisson"
        Conway-Maxwell-Poisson counts have a dispersion for each neuron, from 1/8 to 10.
    link : "softplus", "softplus-squared" or "exp"
    drift : bool
        Look for slow changes over the recording. It needs the counts' `onsets`.
    tuning, start, max_iter, tol, device, dtype, seed, progress
        As for `VEM`. The default `tol` is 2e-6, or 1e-5 with dispersions and one bin a trial.

    Attributes
    ----------
    trial_covariance_ : array (neurons, neurons)
        S. Adding c to every entry of V and taking c U from S changes nothing, so read
        `gain_covariance` rather than S or V.
    dispersion_ : array (neurons,)
        nu: 1 is Poisson, and above 1 is more regular.
    weights_ : dict of arrays (neurons,)
        For each of the counts' `covariates`, the change in x per unit of it.
    covariate_means_ : dict of floats
        The mean of each covariate in use. `tuning_` is f at these means.
    drift_ : array (onsets, neurons)
        The drift at each of the sorted, distinct `onsets_`. Both are empty where there is none.
    private_variances_ : array (2, neurons)
        The part of the diagonal of U, and of S, that a neuron shares with no other. In a dense
        factor or a kernel, that is the part which the other neurons' gains cannot predict.

    Notes
    -----
    The other attributes are those of `GainModel`. A gap in a covariate is filled with the
    covariate's mean. A covariate that is constant, or that the conditions determine, gets weight 0
    and a warning. Unless the trial term and the dispersion are both off, each neuron's level is
    set last so that its expected count on the fitted trials is close to its mean count.

    Where conditions come in blocks of time, drift from one block to the next cannot be told from
    tuning, and counts as tuning.

    Examples
    --------
    >>> from pmnlv import simulate
    >>> counts = simulate(n_neurons=8, n_bins=6, link="softplus", dispersion=2).counts
    >>> fit = Partition().fit(counts)
    >>> round(float(np.median(fit.dispersion_))), fit.variance_table(counts).shape
    (2, (8, 6))
    """

    _factors = FACTORS
    trial_covariance_: np.ndarray
    dispersion_: np.ndarray
    weights_: dict[str, np.ndarray]
    covariate_means_: dict[str, float]
    onsets_: np.ndarray
    drift_: np.ndarray
    private_variances_: np.ndarray

    def __init__(
        self,
        neurons: str | Family = "low-rank",
        time: str | Family = "dense",
        trial: str | Family | None = "low-rank",
        noise: str = "com-poisson",
        link: str = "softplus",
        drift: bool = True,
        *,
        tuning: str = "psth",
        start: str = "moments",
        max_iter: int | None = None,
        tol: float | None = None,
        device: str = "cpu",
        dtype: str = "float64",
        seed: int | None = 0,
        progress: bool = True,
    ) -> None:
        self.neurons = neurons
        self.time = time
        self.trial = trial
        self.noise = noise
        self.link = link
        self.drift = drift
        self.tuning = tuning
        self.start = start
        self.max_iter = max_iter
        self.tol = tol
        self.device = device
        self.dtype = dtype
        self.seed = seed
        self.progress = progress

    def _check_settings(self) -> None:
        super()._check_settings()
        if self.noise not in ("com-poisson", "poisson"):
            raise ValueError(f"noise must be 'com-poisson' or 'poisson', not {self.noise!r}.")
        if not isinstance(self.drift, bool | np.bool_):
            raise ValueError(f"drift must be True or False, not {self.drift!r}.")
        if self.trial not in (None, "auto"):
            get_family(self.trial)  # with one bin nothing else would look at it

    def _fit(self, problem: Problem) -> Estimate:
        self._check_settings()
        choices = {"neurons": self.neurons, "time": self.time}
        if self.trial is not None and problem.y.shape[2] > 1:
            choices["trial"] = self.trial
        with torch.inference_mode():
            link = get_link(self.link)
            prior = TuningPrior.estimate(problem, link)
            covariates, drift = _regressions(problem, link, prior, self.drift)
            regressions = tuple(x for x in (covariates.regression, drift) if x is not None)
            result, structure = self._maximise(Mean(problem, prior, regressions), choices)
            estimate = self._estimate(result, structure)
            if "trial" in choices or self.noise != "poisson":
                estimate.tuning = estimate.tuning + level_correction(result.point)
            estimate.warnings += covariates.warnings
            estimate.structure["drift"] = self._drift_status(problem, drift is not None)
            estimate.attributes = covariance_attributes(result.point)
            estimate.attributes |= mean_attributes(result.point, covariates, drift is not None)
        return estimate

    def _drift_status(self, problem: Problem, found: bool) -> str:
        if not self.drift:
            return "switched off"
        if problem.onsets is None:
            return "not fitted: the counts have no onsets"
        return "found" if found else "none found"

    def _with_ranks(self, pilot: Evaluation, names: list[str]) -> Objective:
        if names != ["time"] and "trial" in pilot.objective.factors:
            ranks, guess = choose_two_ranks(pilot, _PENALTY)
        else:
            ranks, guess = {name: choose_rank(pilot, name, _PENALTY) for name in names}, None
        families: dict[str, Family] = {
            k: LowRank(ranks[k]) if ranks[k] else Diagonal() for k in names
        }
        return pilot.objective.switched(pilot, families, guess if len(names) == 2 else None)

    def _default_tol(self, trial_term: bool, bins: int) -> float:
        if self.noise != "poisson":
            return _TOL if bins > 1 else _ONE_BIN_TOL
        return _TOL if trial_term else super()._default_tol(trial_term, bins)

    def _cold_start(self, mean: Mean, trial_term: bool, random: bool) -> Start:
        beta, gain, _ = super()._cold_start(mean, trial_term, random)
        return beta, gain, None if self.noise == "poisson" else dispersion_start(mean)

    def _warm_start(self, warm: Self, mean: Mean, trial_term: bool) -> Start:
        beta, gain, _ = super()._warm_start(warm, mean, trial_term)
        log_nu = None if self.noise == "poisson" else gain.u.new_tensor(warm.dispersion_).log()
        return beta, gain, log_nu

    def _gain(self, device: torch.device | str = "cpu") -> GainCovariance:
        s = torch.tensor(self.trial_covariance_, device=device)
        return super()._gain(device)._replace(s=s if self.trial_covariance_.any() else None)

    def _law(self, like: Tensor) -> CountLaw:
        if (self.dispersion_ == 1).all():
            return super()._law(like)
        return ComPoissonLaw(get_link(self.link), like.new_tensor(self.dispersion_)[:, None])

    def drift_at(self, onsets: Any) -> np.ndarray:
        """The drift at each of `onsets`, in seconds, as (trials, neurons) and before the link.

        It is interpolated between the fitted trials, and held constant beyond them.
        """
        check_is_fitted(self, "tuning_")
        times = np.asarray(onsets, dtype=float).ravel()
        if not len(self.onsets_):
            return np.zeros((len(times), len(self.units_)))
        return np.stack([np.interp(times, self.onsets_, each) for each in self.drift_.T], 1)

    def _drift_effect(self, trials: SpikeCounts) -> np.ndarray:
        """The drift's part of the drive, as (K, N, 1)."""
        if trials.onsets is None and len(self.onsets_):
            raise ValueError(
                "The fit has drift, so it needs each trial's onset. Give the counts as "
                "SpikeCounts(..., onsets=...), or fit with drift=False."
            )
        onsets = np.zeros(len(trials)) if trials.onsets is None else trials.onsets
        return self.drift_at(onsets)[..., None]

    def _mean(self, rows: np.ndarray, trials: SpikeCounts | None) -> np.ndarray:
        tuning = super()._mean(rows, trials)
        if trials is None or not (self.covariate_means_ or len(self.onsets_)):
            return tuning
        effect = covariate_effect(trials, self.weights_, self.covariate_means_)
        return tuning + (effect + self._drift_effect(trials))

    def shared_covariance(self, scale: str) -> np.ndarray:
        """`gain_covariance` without the neurons' private variances: its low-rank part.

        A dense factor or a kernel has no such part, and the result may then have negative
        eigenvalues.
        """
        check_is_fitted(self, "tuning_")
        u, s = (torch.from_numpy(np.diag(x)) for x in self.private_variances_)
        private = self._gain()._replace(u=u, s=s)
        return self.gain_covariance(scale) - private.at_scale(scale).numpy()

    def variance_table(
        self, counts: Any, scale: str = "bin", *, conditions: Any = None
    ) -> pd.DataFrame:
        """Each neuron's count variance, split into shares that sum to one.

        The shares are the model's, on trials like these: only the conditions, onsets, covariates
        and gaps of `counts` are used. `pmnlv.bootstrap` gives intervals.

        A covariate's mean effect in each condition counts as stimulus, so give all the trials:
        with r repeats of a condition, chance alone moves 1 / r of the covariates' variance there.
        Drift is taken to be independent of the conditions and the covariates.

        Parameters
        ----------
        counts : SpikeCounts or array (trials, neurons, bins)
        scale : "bin" or "trial"
            Split the variance of the count in one bin, or that of a whole trial's total.
        conditions : array (trials,), optional

        Returns
        -------
        DataFrame
            A row for each unit. By the law of total variance, each column is what one more part
            explains: ``stimulus`` (conditions and time in the trial), ``covariates``, ``drift``,
            ``shared_between`` (a trial's mean shared gain), ``shared_within`` (the rest of the
            shared gain) and ``private`` (the neuron's own gain, and its spiking noise).
        """
        if scale not in ("bin", "trial"):
            raise ValueError(f"scale must be 'bin' or 'trial', not {scale!r}.")
        data = matching_counts(self, counts, conditions)
        rows = tuning_rows(self, data.conditions, len(data))
        effect = covariate_effect(data, self.weights_, self.covariate_means_)
        usual = condition_means(effect, rows, constant=self.tuning == "constant")
        whole = np.stack([np.diag(self.neuron_covariance_), np.diag(self.trial_covariance_)])
        u, s = np.stack([(whole - self.private_variances_).clip(0), whole], 1)
        parts = self.tuning_[rows] + usual, effect - usual, self._drift_effect(data), u, s
        v, observed = self._gain().v.float(), torch.from_numpy(~np.isnan(data.counts))
        sources = Sources(*(v.new_tensor(x) for x in parts))
        shares = variance_shares(sources, v, self._law(v), observed, scale).numpy()
        units = pd.Index(self.units_.tolist(), name="unit", tupleize_cols=False)
        return pd.DataFrame(shares, units, list(PARTS))

    def _summary_rows(self) -> dict[str, str]:
        return partition_rows(self)

"""Drift as a regression on slow cosines, with a prior that is estimated from the recording.

The cosines run over the trials in order of onset, so a pause in the recording wastes none of them.
Cosine j's weights have prior covariance spectrum[j] x (a variance for each neuron, plus one for
each direction in which the population varies together). Each kind of variance is kept only if the
recording gives clear evidence for it, so where there is no drift there is rarely a drift term.
"""

import math
from itertools import product

import numpy as np
import torch
from torch import Tensor

from pmnlv.model.mean import Regression

# One cosine for this many trials. Anything faster is left to the gain of single trials.
_TRIALS_PER_COSINE = 10
# Each cosine adds to the cost of every step of the fit, so a long recording gets no more than this.
_MOST_COSINES = 100
# The spectra tried are 1 / (1 + (j / knee)^power). The first power is that of an
# Ornstein-Uhlenbeck process, and the second that of a smooth drift.
_KNEES, _POWERS = (1, 2, 4, 8, 16, 32), (2, 4)
# Ratios of the slowest cosine's drift variance to its noise, on a grid of logarithms that runs
# from too small to see to far larger than the noise.
_LOG_RATIOS = np.linspace(-5, 9, 29)
# Neurons differ in how much they drift: the log ratio's standard deviation among them. This
# makes a factor of about three either way unremarkable.
_SCATTER = 1.2
# The log Bayes factor that counts as clear evidence. It means odds of about 50 to 1, which
# leaves a margin for having tried several spectra.
_EVIDENCE = 4.0
# A prior variance below this fraction of the largest is rounding error.
_NEGLIGIBLE = 1e-10


def _cosines(onsets: np.ndarray) -> np.ndarray:
    """(K, J) orthonormal cosines of each trial's place in time; tied onsets share a place."""
    _, index, ties = np.unique(onsets, return_inverse=True, return_counts=True)
    place = (np.cumsum(ties) - ties / 2)[index] / len(onsets)
    count = min(len(ties) // _TRIALS_PER_COSINE, _MOST_COSINES)
    cosines = np.cos(math.pi * np.outer(place, np.arange(1, count + 1)))
    return np.linalg.qr(cosines - cosines.mean(0))[0]


def _evidence(power: np.ndarray, spectrum: np.ndarray) -> tuple[float, np.ndarray]:
    """The log Bayes factor for drift in some signals, and each one's ratio of drift to noise.

    `power` (J, signals) is each cosine's squared weight over its noise variance. With drift, its
    mean is 1 + ratio x `spectrum`. The signals' log ratios are normal about the best common mean.
    """
    variance = 1 + np.exp(_LOG_RATIOS)[:, None] * spectrum
    log_likelihood = ((1 - 1 / variance) @ power - np.log(variance).sum(1, keepdims=True)) / 2
    peak = log_likelihood.max(0)
    likelihood = np.exp(log_likelihood - peak)
    priors = np.exp(-(((_LOG_RATIOS[:, None] - _LOG_RATIOS) / _SCATTER) ** 2) / 2)
    priors /= priors.sum(1, keepdims=True)
    marginal = priors @ likelihood
    totals = (np.log(marginal) + peak).sum(1)
    best = totals.argmax()
    return float(totals[best]), np.exp((priors[best] * _LOG_RATIOS) @ likelihood / marginal[best])


def _shared_directions(scaled: np.ndarray) -> np.ndarray:
    """The principal axes (N, R) of standardised residuals (K, N) that stand above the noise."""
    trials, neurons = scaled.shape
    _, singular, axes = np.linalg.svd(scaled / math.sqrt(trials), full_matrices=False)
    # The upper edge of Marchenko and Pastur's law, for the singular values of pure noise.
    return axes[: min(np.count_nonzero(singular > 1 + math.sqrt(neurons / trials)), neurons // 2)].T


def _power(cosines: np.ndarray, signals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each cosine's squared weight over its noise variance, (J, signals), and that variance.

    `signals` is (K, signals). The noise is whatever the `cosines` (K, J) leave unexplained.
    """
    trials, count = cosines.shape
    squares = (cosines.T @ signals) ** 2
    noise = (((signals**2).sum(0) - squares.sum(0)) / (trials - 1 - count)).clip(1e-12)
    return squares / noise, noise


def _best_spectrum(powers: list[np.ndarray]) -> np.ndarray | None:
    """The spectrum (J,) with the most evidence in `powers`, or None if none has clear evidence."""
    best, found = 0.0, None
    for knee, exponent in product(_KNEES, _POWERS):
        spectrum = 1 / (1 + (np.arange(len(powers[0])) / knee) ** exponent)
        total = sum(max(_evidence(power, spectrum)[0] - _EVIDENCE, 0) for power in powers)
        if total > best:
            best, found = total, spectrum
    return found


def _drift_variances(power: np.ndarray, noise: np.ndarray, spectrum: np.ndarray) -> np.ndarray:
    """The prior variance (signals,) of the slowest cosine's weight, given that there is drift.

    A kind of drift then needs only to be more likely than not.
    """
    evidence, ratio = _evidence(power, spectrum)
    return (evidence > 0) * ratio * noise


def drift_regression(onsets: np.ndarray, residuals: Tensor, present: Tensor) -> Regression | None:
    """The regression for drift, or None if the recording shows none.

    Parameters
    ----------
    onsets : (K,)
    residuals : (K, N)
        Each trial's mean drive less its condition's, roughly; zero where not `present`.
    present : (K, N) booleans
    """
    cosines, values = _cosines(onsets), residuals.cpu().numpy()
    trials, count = cosines.shape
    if not count:
        return None
    std = np.sqrt((values**2).mean(0)).clip(1e-12)
    scaled = values / std
    directions = _shared_directions(scaled)
    shared_power, shared_noise = _power(cosines, scaled @ directions)
    # A neuron that is absent for long has more than its mean noise in some cosines.
    seen = present.cpu().numpy()
    excess = ((cosines**2).T @ seen / seen.mean(0).clip(1 / trials)).clip(1)

    def own_part(shared: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The `_power` of each neuron, apart from these `shared` directions (N, R)."""
        power, noise = _power(cosines, scaled - scaled @ shared @ shared.T)
        return power / excess, noise

    if _best_spectrum([own_part(directions)[0], shared_power]) is None:
        return None
    # Among many neurons, a cosine of their own drifts passes for a direction that they share. So
    # their own drift is sized apart from only those directions that the fast changes show. Removing
    # those lowers the noise more than the slow power, so this would not do as the test for drift.
    fast = scaled - cosines @ (cosines.T @ scaled)
    own_power, own_noise = own_part(
        _shared_directions(fast / np.sqrt((fast**2).mean()).clip(1e-12))
    )
    spectrum = _best_spectrum([own_power, shared_power])
    if spectrum is None:
        return None
    own = _drift_variances(own_power, own_noise, spectrum)
    common = _drift_variances(shared_power, shared_noise, spectrum)
    variances, axes = np.linalg.eigh(np.diag(own) + (directions * common) @ directions.T)
    # Where only shared directions drift, the others would be so many idle coefficients.
    used = variances >= _NEGLIGIBLE * variances[-1]
    root = std[:, None] * axes[:, used] * np.sqrt(variances[used])
    design = torch.from_numpy(cosines * np.sqrt(spectrum))[..., None]
    return Regression(design.to(residuals), torch.from_numpy(root).to(residuals))

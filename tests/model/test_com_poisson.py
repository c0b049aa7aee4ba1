"""The tabulated Conway-Maxwell-Poisson law, against its own series summed by SciPy."""

import numpy as np
import pytest
import torch
from scipy import optimize, special, stats

from pmnlv.model.com_poisson import ComPoissonLaw
from pmnlv.model.links import get_link

LINK, Y = get_link("softplus"), np.arange(2500.0)
DISPERSIONS = [0.125, 0.4, 1.0, 1.7, 4.0, 8.0, 10.0]
MEANS = [1e-4, 0.03, 0.6, 1.01, 2.4, 9.0, 70.0, 600.0]


def law(*nu):
    return ComPoissonLaw(LINK, torch.tensor(nu, dtype=torch.float64)[:, None])


def drive(mean, size=1):
    return LINK.inverse(torch.full((1, size), mean, dtype=torch.float64))


def series(mean, nu):
    def log_p(theta):
        return special.log_softmax(theta * Y - nu * special.gammaln(Y + 1))

    return log_p(optimize.brentq(lambda t: np.exp(log_p(t)) @ Y - mean, -30, 90, xtol=1e-13))


@pytest.mark.parametrize("nu", DISPERSIONS)
def test_the_law_sums_to_one_has_its_mean_and_matches_the_series(nu):
    for mean in MEANS:
        log_p = law(nu).log_probability(drive(mean, len(Y)), torch.from_numpy(Y))[0].numpy()
        p, expected = np.exp(log_p), series(mean, nu)
        assert p.sum() == pytest.approx(1, abs=2e-5)
        assert p @ Y == pytest.approx(mean, rel=2e-5)
        likely = expected > -15
        assert log_p[likely] == pytest.approx(expected[likely], abs=1e-4)
        variance = law(nu).variance(torch.tensor([[mean]], dtype=torch.float64)).item()
        assert variance == pytest.approx(np.exp(expected) @ (Y - mean) ** 2, rel=5e-3)


@pytest.mark.parametrize("nu", DISPERSIONS)
def test_a_nearly_silent_neuron_spikes_with_probability_equal_to_its_mean(nu):
    x = torch.tensor([[-13.0, -20.0, -60.0]], dtype=torch.float64)
    assert law(nu).log_probability(x, torch.ones_like(x))[0] == pytest.approx(x[0], abs=0.01)


def test_derivatives_match_finite_differences_of_the_series():
    for nu, mean, count in [(0.5, 0.3, 2), (3.0, 1.4, 1), (6.0, 12.0, 10)]:
        x, y, step = drive(mean), torch.tensor([[float(count)]], dtype=torch.float64), 1e-5
        high, low = (series(LINK.rate(x + s).item(), nu)[count] for s in (step, -step))
        assert law(nu).terms(x, y)[1].item() == pytest.approx((high - low) / 2 / step, rel=1e-3)
        high, low = (series(mean, nu * np.exp(s))[count] for s in (step, -step))
        in_nu = (law(nu).dispersion_terms(x, y)[0] + law(nu).log_base(torch.lgamma(y + 1))).item()
        assert in_nu == pytest.approx((high - low) / 2 / step, abs=2e-4)


@pytest.mark.parametrize(("nu", "mean"), [(0.3, 0.5), (1.0, 3.0), (5.0, 1.3), (2.0, 400.0)])
def test_samples_follow_the_law(nu, mean):
    counts = law(nu).sample(drive(mean, 20_000), np.random.default_rng(0)).ravel()
    expected = np.exp(series(mean, nu)) * len(counts)
    seen, common = np.bincount(counts, minlength=len(Y)), expected > 5
    chi_square = ((seen - expected)[common] ** 2 / expected[common]).sum()
    assert stats.chi2.sf(chi_square, common.sum()) > 1e-3

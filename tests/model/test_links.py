import mpmath
import numpy as np
import pytest
import torch
from scipy import integrate, stats

from pmnlv.model.count_laws import PoissonLaw
from pmnlv.model.links import LINKS, get_link
from pmnlv.model.quadrature import expectation, expected_terms, gauss_hermite, gauss_hermite_2d

SOFTPLUS = get_link("softplus-squared")


def tensor(x):
    return torch.tensor(x, dtype=torch.float64)


@pytest.mark.parametrize("x", [-800.0, -41.0, -20.0, -14.0, 0.0, 3.0, 39.0, 800.0])
def test_softplus_terms_match_arbitrary_precision_at_both_extremes(x):
    def exact(z):
        root = mpmath.log1p(mpmath.exp(z))
        return 6 * mpmath.log(root) - root**2

    value, slope = PoissonLaw(SOFTPLUS).terms(tensor([x]), tensor([3.0]))
    assert float(value) == pytest.approx(float(exact(x)), rel=1e-9)
    assert float(slope) == pytest.approx(float(mpmath.diff(exact, x)), rel=1e-8)


@pytest.mark.parametrize("link", LINKS.values(), ids=LINKS)
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_values_and_gradients_stay_finite(link, dtype):
    x = torch.tensor([-1e4, -100, 0, 100, 1e4], dtype=dtype, requires_grad=True)
    value = link.log_probability(x, torch.full_like(x, 2))
    value.sum().backward()
    assert value.isfinite().all() and x.grad.isfinite().all()


@pytest.mark.parametrize("link", LINKS.values(), ids=LINKS)
def test_inverse_slope_and_probability(link):
    rates = tensor([1e-12, 0.3, 5.0, 1e6])
    x = link.inverse(rates)
    np.testing.assert_allclose(link.rate(x), rates, rtol=1e-10)
    np.testing.assert_allclose(link.slope(x), (link.rate(x + 1e-6) - rates) / 1e-6, rtol=1e-5)
    expected = stats.poisson.logpmf(4, rates)
    np.testing.assert_allclose(link.log_probability(x, tensor(4.0)), expected, rtol=1e-9)


def test_unknown_link_lists_the_choices():
    with pytest.raises(ValueError, match="softplus-squared"):
        get_link("relu")


def test_rules_give_exact_gaussian_moments():
    nodes, weights = gauss_hermite(4, tensor(0.0))
    assert [float(weights @ nodes**p) for p in (0, 2, 4, 6)] == pytest.approx([1, 1, 3, 15])
    rho = tensor([-0.9, 0.4])
    first, second, weights = gauss_hermite_2d(4, rho)
    np.testing.assert_allclose(first * second @ weights, rho)
    np.testing.assert_allclose((first * second) ** 2 @ weights, 1 + 2 * rho**2)


@pytest.mark.parametrize("link", LINKS.values(), ids=LINKS)
def test_expected_terms_match_scipy_and_its_differences(link):
    def exact(mean):
        def height(z):
            x = tensor(mean + 0.7 * z)
            return float(3 * link.log_rate(x) - link.rate(x)) * np.exp(-z * z / 2)

        return integrate.quad(height, -10, 10, epsabs=1e-12)[0] / np.sqrt(2 * np.pi)

    low, middle, high = (exact(0.4 + step) for step in (-1e-3, 0, 1e-3))
    got = expected_terms(
        PoissonLaw(link).terms, tensor([[[3.0]]]), tensor([[[0.4]]]), tensor([[[0.7]]]), 20
    )
    expected = middle, (high - low) / 2e-3, (2 * middle - high - low) / 1e-6
    assert [float(x) for x in got] == pytest.approx(expected, rel=1e-5)


def test_an_expected_rate_matches_the_lognormal():
    mean = expectation(get_link("exp").rate, tensor(1.0), tensor(0.5**0.5))
    assert float(mean) == pytest.approx(stats.lognorm(0.5**0.5, scale=np.e).mean())

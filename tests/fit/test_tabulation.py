"""Tabulated expectations, against quadrature of every count and against SciPy."""

from operator import attrgetter

import numpy as np
import pytest
import torch
from scipy import integrate, stats

from pmnlv import VEM, Partition, simulate
from pmnlv.fit.inference import tabulation
from pmnlv.fit.inference.expectations import Rule
from pmnlv.fit.inference.groups import Groups
from pmnlv.model.com_poisson import ComPoissonLaw
from pmnlv.model.count_laws import PoissonLaw
from pmnlv.model.links import LINKS
from pmnlv.model.problem import Problem
from pmnlv.model.quadrature import expected_terms

NU = torch.tensor([[0.4], [1.0], [10.0]], dtype=torch.float64)


def cells(link, trials=600, seed=0):
    rng = np.random.default_rng(seed)
    drive = torch.from_numpy(rng.normal(rng.uniform(-3, 1, (3, 5)), 0.7, (trials, 3, 5)))
    y = torch.from_numpy(rng.poisson(link.rate(drive)))
    return y.float(), drive.float(), torch.from_numpy(rng.uniform(0.5, 1, (1, 3, 5))).float()


def tabulated(law, y, drive, std, name="terms"):
    return tabulation.tabulated_terms(law.to(y.dtype), attrgetter(name), y, drive, std, 16)


@pytest.mark.parametrize("link", LINKS.values(), ids=LINKS)
@pytest.mark.parametrize("kind", ["poisson", "terms", "dispersion_terms"])
@pytest.mark.parametrize("std", [0.05, 0.4])
def test_a_table_is_about_as_accurate_as_quadrature_of_every_count(link, kind, std, monkeypatch):
    monkeypatch.setattr(tabulation, "_CELLS", 4)  # so that a neuron spans two tables
    law = PoissonLaw(link) if kind == "poisson" else ComPoissonLaw(link, NU)
    name, (y, drive, sizes) = "terms" if kind == "poisson" else kind, cells(link)
    found = tabulated(law, y, drive, std * sizes, name)
    exact, direct = (
        expected_terms(getattr(law, name), y.double(), drive.double(), std * sizes.double(), order)
        for order in (100, 16)
    )

    def error(estimate, truth):
        """Each neuron's relative error."""
        return (estimate - truth).norm(dim=(0, 2)) / truth.norm(dim=(0, 2))

    # Values, slopes and curvatures. The neuron with nu = 10 has steps that neither resolves well.
    limits = [(1e-5, 5e-4), (1e-4, 1e-2), (1e-3, 0.1)]
    for got, plain, truth, (smooth, stepped) in zip(found, direct, exact, limits, strict=True):
        floor = torch.tensor([smooth, smooth, smooth if kind == "poisson" else stepped])
        floor *= 10 if kind == "dispersion_terms" else 1
        assert (error(got, truth) < floor + 5 * error(plain, truth)).all()


def test_a_table_matches_scipy():
    link = LINKS["softplus-squared"]
    y, drive, std = cells(link)
    value = tabulated(PoissonLaw(link), y, drive, std)[0]
    for place in map(tuple, np.argwhere(y.numpy() > 1)[:5]):
        normal = stats.norm(float(drive[place]), float(std[0][place[1:]]))
        count = float(y[place])

        def height(x, count=count, normal=normal):
            rate = np.logaddexp(0, x) ** 2
            return (count * np.log(rate) - rate) * normal.pdf(x)

        assert float(value[place]) == pytest.approx(integrate.quad(height, -9, 9)[0], abs=2e-5)


def test_a_trial_gets_the_same_result_whatever_the_other_trials_are():
    law = PoissonLaw(LINKS["softplus"])
    y, drive, std = cells(law.link)
    moved = torch.cat([drive[:200], 1.3 * drive[200:] - 1])
    for one, other in zip(*(tabulated(law, y, x, std) for x in (drive, moved)), strict=True):
        np.testing.assert_allclose(one[:200], other[:200], atol=1e-5)


@pytest.mark.parametrize("wild", [np.nan, np.inf, 1e9])
def test_no_table_is_made_for_few_trials_float64_wild_drives_or_unequal_variances(wild):
    law = PoissonLaw(LINKS["softplus"])
    y, drive, std = cells(law.link)
    assert tabulated(law, y[:20], drive[:20], std) is None
    assert tabulated(law, y, drive, std.expand_as(y)) is None
    assert tabulated(law, y.double(), drive.double(), std.double()) is None
    drive[7, 1, 2] = wild
    assert tabulated(law, y, drive, std) is None


def test_a_cell_whose_drives_are_all_enormous_spoils_no_other():
    law = PoissonLaw(LINKS["softplus"])
    y, drive, std = cells(law.link)
    before = tabulated(law, y, drive, std)[0]
    drive[:, 0, 1] = 1e9
    np.testing.assert_allclose(tabulated(law, y, drive, std)[0][:, 1:], before[:, 1:], atol=1e-5)


def test_a_finer_rule_reaches_its_own_neurons_through_a_table():
    law = ComPoissonLaw(LINKS["softplus"], torch.tensor([[0.4], [1.0], [3.0]]))
    y, drive, std = cells(law.link, trials=1000)
    counts = y.numpy().copy()
    counts[3, 2, 1] = np.nan
    problem = Problem.from_arrays(counts, np.zeros(len(y)), dtype=y.dtype)
    value = Rule(3, 16, torch.tensor([2])).expected_terms(law, problem, drive, 1.5 * std)[0]
    coarse, fine = (
        problem.mask(expected_terms(law.terms, y, drive, 1.5 * std, order)[0]) for order in (3, 16)
    )
    assert (coarse - fine)[:, 2].abs().max() > 0.02
    np.testing.assert_allclose(value[:, 2], fine[:, 2], atol=1e-3)
    np.testing.assert_allclose(value[:, 1], coarse[:, 1], atol=5e-3)


def test_groups_of_trials_that_miss_different_counts_each_get_their_own_variances():
    law = PoissonLaw(LINKS["softplus"])
    y, drive, std = cells(law.link, trials=1000)
    counts = y.numpy().copy()
    counts[::3, 1] = counts[7, :, 4] = np.nan
    problem = Problem.from_arrays(counts, np.zeros(len(y)), dtype=y.dtype)
    groups = Groups.of(problem)
    std = groups.broadcast(std * torch.tensor([0.3, 0.6, 0.9])[:, None, None])
    rule = Rule.meeting(np.full(3, 12.0), y, groups)
    assert sorted(map(len, rule.apart)) == [1, 334, 665]
    exact = expected_terms(law.terms, y.double(), drive.double(), std.double(), 60)
    for found, expected in zip(rule.expected_terms(law, problem, drive, std), exact, strict=True):
        np.testing.assert_allclose(found, problem.mask(expected), atol=1e-3)


@pytest.mark.parametrize("model", [VEM(), Partition("dense", trial="dense")], ids=type)
def test_a_fit_ends_in_the_same_place_without_tables(model, monkeypatch):
    counts = simulate(n_neurons=6, n_bins=4, n_trials=600, trial="low-rank").counts
    made, polynomials = [], tabulation._polynomials
    monkeypatch.setattr(tabulation, "_polynomials", lambda *x: made.append(1) or polynomials(*x))
    with_tables = model.fit(counts).gain_covariance("within"), model.objective_[-1]
    assert made
    monkeypatch.setattr(tabulation, "_LOOK_UP_COST", np.inf)
    assert model.fit(counts).objective_[-1] == pytest.approx(with_tables[1], abs=1)
    assert model.gain_covariance("within") == pytest.approx(with_tables[0], abs=0.01)

"""Neurons that make the optimiser's work hard: those that hardly fire, and those like clocks."""

import numpy as np
import pytest
import torch

from pmnlv import VEM, Dense, Partition, simulate
from pmnlv.analysis.heldout import split
from pmnlv.datasets import load_flashes, load_gabors
from pmnlv.fit.inference.expectations import Rule
from pmnlv.fit.vem.objective import Objective
from pmnlv.fit.vem.start import first_solution, moment_start
from pmnlv.model.links import LINKS
from pmnlv.model.mean import Mean
from pmnlv.model.problem import Problem
from pmnlv.model.tuning_prior import TuningPrior


def begin(counts, tol):
    problem, link = Problem.from_arrays(counts, np.zeros(len(counts))), LINKS["softplus"]
    mean = Mean(problem, TuningPrior.estimate(problem, link))
    beta = mean.coefficients(link.inverse(mean.prior.rates))
    start = first_solution(mean, link, beta, moment_start(mean, link, False), None)
    return Objective(mean, link, {"neurons": Dense(), "time": Dense()}, start, tol), start


def test_in_single_precision_a_tiny_assumed_curvature_is_not_driven_to_zero():
    counts = simulate(n_neurons=5, n_bins=6, n_trials=60).counts
    counts[:, 0] = 0
    objective, start = begin(counts, tol=1e-5)
    assert objective.mean.offset.dtype == torch.float32
    objective.split(objective.first)["a"][0] = -20
    point = objective.evaluate(objective.first, start, 1e-4, Rule(5))
    # The true gradient in log a is proportional to a, and so next to zero.
    assert abs(objective.split(point.gradient)["a"][0]) < 1e-6


@pytest.mark.filterwarnings("ignore:Samples from this fit")
def test_very_regular_neurons_do_not_stall_a_fit(data_dir, monkeypatch):
    passes, one_pass = [], Rule.expected_terms
    monkeypatch.setattr(Rule, "expected_terms", lambda *x: passes.append(1) or one_pass(*x))
    fit = Partition().fit(split(load_gabors(768515987))[0])
    assert fit.converged_ and fit.dispersion_.max() > 9
    assert len(passes) < 3 * len(fit.objective_)


@pytest.mark.filterwarnings("ignore:Samples from this fit")
@pytest.mark.parametrize(
    ("model", "area"),
    [(VEM(), "VISl"), (VEM(neurons="low-rank", time="matern32"), "VISp"), (Partition(), "VISl")],
)
def test_a_recording_converges_with_its_silent_units_left_in(model, area, data_dir):
    train = split(load_flashes(area=area, min_rate=None))[0]
    assert (train.counts.sum((0, 2)) == 0).any()
    assert model.fit(train).converged_ and len(model.objective_) < 100

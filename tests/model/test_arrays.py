"""Cutting and allocating large arrays changes no result."""

import numpy as np
import pytest
import torch

from pmnlv import VEM, Partition, simulate
from pmnlv.model import arrays, com_poisson


def test_only_large_arrays_get_room_from_numpy():
    assert arrays.room_for(torch.zeros(100, 100)) is None
    for dtype in (torch.float32, torch.float64):
        like = torch.zeros(2000, 1000, dtype=dtype).T
        room = arrays.room_for(like)
        assert room.shape == like.shape and room.dtype == dtype and room.is_contiguous()


@pytest.mark.parametrize("model", [VEM(), Partition(neurons="diagonal")], ids=type)
def test_a_fit_is_the_same_when_every_array_counts_as_large(model, monkeypatch):
    data = simulate(n_neurons=100, n_bins=3, n_trials=30, trial="low-rank", covariates=1).data
    model.set_params(max_iter=3)
    with pytest.warns(match="before it converged"):
        expected = model.fit(data).objective_
        monkeypatch.setattr(arrays, "_LARGE", 0)
        for module in ("operators", "gradients"):
            monkeypatch.setattr(f"pmnlv.fit.inference.{module}.BLOCK", 1000)
        assert model.fit(data).objective_ == pytest.approx(expected, abs=0.05)


def test_a_seed_gives_the_same_counts_however_the_trials_are_cut(monkeypatch):
    whole = simulate(n_trials=40, dispersion=2).counts
    monkeypatch.setattr(com_poisson, "BLOCK", 1000)
    np.testing.assert_array_equal(simulate(n_trials=40, dispersion=2).counts, whole)

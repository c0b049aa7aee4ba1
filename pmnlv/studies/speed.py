"""What fits cost, on recordings and on simulations. Compare times only on one machine."""

import os
import platform
import re
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from pmnlv.analysis.heldout import split
from pmnlv.analysis.intervals import bootstrap
from pmnlv.analysis.metrics import recovery, relative_error
from pmnlv.data import SpikeCounts
from pmnlv.datasets import load_gabors, load_gratings
from pmnlv.fit.base import GainModel
from pmnlv.fit.baselines import GPFA, PLN, Poisson
from pmnlv.fit.ktm import KTM
from pmnlv.fit.partition import Partition
from pmnlv.fit.profiling import count_waits, threads
from pmnlv.fit.vem import VEM
from pmnlv.model.simulation import simulate
from pmnlv.studies.comparison import assess, quietly, tabulate
from pmnlv.studies.partition_checks import SCALES, plant_everything
from pmnlv.studies.recordings import authors_split

RECORDINGS = ("allen-gratings", "v1-v2", "allen-gabors")
_GABOR_MOUSE = 766640955


def _proc(name: str, field: str) -> str | None:
    """A field of one of Linux's status files, or None on another system."""
    path = Path("/proc", name)
    found = re.search(rf"{field}\s*:\s*(.*)", path.read_text()) if path.exists() else None
    return found[1] if found else None


def hardware() -> str:
    """The processor and its number of cores."""
    return f"{_proc('cpuinfo', 'model name') or platform.processor()}, {os.cpu_count()} cores"


def _timed(function: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, float]:
    start = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - start


def benchmark_split(recording: str) -> tuple[SpikeCounts, SpikeCounts]:
    """The training and test trials of one of `RECORDINGS`."""
    if recording == "v1-v2":
        return authors_split()
    return split({"allen-gratings": load_gratings, "allen-gabors": _one_mouse}[recording]())


def _one_mouse() -> SpikeCounts:
    return load_gabors(_GABOR_MOUSE)


def time_and_assess(model: GainModel, train: SpikeCounts, test: SpikeCounts) -> dict[str, Any]:
    """Time one fit on one thread, after a warm-up, and `assess` that same fit."""
    with threads(1), quietly():
        clone(model).fit(simulate(n_neurons=10, n_bins=6, n_trials=8).counts)
        processor = time.process_time()
        fit, seconds = _timed(model.fit, train)
        row = {"seconds": seconds, "processor_seconds": time.process_time() - processor}
        return row | assess(fit, train, test)


def race_on_recordings(device: str) -> pd.DataFrame:
    """Each method's seconds on each of `RECORDINGS`, beside the columns of `tabulate`.

    Every method has its default settings. GPFA needs several bins a trial.
    """
    tables = []
    for recording, (train, test) in {name: benchmark_split(name) for name in RECORDINGS}.items():
        models: dict[str, GainModel] = {
            "Poisson": Poisson(),
            "VEM": VEM(device=device, progress=False),
            "Partition": Partition(device=device, progress=False),
            "GPFA": GPFA(),
            "PLN": PLN(),
        }
        if train.shape[2] == 1:
            del models["GPFA"]
        rows = {name: time_and_assess(model, train, test) for name, model in models.items()}
        table = tabulate(rows, train, test)
        tables.append(table.assign(recording=recording, trials=len(train), bins=train.shape[2]))
    return pd.concat(tables, ignore_index=True)


def waits() -> pd.DataFrame:
    """How often each estimator would wait for a GPU, in one fit of the reference simulation."""
    counts, rows = simulate().counts, []
    for model in (VEM(progress=False), Partition(progress=False), KTM(progress=False)):
        with quietly():
            number = count_waits(partial(model.fit, counts))
        rows.append({"method": type(model).__name__, "waits": number})
    return pd.DataFrame(rows)


def race(n_seeds: int, device: str) -> pd.DataFrame:
    """Seconds and errors of each method on the reference simulation, on one thread.

    The peers stop as they do in the tables of errors. The paper's KTM runs on the first seed alone.
    """
    ours: dict[str, Any] = {"device": device, "progress": False}
    every_seed = {
        "VEM": VEM(**ours),
        "VEM, float32": VEM(dtype="float32", **ours),
        "KTM": KTM(**ours),
        "paper's VEM, 25 rounds": VEM("matrix-normal", max_iter=25, tol=0, **ours),
        "paper's VEM": VEM("matrix-normal", **ours),
        "PLN": PLN(),
        "GPFA": GPFA(),
    }
    # The whole schedule is too slow to wait for; a step of each optimiser run gives a lower bound.
    once = {"paper's KTM, cut short": KTM(schedule="paper", max_iter=1, **ours)}
    rows = []
    with threads(1), quietly():
        small = simulate(n_neurons=10, n_bins=6, n_trials=8).counts
        for model in (every_seed | once).values():  # first calls import and allocate
            clone(model).set_params(max_iter=1).fit(small)
        for seed in range(n_seeds):
            truth = simulate(seed=seed)
            for name, model in (every_seed | (once if seed == 0 else {})).items():
                repeats = 5 if name.startswith("VEM") else 1
                seconds = np.median([_timed(model.fit, truth.counts)[1] for _ in range(repeats)])
                row = {"method": name, "seed": seed, "seconds": seconds}
                rows.append(row | {"converged": model.converged_} | recovery(model, truth))
    return pd.DataFrame(rows)


def _unavoidable_work(x: np.ndarray, u: np.ndarray, v: np.ndarray) -> None:
    """What any round does to (K, N, T) values, given the (N, N) and (T, T) factors."""
    for _ in range(3):  # the fewest quadrature nodes
        np.log(np.log1p(np.exp(x)))
    rotated = u @ (u @ x @ v) @ v  # into the eigenbasis, and back
    for others in ((0, 2), (0, 1)):
        np.linalg.eigh(np.tensordot(rotated, rotated, (others, others)))


def round_against_floor(device: str) -> dict[str, float]:
    """Seconds for a round of `VEM()` on the reference simulation, and for its unavoidable work.

    That work is the link at three nodes, two rotations, and each factor's scatter matrix and
    eigendecomposition. It is timed in NumPy, on the CPU whatever the device.
    """
    truth, model = simulate(), VEM(device=device, progress=False)
    counts, arrays = truth.counts, (truth.gains, truth.neuron_covariance, truth.time_covariance)
    with threads(1):
        seconds = float(np.median([_timed(model.fit, counts)[1] for _ in range(7)]))
        floor = float(np.median([_timed(_unavoidable_work, *arrays)[1] for _ in range(50)]))
    return {"round": seconds / len(model.objective_), "floor": floor}


def bootstrap_against_paper(draws: int, cores: int, device: str) -> dict[str, float]:
    """Seconds for `draws` refits, and for three fits by the paper's VEM, on the same cores.

    The refits take a process for each core, start-up included; the paper's VEM takes a thread.
    The two take turns, so that a machine whose speed drifts favours neither.
    """
    counts = simulate().counts
    fit = VEM(device=device, progress=False).fit(counts)
    paper = VEM("matrix-normal", device=device, progress=False)
    refits = three = 0.0
    with threads(cores), quietly():
        for seed, part in enumerate(np.array_split(np.arange(draws), 3)):
            refits += _timed(bootstrap, fit, counts, draws=len(part), seed=seed, n_jobs=cores)[1]
            three += _timed(paper.fit, simulate(seed=seed).counts)[1]
    return {"cores": cores, "refits": refits, "paper": three}


def _fit_and_score(model: GainModel, counts: Any, cores: int) -> dict[str, Any]:
    with threads(cores), quietly():
        processor = time.process_time()
        fitting = _timed(model.fit, counts)[1]
        fit_processor = time.process_time() - processor
        score, scoring = _timed(model.score_with_error, counts)
        processor = time.process_time() - processor
    peak = _proc("self/status", "VmHWM")
    return {
        "fit_seconds": fitting,
        "score_seconds": scoring,
        "fit_processor_seconds": fit_processor,
        "processor_seconds": processor,
        "gigabytes": int(peak.split()[0]) * 1024 / 1e9 if peak else np.nan,
        "converged": model.converged_,
        "rank": model.structure_["neurons"].get("rank", 0),
        "score_error": score.error,
    }


def _vem_at_size(neurons: int, bins: int, trials: int, cores: int, device: str) -> dict[str, Any]:
    truth = simulate(n_neurons=neurons, n_bins=bins, n_trials=trials)
    # The true gains are as large as the counts, and would be charged to the fit's memory.
    truth = truth._replace(gains=np.empty(0))
    model = VEM(neurons="low-rank", time="matern32", device=device, progress=False)
    return _fit_and_score(model, truth.counts, cores) | recovery(model, truth)


def _planted_at_size(
    neurons: int, bins: int, trials: int, cores: int, model: GainModel
) -> dict[str, Any]:
    truth = plant_everything(neurons, bins, trials)
    data, exact = truth.data, {scale: truth.gain_covariance(scale) for scale in SCALES}
    del truth
    return _fit_and_score(model, data, cores) | {
        f"{scale}_error": relative_error(model.gain_covariance(scale), covariance)
        for scale, covariance in exact.items()
    }


def _in_new_processes(
    measure: Callable[..., dict[str, Any]], shapes: list[list[int]], *options: Any
) -> pd.DataFrame:
    """A row for each shape. A process's peak memory never falls, so each needs its own."""
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        jobs = [pool.submit(measure, *shape, *options) for shape in shapes]
        rows = pd.DataFrame([job.result() for job in jobs])
    return pd.DataFrame(shapes, columns=["neurons", "bins", "trials"]).join(rows)


def scaling(shapes: list[list[int]], cores: int, device: str) -> pd.DataFrame:
    """VEM's time and peak memory to fit and score a simulation of each (neurons, bins, trials).

    U is low rank, with the rank left to the fit, and V is Matern. Memory is the whole process,
    libraries and counts included, and is measured on Linux only.
    """
    return _in_new_processes(_vem_at_size, shapes, cores, device)


def partition_scaling(shapes: list[list[int]], cores: int, device: str) -> pd.DataFrame:
    """As `scaling`, for `Partition()` on simulations with all its parts."""
    return _in_new_processes(
        _planted_at_size, shapes, cores, Partition(device=device, progress=False)
    )


def ktm_scaling(shapes: list[list[int]], cores: int, device: str) -> pd.DataFrame:
    """As `partition_scaling`, on the same counts, for KTM with their link."""
    model = KTM(link="softplus", device=device, progress=False)
    return _in_new_processes(_planted_at_size, shapes, cores, model)

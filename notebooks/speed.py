# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Speed and scale
#
# What does a fit cost, and what does it buy? This page times each method on three real recordings,
# with its accuracy beside its time. It then shows how the cost grows with the size of a recording.

# %% tags=["parameters"]
device = "cpu"  # torch device to measure; any other than the stored one is measured afresh
n_seeds = 3  # simulated data sets in the race
cores = 2  # threads for the large fits
recompute = False  # measure and store everything again, on an otherwise idle machine

# %% tags=["setup"]
import matplotlib.pyplot as plt
import pandas as pd

from pmnlv import plot
from pmnlv.book import say, show, stored, table
from pmnlv.studies import speed

plot.use_style()

# %% [markdown]
# ## Real recordings
#
# Each method has its default settings, and fits the training trials once, on one thread, after a
# warm-up. That same fit is then scored on the test trials and simulated.
#
# | Recording | Training trials × units × bins | Conditions | Test trials |
# |---|---|---|---|
# | `allen-gratings`, 150 ms bins | 419 × 56 × 12 | 40 | 30%, at random |
# | `v1-v2`, 20 ms bins | 300 × 110 × 64 | 1 | the authors' 100 |
# | `allen-gabors`, mouse 766640955, all areas | 2,552 × 252 × 1 | 243 | 30%, at random |
#
# GPFA (from elephant) and PLN (from pyPLNmodels) stop as they do in all our tables, which is
# [sooner than their own packages would](../book/reference/baselines.md). GPFA needs several bins,
# so it cannot fit the gabors. Neither has a likelihood for whole trials of counts, so we score the
# $f$, $U$ and $V$ that we read from them. That favours our own models; [the chapter on
# prediction](prediction.py) meets GPFA on neutral ground.

# %% tags=["hide-input"]
real = stored(
    "speed-recordings",
    lambda device: {"hardware": speed.hardware(), "rows": speed.race_on_recordings(device)},
    recompute=recompute,
    dataset="v1-v2",
    device=device,
)
rows = real["rows"].set_index(["recording", "model"])
fano = rows["Fano factor, trial"]
rows["fano"] = fano / fano.xs("data", level="model")
rows = rows.drop(["data", "Poisson"], level="model")
if device == "cpu":  # which leaves out the time that other programs took
    rows["seconds"] = rows.processor_seconds

fig, axes = plt.subplots(1, 3, figsize=(9, 3))
for ax, (recording, part) in zip(axes, rows.groupby("recording", sort=False)):
    for (_, model), row in part.iterrows():
        ax.plot(row.seconds, row.gain, "o", color=plot.color(model), label=model)
    ax.set(title=recording, xscale="log", xlabel="seconds to fit")
    ax.set(ylabel="score (nats per count)", xlim=(rows.seconds.min() / 2, rows.seconds.max() * 2))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.margins(y=0.15)
fig.legend(
    *axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4, columnspacing=1
)
show(
    fig,
    "Time against held-out score above Poisson. Higher and further to the left is better.",
    alt="Three scatter plots of time against score, with a point for each method.",
)
headings = {"seconds": "seconds", "gain": "score", "fano": "Fano factor, model over data"}
table(
    rows[list(headings)].rename(columns=headings).rename_axis([None, None]),
    "The same fits. The score is in nats per count above Poisson, and the Fano factor is that of "
    "whole trials in the fit's samples.",
)
seconds = rows.seconds.unstack()
slower = seconds["Partition"] / seconds["VEM"]
say(
    f"""Partition takes {slower.min():.1f} to {slower.max():.1f} times as long as `VEM()`.

    Measured on: {real["hardware"]}. These are seconds of
    {"processor time" if device == "cpu" else "the wall clock"}; all others on this page are by the
    wall clock. The machine was shared, and a time can vary by up to twofold from one run to the
    next, so trust only the large ratios."""
)

# %% [markdown]
# ## A small simulation
#
# The reference simulation has 45 neurons, 12 bins and 75 trials. Here the truth is known, so the
# accuracy is the relative error of the fit that was timed. The paper reports 74 to 164 seconds for
# its VEM on a simulation of this size, with its own code and machine.


# %% tags=["hide-input"]
def race(n_seeds, device):
    return {
        "hardware": speed.hardware(),
        "rows": speed.race(n_seeds, device),
        "floor": speed.round_against_floor(device),
    }


def refits(draws, cores, device):
    return pd.DataFrame(speed.bootstrap_against_paper(draws, n, device) for n in sorted({1, cores}))


result = stored("speed-race", race, recompute=recompute, n_seeds=n_seeds, device=device)
means = result["rows"].groupby("method", sort=False)[["seconds", "u_error", "v_error"]].mean()
means.insert(1, "times VEM's", means.seconds / means.seconds["VEM"])
table(
    means.rename(columns={"u_error": "U error", "v_error": "V error"}).rename_axis(None),
    f"Means over {n_seeds} simulations, on one thread. The paper's KTM ran on one of them, with "
    "each of its optimiser runs cut to a single step, so its time is a lower bound.",
    digits=2,
)
halves = stored("speed-refits", refits, recompute=recompute, draws=200, cores=cores, device=device)
halves, floor = halves.set_index("cores"), result["floor"]
say(
    f"""The 200 refits behind a set of intervals take {halves.refits[1]:.0f} s on one core, and
    {halves.refits[cores]:.0f} s on {cores}, including several seconds to start their processes. A
    fit this small spends most of its time in calling torch, and little in arithmetic. So
    `bootstrap` makes up to 40 refits of `VEM()` at once, in shared calls. Refits of Partition, of
    KTM, and of large or incomplete counts are made one by one.

    Most of the saving over the paper's VEM is in the number of passes over the counts: it takes
    hundreds of gradient steps, where `VEM()` takes about ten Newton-like steps. One such round
    takes {1e3 * floor["round"]:.0f} ms here, of which {1e3 * floor["floor"]:.0f} ms is arithmetic
    that no method of this kind could avoid."""
)

# %% [markdown]
# ## Growth
#
# With $K$ trials, $N$ neurons and $T$ bins, a round's work grows as $KNT(N + T)$ for the trials,
# and at most as $N^3 + T^3$ for the covariances. Memory is a fixed multiple of the counts. Nothing
# forms the gain's whole covariance, which for 1,000 neurons and 50 bins would take 20 GB.
#
# Each size below is simulated with all of Partition's parts planted. `Partition()` then fits it,
# finding its own ranks, and scores all its trials, in a new process.

# %% tags=["hide-input"]
by_trials, largest = [[50, 50, k] for k in (20, 200, 2000)], [1000, 50, 200]
options = {"cores": cores, "device": device, "recompute": recompute}
shapes = [*by_trials, [200, 50, 200], largest]
found = stored("speed-partition", speed.partition_scaling, shapes=shapes, **options)
headings = {
    "fit_seconds": "fit (s)",
    "score_seconds": "score (s)",
    "gigabytes": "GB",
    "between_error": "error between",
    "within_error": "error within",
}
shown = found[list(headings)].rename(columns=headings)
shown.index = pd.Index([" × ".join(map(str, shape)) for shape in shapes], name="N × T × K")
table(
    shown.reset_index(),
    f"Partition on {cores} threads: time, the whole process's peak memory, and the relative errors "
    f"of the two gain covariances. Of the {len(found)} fits, {found.converged.sum()} converged.",
    digits=2,
)
times, large = found.fit_seconds.to_numpy()[: len(by_trials)], found.iloc[-1]
ktm = stored("speed-ktm", speed.ktm_scaling, shapes=[largest], **options).iloc[0]
say(
    f"""Ten times the trials cost at most {(times[1:] / times[:-1]).max():.1f} times the time. A
    thousand neurons are fitted and scored in {large.fit_seconds + large.score_seconds:.0f} s.

    On those same counts KTM takes {ktm.fit_seconds:.0f} s to fit and {ktm.score_seconds:.0f} s to
    score, and needs {ktm.gigabytes:.1f} GB. Its errors are {ktm.between_error:.2f} between trials
    and {ktm.within_error:.2f} within them. It is given the true link, but its model has no gain for
    the whole trial, no drift and no dispersion."""
)

# %% [markdown]
# ## On a GPU
#
# Every estimator takes `device="auto"`, which uses CUDA where there is one. **Speed on a GPU is
# unmeasured**, since we have none. One thing can be counted without one. A GPU is fast only while
# Python queues work ahead of it, and Python must stop and wait whenever it needs a number back,
# for example to decide whether a fit has converged.

# %% tags=["hide-input"]
table(
    stored("speed-waits", speed.waits, recompute=recompute),
    "Calls that would wait for the device, in one fit of the reference simulation.",
)

# %% [markdown]
# This command measures the whole page on your GPU. It needs the `peers` extra, and the three
# recordings from `pmnlv fetch`.
#
# ```bash
# pmnlv run speed -p device cuda
# ```

# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # The hierarchy in detail
#
# This page holds the rules, tables and controls behind [the hierarchy chapter](hierarchy.py). It
# reads that chapter's stored fits, so to make everything anew, recompute the chapter first:
#
# ```sh
# pmnlv fetch allen-gabors
# pmnlv fetch v1-v2
# pmnlv run hierarchy -p recompute True -p store hierarchy-fits
# ```
#
# The flashes have no download, so without them their stored result stays.

# %% tags=["parameters"]
store = ""  # folder that keeps finished fits, so that an interrupted run resumes
n_jobs = 1  # processes that share the fits
recompute = False  # compute and store this page's own results again; needs allen-gabors

# %% tags=["setup"]
import numpy as np
import pandas as pd

from pmnlv import KTM, VEM, Partition, plot
from pmnlv.book import check, plain_warnings, results, say, show, stored, table
from pmnlv.datasets import GABOR_SESSIONS, load_gabors
from pmnlv.studies import hierarchy
from pmnlv.studies.hierarchy import figures, planted
from pmnlv.studies.hierarchy.inference import LIKELY_SESSIONS, in_words, step

plot.use_style()
AREAS = list(hierarchy.AREAS)
source = {"dataset": "allen-gabors", "recompute": recompute}
options = {"store": store or None, "n_jobs": n_jobs}


def from_chapter(name):
    return results.load(f"hierarchy-{name}").value


def load(sessions):
    return {session: load_gabors(session) for session in sessions}


def of(fits, sample="observed"):
    return fits[fits["sample"] == sample]


def area_means(fits):
    """Average over each mouse's fits, and then over mice."""
    mice = fits.groupby(["area", "session"]).mean(numeric_only=True)
    return mice.groupby("area").mean().reindex(AREAS)


# %% [markdown]
# ## What these recordings can test
#
# The paper's gratings exist only in session files of several gigabytes.
# [Another page](allen_sessions.py) runs that analysis for readers who have the files. Here we have
# the same areas and the same rules for units, but another stimulus. The paper does not name its
# three sessions. Only three meet its rule of selection, and they are among our 18.
#
# - **Small patches, not large gratings.** Most patches miss a given neuron, so we see the gain
#   under weak drive.
# - **One bin of 249 ms, not twelve of 150 ms.** $V$ is one number, so time covariance and
#   separability go untested.
# - **No pause between trials.** A response can spill into the next trial, and neighbouring trials
#   share their gain.
# - **One contrast, not two.** Tuning cannot be compared across contrasts.
#
# ## The alignment index
#
# Beside the two numbers of Eq. (area-summaries), the paper uses a third. The *alignment index* of
# [Elsayed et al. (2016)](cite:elsayed2016) asks whether the gain varies in the same directions as
# the activity. Let $\Sigma$ be the covariance of the counts over all trials and bins, stimulus
# included, with eigenvalues $\lambda_1 \ge \lambda_2 \ge \dots$. Let the columns of $E$ be the
# $d = 10$ leading eigenvectors of $U$. Then
#
# $$
# A = \frac{\operatorname{tr}(E^\top \Sigma E)}{\lambda_1 + \dots + \lambda_d} .
# $$ (alignment)
#
# It is at most one, but unrelated directions do not give zero. On average, $d$ random directions
# score
#
# $$
# A_0 = \frac{d}{N} \, \frac{\operatorname{tr} \Sigma}{\lambda_1 + \dots + \lambda_d} ,
# $$ (alignment-chance)
#
# so an area with few units looks well aligned. The paper does not say which covariance it takes for
# $\Sigma$, and the index's size depends on that.
#
# ## The paper's three numbers

# %% tags=["hide-input"]
fits = pd.concat([from_chapter("mice"), from_chapter("shifted")])
show(
    figures.by_area(fits),
    "VEM's three statistics in every mouse, with all units.",
    alt="Gain variance, gain correlation and alignment in four areas, for 18 mice.",
)
show(
    figures.by_area(fits, ["fano", "noise_correlation", "rate"]),
    "The same units without a model. Shifting trials leaves a Fano factor exactly as it was.",
    alt="Fano factor, noise correlation and firing rate in four areas, for 18 mice.",
)
means = {sample: area_means(of(fits, sample)) for sample in fits["sample"].unique()}
rows = {"mice": fits.groupby("area")["session"].nunique(), "units": means["observed"]["units"]}
for name in ("variance", "correlation", "alignment"):
    for sample in ("observed", "matched", "shifted", "shuffled"):
        rows[f"{name}, {sample}"] = means[sample][name]
table(
    pd.DataFrame({name: row[AREAS].map("{:.2g}".format) for name, row in rows.items()})
    .rename_axis(None)
    .T,
    f"""Means over mice. Shuffled trials lose each neuron's own drift, which shifted trials keep. Of
    the {len(fits)} fits, {fits["converged"].sum()} converged.""",
)

# %% tags=["hide-input"]
say(f"""The nulls hold two surprises. They align far better than random directions, because a neuron
    with a large variance stands out in both $U$ and $\\Sigma$. And they change the gain variance,
    from {means["observed"].loc["VISp", "variance"]:.2f} to
    {means["shifted"].loc["VISp", "variance"]:.2f} in VISp, though every neuron keeps its counts. A
    neuron that covaries with others must be given enough gain variance to do so, even if its own
    counts vary no more than Poisson.""")

# %% [markdown]
# ## The paper's claims
#
# Each ratio is paired by mouse, as in Eq. (paired-ratio), and has its own variance. A mouse that
# lacks one of the two areas is left out of that ratio. Three statistics at four steps make twelve
# tests, and we correct for their number by Holm's method.
#
# - A rise or a fall is **supported** if it passes the corrected test at 5%.
# - "Changes little" is **supported** if every 90% interval lies within a factor of 1.25 of one.
#   That amounts to two one-sided tests at 5% ([Schuirmann (1987)](cite:schuirmann1987)). The margin
#   is our choice.
# - A claim is **not supported** if the opposite is shown, and **inconclusive** if neither is.
#
# A ratio must meet its rule both with all units and with matched units.


# %% tags=["hide-input"]
def held_out():
    models = {"VEM": VEM(progress=False), "KTM": KTM(progress=False)}
    return hierarchy.heldout_gains(load(LIKELY_SESSIONS), models, **options)


with plain_warnings():
    heldout = stored("hierarchy-heldout", held_out, **source)
show(
    figures.ratios(hierarchy.claim_ratios(fits)),
    """Ratios between areas, with 90% intervals for the variance and 95% for the others. The grey
    band is the margin, and a star marks a step that passes the corrected test in both samples.""",
    alt="Intervals for four ratios between areas, for each of the three statistics.",
)
table(
    hierarchy.judge_claims(fits, heldout),
    """The paper's claims, judged on patches in 18 mice, with the ratios of the figure and corrected
    p-values. Held-out scores are from three mice. Those trials lie between training trials and
    share their drift, which flatters any model of the gain.""",
)

# %% [markdown]
# ## The same claims with Partition
#
# Partition's gain excludes drift, and its counts need not be Poisson. With one bin it can hardly
# tell private gain from irregular spiking, so its gain variance and gain correlation lean on its
# priors. Its link differs too, so compare its ratios with VEM's, and not its values.

# %% tags=["hide-input"]
parts = from_chapter("partition")
show(
    figures.ratios(hierarchy.claim_ratios(parts)),
    f"Partition's ratios. Of its {len(parts)} fits, {parts['converged'].sum()} converged.",
    alt="Intervals for four ratios between areas, for each of Partition's three statistics.",
)
verdicts = {
    name: hierarchy.judge_claims(each).set_index("claim")["verdict"]
    for name, each in {"VEM": fits, "Partition": parts}.items()
}
table(
    pd.DataFrame(verdicts).query("VEM != 'not testable here'").reset_index(),
    "The verdicts on areas, by both models.",
)

# %% [markdown]
# ## The paper's three mice
#
# ### Intervals within a mouse

# %% tags=["hide-input"]
table(
    hierarchy.interval_table(from_chapter("intervals")),
    """Estimates with 95% bootstrap intervals, and the test for any shared gain.
    The activity's covariance is held fixed in the alignment's interval.""",
)

# %% [markdown]
# ### The paper's tests
#
# The paper compares areas by Wilcoxon rank-sum tests, without saying what one observation is. We
# take it to be one fit, to one stimulus in one mouse, and so fit the three orientations apart.


# %% tags=["hide-input"]
def by_orientation():
    samples = ["observed", "shuffled"]
    return hierarchy.survey(load(LIKELY_SESSIONS), by=["orientation"], samples=samples, **options)


with plain_warnings():
    apart = stored("hierarchy-orientations", by_orientation, **source)
ranks, paired = hierarchy.rank_sum_tests(of(apart)), hierarchy.compare_areas(of(apart))
three = fits[fits["session"].isin(LIKELY_SESSIONS)]
floors = [of(each, "shuffled")["correlation"].mean() for each in (three, apart)]
say(f"""Of the {len(ranks)} steps, {(ranks["p"] < 0.05).sum()} pass the rank-sum test at 5%. But
    three fits to the same neurons are nearly one observation made three times. With the mouse as
    the unit, {(paired["p"] < 0.05).sum()} pass, and {(paired["p_holm"] < 0.05).sum()} after the
    correction. Fewer trials also raise the floor under a correlation: with a third of them, the
    one fitted to shuffled trials goes from {floors[0]:.2f} to {floors[1]:.2f}.""")

# %% [markdown]
# ### The paper's algorithm
#
# Our default VEM has [another posterior](posterior.py) than the paper's, and priors on the tuning
# and on $U$. Compare a gain correlation only with others from the same algorithm.

# %% tags=["hide-input"]
theirs = from_chapter("paper-vem")
rows = {
    f"{name}, {method}": area_means(each)[name]
    for name in ("variance", "correlation", "alignment")
    for method, each in {"ours": of(three), "the paper's": theirs}.items()
}
table(
    pd.DataFrame(rows).rename_axis(None).T,
    f"""Means over the three mice. Of the {len(theirs)} fits by the paper's algorithm,
    {theirs["converged"].sum()} converged.""",
    digits=2,
)

# %% [markdown]
# ## Testing the split of the rise
#
# The chapter swaps parts between two areas. It may seem simpler to take a part out of both, and see
# how their ratio changes. But that would blame a part in which they do not differ: equal drift in
# both areas pulls their ratio towards one. A swap of equal parts changes nothing.
#
# ### Does it find a planted cause?
#
# We simulate mice whose LGd and VISp differ in exactly one part, six mice for each part. These
# counts do not follow Partition: gain multiplies the rate, and irregular neurons fire in bursts.
# The split should give the whole rise to the planted part, and a factor of one to the other two.


# %% tags=["hide-input"]
def planted_mice(n_mice):
    tables = []
    for differs in planted.CHANGES:
        mice = {seed: planted.planted_mouse(differs, seed) for seed in range(n_mice)}
        fitted = hierarchy.survey(
            mice, estimator=Partition(progress=False), samples=["observed"], **options
        )
        tables.append(fitted.assign(differs=differs))
    return pd.concat(tables)


def factors(tables, *areas):
    """A row for each analysis, and a column for each factor with its interval."""
    rows = {
        name: hierarchy.split_ratio(each, *areas).apply(in_words, axis=1)
        for name, each in tables.items()
    }
    return pd.DataFrame(rows).rename_axis(None).T


with plain_warnings():
    known = stored("hierarchy-planted", planted_mice, n_mice=6, recompute=recompute)
table(
    factors({f"{name} differs": part for name, part in known.groupby("differs", sort=False)}),
    "Simulated mice: the factors that Partition finds, with 95% intervals.",
)
stray = max(
    (hierarchy.split_ratio(part)["ratio"].drop(["total", name]) - 1).abs().max()
    for name, part in known.groupby("differs")
)
say(f"""A part that does not differ gets a factor within {stray:.0%} of one. So a factor that close
    to one means nothing, even if its interval excludes one.""")

# %% [markdown]
# ### Where does drift end?
#
# No line in nature divides drift from shared gain. Partition counts as drift only cycles longer
# than about 18 seconds here. Differencing trials that lie $L$ apart removes whatever changes little
# in
# $L$ trials, so by varying $L$ we can move the line.

# %% tags=["hide-input"]
lagged = from_chapter("differenced")
analyses = {"Partition": of(parts), "Partition, matched units": of(parts, "matched")}
analyses |= {f"no model, L = {lag}": rows for lag, rows in lagged.groupby("lag")}
table(factors(analyses), "VISp over LGd, with 95% intervals. Four trials take one second.")
table(
    factors({name: analyses[name] for name in list(analyses)[:3]}, "VISp", "VISam"),
    """The same split within cortex: VISam over VISp. These intervals are not corrected for the
    number of tests, so take them as a lead for another experiment.""",
)

# %% [markdown]
# Eq. (typical-pair) is an approximation. It treats an area's neurons as alike, and adds the sizes
# of two covariances whose signs may differ. The chapter compares its total with the counts' own
# ratio.
#
# ### Switching the parts on in the fit
#
# The chapter swaps parts *after* one fit. We can instead fit again with drift and dispersion
# switched on or off, under the same link and covariance families, and read the paper's own
# statistic from each fit.


# %% tags=["hide-input"]
def switched():
    both = {
        session: data.select(area=["LGd", "VISp"])
        for session, data in load(GABOR_SESSIONS).items()
        if {"LGd", "VISp"} <= set(hierarchy.usable_areas(data))
    }
    models = {"VEM": VEM(progress=False)}
    for name, drift, noise in [
        ("neither", False, "poisson"),
        ("drift", True, "poisson"),
        ("dispersion", False, "com-poisson"),
        ("both", True, "com-poisson"),
    ]:
        models[f"Partition: {name}"] = Partition(drift=drift, noise=noise, tol=1e-5, progress=False)
    return pd.concat(
        hierarchy.survey(both, estimator=model, samples=["matched"], **options).assign(model=name)
        for name, model in models.items()
    )


with plain_warnings():
    switches = stored("hierarchy-switches", switched, **source)
rows = {
    name: dict(area_means(each).loc[["LGd", "VISp"], "correlation"])
    | {"VISp / LGd": in_words(step(each, "correlation"))}
    for name, each in switches.groupby("model", sort=False)
}
table(
    pd.DataFrame.from_dict(rows, orient="index"),
    """The gain correlation of 15 matched units an area, in the mice that have both areas, and its
    ratio with a 95% interval.""",
    digits=2,
)

# %% [markdown]
# With the dispersion on, this statistic leans on the priors, as we said above. That is why the
# chapter does not take its factors from this table.
#
# ### Responses that outlast their trial
#
# A response that spills into the next trial would pass for shared gain. We can subtract each
# neuron's mean response to the *previous* trial's stimulus, and see whether the correlations
# change.


# %% tags=["hide-input"]
def serial():
    return pd.DataFrame(
        {"session": session, "area": area} | hierarchy.serial_dependence(data)
        for session in GABOR_SESSIONS
        for area, data in hierarchy.usable_areas(load_gabors(session)).items()
    )


effects = area_means(stored("hierarchy-serial", serial, **source))
spill = (1 - effects["without_previous"] / effects["noise_correlation"]).abs().max()
say(f"""That moves no area's mean noise correlation by more than {spill:.1%}. Neighbouring trials do
    resemble each other, but this leaves the intervals over mice valid, since each mouse gives them
    one number for an area.""")

# %% [markdown]
# ## Sharing between V1 and V2
#
# The macaque's two areas were recorded together, so one fit of all their units also gives the gain
# correlation *between* areas. It describes one animal, and has no interval over animals.

# %% tags=["hide-input"]
together = from_chapter("macaque")["together"]
together["pair"] = together["area"] + " with " + together["other"]
together["scale"] += " trials"
table(
    together.pivot(index="pair", columns="scale", values="correlation").rename_axis(
        index=None, columns=None
    ),
    "Partition's mean gain correlation at each time scale, with bins of 160 ms.",
    digits=2,
)

# %% [markdown]
# ## Exercises

# %% [markdown] tags=["exercise"]
# ### The alignment index (coding)
#
# Complete `alignment_index` from Eq. (alignment). Mind the order in which `np.linalg.eigh` returns
# eigenvalues.


# %% tags=["solution"]
def alignment_index(gain, activity, d):
    """Return the alignment of the `d` leading directions of `gain` with `activity`."""
    # BEGIN SOLUTION: project the activity on the gain's leading eigenvectors, then normalise
    basis = np.linalg.eigh(gain)[1][:, -d:]
    return np.trace(basis.T @ activity @ basis) / np.linalg.eigvalsh(activity)[-d:].sum()
    # WRONG: basis = np.linalg.eigh(gain)[1][:, -d:]
    # WRONG: return np.trace(basis.T @ activity @ basis) / np.trace(activity)
    # WRONG 2: basis = np.linalg.eigh(gain)[1][:, :d]
    # WRONG 2: return np.trace(basis.T @ activity @ basis) / np.linalg.eigvalsh(activity)[:d].sum()
    # WRONG 3: basis = np.linalg.eigh(activity)[1][:, -d:]
    # WRONG 3: return np.trace(basis.T @ gain @ basis) / np.linalg.eigvalsh(gain)[-d:].sum()
    # WRONG 4: basis = np.linalg.eigh(gain)[1][-d:].T
    # WRONG 4: return np.trace(basis.T @ activity @ basis) / np.linalg.eigvalsh(activity)[-d:].sum()
    # WRONG 5: basis = np.linalg.eigh(gain)[1][:, -d:]
    # WRONG 5: return np.trace(basis.T @ activity @ basis) / np.linalg.eigvalsh(gain)[-d:].sum()
    # WRONG 6: basis = np.linalg.eigh(gain)[1][:, -3:]
    # WRONG 6: return np.trace(basis.T @ activity @ basis) / np.linalg.eigvalsh(activity)[-3:].sum()
    # END SOLUTION


# %% tags=["check"]
with check():
    one, other = (np.cov(x) for x in np.random.default_rng(0).normal(size=(2, 8, 12)))
    assert np.isclose(alignment_index(one, one, 3), 1), "A matrix must align fully with itself."
    assert alignment_index(np.linalg.inv(one), one, 3) < 0.5, "Opposite directions score too high."
    for d in (3, 1, 5):
        assert np.isclose(alignment_index(one, other, d), hierarchy.alignment(one, other, d)[0]), (
            f"Wrong for d = {d}. Take d directions from `gain`, and the variances from `activity`."
        )

# %% [markdown] tags=["exercise"]
# ### A peak made of unit counts (interpretation)
#
# Prove Eq. (alignment-chance). A colleague then records 75 units in one area and 20 in another,
# finds alignments of 0.45 and 0.60, and concludes that gain follows the activity more closely in
# the second. The ten leading eigenvalues of $\Sigma$ hold 40% and 80% of its trace. What do
# you reply?

# %% [markdown] tags=["solution"]
# For a uniformly random subspace, the mean of the projector $E E^\top$ is unchanged by rotations,
# so it is a multiple of the identity. Its trace is $d$, so it is $(d / N) I$, and the mean of
# $\operatorname{tr}(E E^\top \Sigma)$ is $(d / N) \operatorname{tr} \Sigma$.
#
# Chance is $(10/75) / 0.4 = 0.33$ in the first area and $(10/20) / 0.8 = 0.625$ in the second. Only
# the first beats a random subspace. To compare the two, draw equally many units from each.

# %% [markdown] tags=["exercise"]
# ### A floor under the correlation (derivation)
#
# Suppose that each estimated correlation is Gaussian about its true value $r$, with standard
# deviation $s$. Find the mean of its absolute value when $r = 0$, and when $|r|$ is much larger
# than $s$. Should we subtract the null from the fitted mean absolute correlation?

# %% [markdown] tags=["solution"]
# At $r = 0$ the mean is that of a half-normal variable, $s \sqrt{2 / \pi}$. When $|r| \gg s$ the
# estimate keeps its sign, and the mean is $|r|$ with no bias. The null is a floor and not an
# offset: subtracting it is right for unrelated neurons and takes too much from correlated ones. It
# is better shown beside the estimate.

# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Shared gain along the visual hierarchy
#
# Signals from the eye pass through the thalamus (LGd) to primary visual cortex (VISp), and on to
# higher areas such as VISrl and VISam. Does the way in which neurons vary together change along
# that path? In three mice, [Thomas et al. (2026)](cite:thomas2026) find that it does: the gain's
# correlation rises from LGd to VISp, and then falls.
#
# We repeat their analysis in 18 mice. Then we use Partition to ask what the rise is made of.

# %% [markdown] tags=["goals"]
# **Goals.** Compare brain areas with each mouse as one observation, tell "no difference" from
# "inconclusive", and split a difference into drift, regularity and shared gain.
#
# **Prerequisites.** [The model](model.py), [Partition](partition.py) and confidence intervals.
#
# **Time.** 45 minutes.

# %% tags=["parameters"]
session = 766640955  # the mouse of the first fit
n_matches = 2  # random matched samples a mouse
draws = 20  # bootstrap refits an area
paper_rounds = 200  # most rounds of the paper's VEM
store = ""  # folder that keeps finished fits, so that an interrupted run resumes
n_jobs = 1  # processes that share the fits
recompute = False  # compute and store again; needs allen-gabors, and skips other absent data

# %% tags=["setup"]
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import stats

from pmnlv import VEM, Partition, plot
from pmnlv.analysis.checks import noise_correlations
from pmnlv.analysis.sharing import area_sharing
from pmnlv.book import check, literal, plain_warnings, results, say, show, stored
from pmnlv.datasets import GABOR_SESSIONS, load_flashes, load_gabors, load_v1_v2
from pmnlv.studies import hierarchy
from pmnlv.studies.hierarchy import decomposition, figures, time_scales
from pmnlv.studies.hierarchy.inference import LIKELY_SESSIONS, in_words, step

plot.use_style()
AREAS = list(hierarchy.AREAS)
source = {"dataset": "allen-gabors", "recompute": recompute}
options = {"store": store or None, "n_jobs": n_jobs}


def load(sessions):
    return {session: load_gabors(session) for session in sessions}


def of(fits, sample="observed"):
    return fits[fits["sample"] == sample]


# %% [markdown]
# ## One number for an area
#
# The recordings come from the Allen Institute ([Siegle et al. (2021)](cite:siegle2021); see
# [the terms of use](../book/reference/data.md)). Each mouse saw a small striped patch, at 81 places
# and 3 orientations, 15 times each. The patches came four a second, so a trial is a single bin of a
# quarter of a second. The paper used large gratings that last two seconds, so this is a second test
# of its claims, and it cannot refute them for gratings.
#
# We fit each area of each mouse by itself, if it has at least 20 units. A *unit* is one neuron, as
# far as spike sorting can tell. Here is one such fit.


# %%
def one_area(session):
    data = hierarchy.usable_areas(load_gabors(session))["VISp"]
    fit = VEM(progress=False).fit(data)
    return {"gain": fit.neuron_covariance_, "noise": noise_correlations(data)}


with plain_warnings():
    first = stored("hierarchy-first", one_area, live=True, session=session, **source)

# %% tags=["hide-input"]
fig, panels = plt.subplots(1, 2, figsize=(8, 3.4))
order = plot.cluster_order(first["gain"])
plot.correlation(first["noise"], order=order, ax=panels[0]).set_title("noise correlation")
plot.correlation(first["gain"], order=order, ax=panels[1]).set_title("gain correlation")
show(
    fig,
    f"Correlations between {len(order)} VISp units of session {literal(session)}, sorted alike.",
    alt="Two correlation matrices with the same pattern, faint for counts and strong for the gain.",
)

# %% [markdown]
# The two matrices have the same pattern, but the gain's is stronger. Spiking adds noise that no two
# neurons share, and that dilutes the counts' correlations, as in Eq. (dilution). The model takes
# this noise out, on the assumption that it is Poisson.
#
# The paper sums up a fit by the mean absolute value of the gain's correlations, $\bar r$, and by
# the mean variance of one neuron's gain, $\bar\sigma^2$:
#
# $$
# \begin{aligned}
# \bar r &= \frac{2}{N(N-1)} \sum_{n < n'} \frac{|U_{nn'}|}{\sqrt{U_{nn} U_{n'n'}}} , \\
# \bar\sigma^2 &= \frac{1}{NT} \sum_{n,t} U_{nn} V_{tt} .
# \end{aligned}
# $$ (area-summaries)
#
# We call them the area's *gain correlation* and *gain variance*.
#
# ## The paper's analysis, in 18 mice
#
# A comparison of gain correlations needs two controls. First, even unrelated neurons seem a little
# correlated. To see how much, we also fit *shifted* trials, in which each neuron's fluctuations are
# moved in time by a different amount. A neuron keeps its own slow drift, but shares nothing.
# Second, areas differ in how many units they have, and how fast those fire. So we also fit
# *matched* units: 15 from each of a mouse's areas, chosen to have nearly equal rates.


# %% tags=["hide-input"]
def all_mice(n_matches, estimator=None, samples=("observed", "shuffled")):
    recordings, shared = load(GABOR_SESSIONS), {"estimator": estimator, **options}
    whole = hierarchy.survey(recordings, samples=samples, **shared)
    matched = hierarchy.survey(recordings, samples=["matched"], seeds=range(n_matches), **shared)
    return pd.concat([whole, matched])


def shifted():
    return hierarchy.survey(load(GABOR_SESSIONS), samples=["shifted"], **options)


def with_intervals(draws):
    return hierarchy.survey(load(LIKELY_SESSIONS), samples=["observed"], draws=draws, **options)


def published(paper_rounds):
    vem = VEM(posterior="matrix-normal", max_iter=paper_rounds, progress=False)
    return hierarchy.survey(load(LIKELY_SESSIONS), estimator=vem, samples=["observed"], **options)


with plain_warnings():
    fits = stored("hierarchy-mice", all_mice, n_matches=n_matches, **source)
    null = stored("hierarchy-shifted", shifted, **source)
    sure = stored("hierarchy-intervals", with_intervals, draws=draws, **source)
    theirs = stored("hierarchy-paper-vem", published, paper_rounds=paper_rounds, **source)
show(
    figures.by_area(pd.concat([fits, null]), ["correlation"]),
    "The gain correlation that VEM fits in each area of 18 mice, with all units.",
    alt="Gain correlation in four areas, with a line for each mouse. Most lines rise to VISp.",
)

# %% [markdown] tags=["question"]
# Each dot rests on 3,645 trials. Why not pick one mouse, and compare its areas with
# [bootstrap intervals](uncertainty.py)?

# %% tags=["answer"]
reach = ((sure["correlation_high"] - sure["correlation_low"]) / 2).median()
scatter = of(fits).groupby("area")["correlation"].std().mean()
say(f"""Such an interval is about those units in that mouse. Here it reaches about {reach:.2f} to
    either side. But the same area's gain correlation varies from mouse to mouse, with a standard
    deviation of {scatter:.2f}. To learn about the next mouse, we need more mice, and not more
    trials.""")

# %% [markdown]
# Mice differ in how alert they are, and that moves all of a mouse's areas together. So we compare
# two areas $a$ and $b$ within each mouse $m$, by the logarithm of their ratio:
#
# $$
# \ell_m = \log \frac{\bar r_{mb}}{\bar r_{ma}} .
# $$ (paired-ratio)
#
# We average $\ell_m$ over mice, and give that mean the usual confidence interval from Student's $t$
# distribution. Taking exponentials turns the mean and the interval's ends back into ratios. A ratio
# of one means no difference. In the text, each ratio is followed by its 95% interval in brackets.

# %% tags=["hide-input"]
ratios = hierarchy.claim_ratios(fits)
show(
    figures.ratios(ratios[ratios["statistic"] == "correlation"]),
    """Ratios of gain correlation between areas, with 95% intervals over mice. A star marks a
    difference that is significant with all units and with matched units, after a correction for
    the number of tests.""",
    alt="Four ratios with intervals. Only that of VISp to LGd lies far from one.",
)

# %% tags=["hide-input"]
verdict = hierarchy.judge_claims(fits).set_index("claim")["verdict"]
rise, fall = step(of(fits), "correlation"), step(of(fits), "correlation", "VISp", "VISam")
ours = of(fits)[of(fits)["session"].isin(LIKELY_SESSIONS)]
say(f"""**The rise from LGd to VISp is {verdict["Gain correlation rises from LGd to VISp"]}.** The
    ratio is {in_words(rise)}, in the {rise["mice"]:.0f} mice that have both areas. The result does
    not depend on our changes to VEM. In the three mice that the paper probably used, the paper's
    algorithm gives a ratio of {step(theirs, "correlation")["ratio"]:.2f}, and ours
    {step(ours, "correlation")["ratio"]:.2f}.

    **The fall from VISp to VISam is {verdict["Gain correlation falls from VISp to VISam"]}.** The
    ratio is {in_words(fall)} with all units, and
    {in_words(step(of(fits, "matched"), "correlation", "VISp", "VISam"))} with matched units.""")

# %% [markdown] tags=["question"]
# May we conclude that the gain correlation does not fall within cortex?

# %% tags=["answer"]
say(f"""No. The interval allows a fall of up to {1 - fall["low"]:.0%}. Failing to show a difference
    is not the same as showing that there is none. What we can say is that a much larger fall is
    unlikely, for this stimulus.""")

# %% tags=["hide-input"]
little = "Gain variance changes little"
say(f"""The paper also says that the gain variance changes little. To show that, we must say how
    little. We allow a factor of 1.25 either way, and ask that the ratio's whole 90% interval lie
    within that margin. This is the usual *test of equivalence*: each end of the interval makes a
    one-sided test at the 5% level. The claim is {verdict[f"{little} from LGd to VISp"]} from LGd to
    VISp, and {verdict[f"{little} within cortex"]} within cortex.""")

# %% [markdown]
# [The details page](hierarchy_details.py) judges all of the paper's claims in this way, with VEM
# and with Partition.
#
# ## What is the rise made of?
#
# It is tempting to read the rise as "cortex shares more gain". But VEM has no other way to explain
# a correlation, and [we have seen](partition.py) that it leaves two things out.
#
# - **Drift.** Rates change slowly over a recording. Neurons that drift together are correlated.
# - **Regularity.** A neuron that fires in bursts adds more noise of its own than one that fires
#   regularly, and so its correlations are diluted more.
#
# Partition has a part for each, so we fit it to every area. It divides a neuron's variance from
# trial to trial into drift $d$, shared gain $s$ and a private remainder $p$. We measure each in
# units of the mean count, so that $d + s + p$ is the Fano factor. A Poisson neuron has $p = 1$, a
# bursting one has more, and a regular one has less. So we measure regularity by $p$: the lower it
# is, the more regular the neuron. Any gain that is the neuron's own also counts toward $p$.


# %% tags=["hide-input"]
def with_partition(n_matches):
    return all_mice(n_matches, Partition(progress=False), ["observed"])


with plain_warnings():
    parts = stored("hierarchy-partition", with_partition, n_matches=n_matches, **source)
show(
    figures.by_area(parts, ["drift_variance", "shared_variance", "private_variance"]),
    "The three parts of a typical neuron's variance, by Partition, with all units.",
    alt="Three panels, for drift, shared gain and private variance, in four areas of 18 mice.",
)

# %% tags=["hide-input"]
sizes = {name: step(of(parts), f"{name}_variance") for name in ("drift", "private")}
say(f"""The areas differ in more than shared gain. VISp has {in_words(sizes["private"])} times the
    private variance of LGd, and {in_words(sizes["drift"])} times the drift.""")

# %% [markdown] tags=["question"]
# Why not simply compare Partition's gain correlations, as we did VEM's?

# %% [markdown] tags=["answer"]
# A gain correlation divides by each neuron's gain variance, which includes its private gain. With
# one bin a trial, private gain and irregular spiking look almost alike: both raise the neuron's
# variance, and neither touches another neuron. The data fix their sum, $p$, but hardly how it is
# divided. So we use a measure that needs only the sum: the noise correlation.

# %% [markdown]
# Drift and shared gain also make two neurons covary. Call the mean absolute values of those
# covariances $c_d$ and $c_s$, again relative to the mean count. A typical pair then has the noise
# correlation
#
# $$
# r \approx \frac{c_d + c_s}{d + s + p} .
# $$ (typical-pair)
#
# Now take this formula with one mouse's LGd values, and replace them by its VISp values, a part at
# a time. We swap in VISp's drift ($c_d$ and $d$), then its regularity ($p$), then its shared gain
# ($c_s$ and $s$). Each swap multiplies $r$ by some factor, and the three factors multiply to the
# whole rise. The order of the swaps is arbitrary, so we average over all six orders.
#
# A result that only a model can see deserves suspicion, so we also estimate the three parts without
# one. Subtracting each trial from the next cancels drift, so the variance that disappears is the
# drift's. We then predict each neuron's differences from those of the other neurons, by regression.
# What can be predicted is shared, and the rest is private. [The details page](hierarchy_details.py)
# also tests the split on simulated mice, where the cause is known.


# %% tags=["hide-input"]
def differenced(lags):
    areas = {key: hierarchy.usable_areas(data) for key, data in load(GABOR_SESSIONS).items()}
    return decomposition.differenced_areas(areas, lags)


lagged = stored("hierarchy-differenced", differenced, lags=[1, 4, 16, 64], **source)
splits = {
    "Partition": hierarchy.split_ratio(of(parts)),
    "matched units": hierarchy.split_ratio(of(parts, "matched")),
    "no model": hierarchy.split_ratio(lagged[lagged["lag"] == 1]),
}
show(
    figures.split(splits),
    """The ratio of the noise correlation in VISp to that in LGd, and the three factors
    that multiply to it, with 95% intervals over mice. A factor below one works against the
    rise.""",
    alt="Intervals for the total, shared gain, regularity and drift, in three analyses.",
)

# %% tags=["hide-input"]
split = splits["Partition"]


def judged(part):
    """Say what the three analyses agree on."""
    rows = pd.DataFrame([each.loc[part] for each in splits.values()])
    sure, raises = (rows["low"] > 1) | (rows["high"] < 1), rows["ratio"] > 1
    if raises.nunique() > 1 or not sure.any():
        return "has an inconclusive effect"
    effect = "adds to the rise" if raises.all() else "works against the rise"
    return effect if sure.all() else f"{effect}, though only {sure.sum()} of 3 intervals exclude 1"


order_effect = max((split["most"] / split["ratio"]).max(), (split["ratio"] / split["least"]).max())
measured = step(of(fits), "noise_correlation")["ratio"]
totals = [each.loc["total", "ratio"] for each in splits.values()]
by_gain = [each.loc["shared gain", "ratio"] for each in splits.values()]
say(f"""The noise correlation is {measured:.2f} times as large in VISp as in LGd. The three analyses
    put this total between {min(totals):.2f} and {max(totals):.2f}, since Eq. (typical-pair) is an
    approximation, and matching changes the units. With Partition and all units:

    - **Shared gain {judged("shared gain")}.** Its factor is {in_words(split.loc["shared gain"])}.
    - **Regularity {judged("regularity")}.** Its factor is {in_words(split.loc["regularity"])}.
    - **Drift {judged("drift")}.** Its factor is {in_words(split.loc["drift"])}.

    Changing the order of the swaps never moves a factor by more than {order_effect - 1:.0%}. The
    method matters more: the three analyses give shared gain from {min(by_gain):.2f} to
    {max(by_gain):.2f}.

    VEM's gain correlation rises by a factor of {rise["ratio"]:.2f}, which is more than the noise
    correlation does. The extra comes from undoing the dilution by spiking noise: the lower an
    area's Fano factor, the more a Poisson model scales its correlations up.""")

# %% tags=["hide-input"]
switches = results.load("hierarchy-switches").value
switched = {name: step(rows, "correlation")["ratio"] for name, rows in switches.groupby("model")}
say(f"""The gain correlation is thus sensitive to what a model leaves out. With matched units, and
    Partition's drift and dispersion both switched off, its ratio of VISp to LGd is
    {switched["Partition: neither"]:.1f}. Allowing for regularity alone makes that
    {switched["Partition: dispersion"]:.1f}, for drift alone {switched["Partition: drift"]:.1f}, and
    for both {switched["Partition: both"]:.1f}.""")

# %% tags=["hide-input"]
again = hierarchy.judge_claims(parts).set_index("claim")["verdict"]
later = [step(of(parts, name), "correlation", "VISp", "VISam") for name in ("observed", "matched")]
say(f"""And the fall within cortex? By Partition's gain correlation, which is only a rough guide
    with one bin, VISam over VISp is {in_words(later[0])}, and {in_words(later[1])} with matched
    units. We accept a claim only if it holds both with all units and with matched units, so this
    one is {again["Gain correlation falls from VISp to VISam"]}.""")

# %% [markdown]
# ## What time resolution adds
#
# With one bin, a gain that lasts the whole trial looks like one that flickers within it. Several
# bins tell them apart. We have two such recordings: six cortical areas of a mouse that saw flashes,
# and areas V1 and V2 of a macaque that saw a grating. We again fit Partition to matched units.


# %% tags=["hide-input"]
def flashes():
    return time_scales.time_scales(load_flashes(bin_width=0.05), units=20, **options)


def macaque():
    data = load_v1_v2(bin_width=0.16, order_as_onsets=True)
    together = area_sharing(Partition(progress=False).fit(data))
    return {"apart": time_scales.time_scales(data, units=15, **options), "together": together}


def from_recording(name, compute, dataset):
    try:
        return stored(name, compute, dataset=dataset, recompute=recompute)
    except FileNotFoundError:
        return stored(name, compute, dataset=dataset)


with plain_warnings():
    mouse = from_recording("hierarchy-flashes", flashes, "allen-flashes")
    monkey = from_recording("hierarchy-macaque", macaque, "v1-v2")
show(
    figures.time_scales(
        {"mouse: 5 bins of 50 ms": mouse, "macaque: 8 bins of 160 ms": monkey["apart"]}
    ),
    """Shared gain between trials and within them. A dot is one of four random choices of matched
    units, 20 in the mouse and 15 in the macaque. The choices overlap, and in V2 all four are the
    same. A zero means that the fit found too little evidence of sharing. The flashes have no
    onsets, so their drift counts as shared between trials. In the macaque, the trials' order stands
    in for onsets.""",
    alt="Bars of shared variance between and within trials, for six mouse areas and for V1 and V2.",
)


# %% tags=["hide-input"]
def within(rows, kind):
    """The part of the sharing that lies within trials, by the fit or by the raw counts."""
    return rows[f"{kind}_within"].sum() / rows[[f"{kind}_within", f"{kind}_between"]].sum().sum()


apart = monkey["apart"]
shared = apart.groupby("area")[figures.SCALES].mean().sum(axis=1)
rates = apart.groupby("area")["rate"].mean()
say(f"""In the macaque, {within(apart, "shared"):.0%} of the shared variance in a bin comes and goes
    within a trial. One bin for the whole trial would have missed it. The raw noise correlations,
    split in the same way, give {within(apart, "counts"):.0%}. In the mouse the two figures are
    {within(mouse, "shared"):.0%} and {within(mouse, "counts"):.0%}: its bins hold few spikes, and
    the fit keeps only sharing for which the evidence is clear.

    Shared gain is {shared["V1"]:.0%} of the trial-to-trial variance in V1, and {shared["V2"]:.0%}
    in V2. But that is a fact about these units in one animal, and even after matching, the two
    areas fire {rates["V1"]:.0f} and {rates["V2"]:.0f} spikes a second. One animal can show that
    sharing has two time scales. It cannot show how areas differ in the next animal.""")

# %% [markdown] tags=["question"]
# Add up a trial's bins. Will shared gain be a larger or a smaller part of that count's variance?

# %% tags=["answer"]
say(f"""Larger, if it lasts. Over $T$ bins, independent noise adds up to $T$ times its variance, but
    a gain that lasts the trial adds up to $T^2$ times. In the mouse, the share goes from
    {mouse[figures.SCALES].sum(axis=1).mean():.0%} in a bin to {mouse["trial_shared"].mean():.0%} in
    a trial. So compare correlations only at equal bin widths.""")

# %% [markdown]
# ## Exercises

# %% [markdown] tags=["exercise"]
# ### Count mice, not fits (coding)
#
# Arrays `a` and `b` hold a statistic for two areas, with shape (mice, stimuli). Return the p-value
# of a two-sided $t$ test on the log ratio of the areas, counting each mouse as one observation.
# Average each mouse's log ratios over stimuli.


# %% tags=["solution"]
def p_over_mice(a, b):
    """Return the p-value for a difference between two areas."""
    # BEGIN SOLUTION: reduce each mouse to one log ratio, then use stats.ttest_1samp
    return stats.ttest_1samp(np.log(b / a).mean(axis=1), 0).pvalue
    # WRONG: return stats.ttest_1samp(np.log(b / a).ravel(), 0).pvalue
    # WRONG 2: return stats.ttest_1samp(np.log(b / a).mean(axis=0), 0).pvalue
    # WRONG 3: return stats.ttest_ind(np.log(a).mean(axis=1), np.log(b).mean(axis=1)).pvalue
    # WRONG 4: return stats.ttest_1samp((b / a).mean(axis=1), 1).pvalue
    # WRONG 5: return stats.ttest_1samp(np.log(b / a).mean(axis=1), 0, alternative="greater").pvalue
    # WRONG 6: return stats.ttest_rel(b.mean(axis=1), a.mean(axis=1)).pvalue
    # WRONG 7: return stats.ttest_1samp(np.log(b / a)[:, 0], 0).pvalue
    # WRONG 8: return stats.ttest_1samp(np.log(b / a).mean(axis=1), 0).pvalue / 2
    # END SOLUTION


# %% tags=["check"]
with check():
    rng = np.random.default_rng(0)
    mice = np.exp(rng.normal(0, 0.2, (100, 2, 3, 1)) + rng.normal(0, 0.05, (100, 2, 3, 8)))
    rejected = np.mean([p_over_mice(a, b) < 0.05 for a, b in mice])
    assert rejected < 0.15, (
        f"You find a difference in {rejected:.0%} of experiments that have none."
    )
    a, b = mice[0, 0], 1.5 * mice[0, 1]
    p, alertness = p_over_mice(a, b), np.array([[1], [3], [9]])
    assert np.isclose(p_over_mice(alertness * a, alertness * b), p), (
        "Scaling both areas of one mouse changes your answer. Take ratios within mice."
    )
    assert np.isclose(p_over_mice(b, a), p), (
        "Swapping the areas changes your answer. Use logarithms and a two-sided test."
    )
    assert np.isclose(p_over_mice(a[:, ::-1], b[:, ::-1]), p), "Use every stimulus alike."
    changes = np.exp([[0.1, 0.1], [0.2, 0.2], [0.6, 0.6]])
    assert np.isclose(p_over_mice(np.ones((3, 2)), changes), 0.1885, atol=1e-3), (
        "Log ratios of 0.1, 0.2 and 0.6 in three mice should give p = 0.19."
    )

# %% [markdown] tags=["exercise"]
# ### What the model adds (derivation)
#
# Eq. (dilution) says that two similar neurons with gain correlation $\rho$ and Fano factor $F$ have
# a noise correlation of about $\rho \, (1 - 1/F)$. Solve it for $\rho$. Two areas both have a noise
# correlation of 0.1, but bursts give the first a Fano factor of 2, and the second has 1.25. What
# ratio of gain correlations will a Poisson model report? What happens as $F$ nears one?

# %% [markdown] tags=["solution"]
# With noise correlation $r$, we get $\rho = r F / (F - 1)$. That is 0.2 in the first area and 0.5
# in the second, a ratio of 2.5, though the counts are equally correlated. The model has taken the
# bursts for private gain.
#
# As $F$ nears one, the estimate divides by a number that vanishes. It grows noisy, and anything
# that lowers the Fano factor, such as a neuron's pause after each spike, inflates it.

# %% [markdown] tags=["exercise"]
# ### Split a rise by hand (interpretation)
#
# In each of three areas, all neurons are alike and fire one spike a trial on average. The table
# gives the parts of a neuron's variance. Drift and shared gain are common to all the neurons of an
# area, so their variances are also the covariances of a pair.
#
# | Area | Drift | Shared | Private |
# |---|---|---|---|
# | A | 0.1 | 0.1 | 1.8 |
# | B | 0.1 | 0.1 | 0.8 |
# | C | 0.1 | 0.4 | 2.0 |
#
# Find each area's noise correlation. A colleague says that B and C both "share twice as much gain"
# as A. Use Eq. (typical-pair) to say what is true.

# %% [markdown] tags=["solution"]
# The noise correlations are $0.2 / 2 = 0.1$ in A, $0.2 / 1 = 0.2$ in B, and $0.5 / 2.5 = 0.2$ in C.
#
# B has exactly the shared gain of A, so its whole factor of 2 is regularity. C has four times A's
# shared variance. Swapping that into A gives $0.5 / 2.3$, a factor of 2.17, and C's private
# variance then gives a factor of 0.92. Equal correlations can have quite different causes.

# %% [markdown]
# ## Summary
#
# - Each mouse is one observation, however many trials it has. Compare areas within each mouse, with
#   shifted trials and matched units as controls.
# - An interval that includes "no difference" does not show that there is none. That takes a margin,
#   and a test of equivalence.
# - A correlation can rise because neurons share more, or because they add less noise of their own.
#   To tell which, an analysis must allow for both.

# %% tags=["hide-input"]
say(f"""In these 18 mice, the paper's rise from LGd to VISp is
    {verdict["Gain correlation rises from LGd to VISp"]}, and its fall within cortex is
    {verdict["Gain correlation falls from VISp to VISam"]}. Shared gain {judged("shared gain")}.
    Regularity {judged("regularity")}. Drift {judged("drift")}. All of this is for small patches;
    [the paper's gratings](allen_sessions.py) await a reader who has the files.""")

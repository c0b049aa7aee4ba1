# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Inside the default fit
#
# [A better posterior](posterior.py) gives the idea behind `VEM()`. This page has the rest: the
# priors, the optimiser, how `"auto"` chooses a family, and how `score` is computed. `Partition()`
# runs on the same code, and the last section says what it adds. All counts here are simulated.

# %% tags=["parameters"]
seed = 0  # seed of the simulations

# %% tags=["setup"]
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from numpy.linalg import cholesky, eigh, inv, slogdet
from scipy import linalg, stats

import pmnlv
from pmnlv import plot
from pmnlv.book import agree, show, table

plot.use_style()
rng = np.random.default_rng(seed)

# %% [markdown]
# ## The objective
#
# Real recordings have empty bins, quiet neurons and few repeats, and a bare likelihood overfits
# them. `VEM()` therefore maximises, and records in `objective_`,
#
# $$
# \begin{aligned}
# & \mathcal{L}_{\text{restricted}} + \log p(f) + \log p(U) + \log p(V) \\
# & \quad + \log \frac{\bar\sigma^2}{(1 + \bar\sigma^2)^2} .
# \end{aligned}
# $$ (objective)
#
# This is not on the scale of the paper's ELBO, so compare fits by `score`. The last term is a weak
# prior that keeps the mean gain variance $\bar\sigma^2$ off zero. The sections below give the
# others.
#
# ### A prior on the tuning
#
# A bin that never holds a spike has its maximum likelihood at $f = -\infty$, and one spike there in
# new data would have probability zero. So each neuron's tuning is split into a mean over conditions
# and the differences between them, and each of those into cosines over time. Every component gets a
# Gaussian prior, whose variance is estimated once from the recording. Components that stand above
# the noise are kept, and the rest shrink.
#
# ### A prior on each factor
#
# Let $F$ be $U$ or $V$, with $n$ rows. Write $\ell_i = \log F_{ii}$, and $\bar\ell$ for their mean.
# Three strengths, $w$, $c$ and $\kappa$, weigh three terms:
#
# $$
# \begin{aligned}
# 2 \log p(F) = {} & -w \Big[ n \log \frac{\operatorname{tr} F^{-1}}{n} + \log\det F \Big] \\
# & - c \Big[ n \log \frac{\operatorname{tr} F}{n} - \log\det F \Big] \\
# & - \kappa \sum_i (\ell_i - \bar\ell)^2 .
# \end{aligned}
# $$ (factor-prior)
#
# The first line acts like $w$ extra observations of uncorrelated gain. It lifts eigenvalues that
# would fall to zero, and barely touches large ones. The second holds large eigenvalues down; it
# applies to dense factors, and $c$ is negligible unless spikes are scarce. The third pulls the
# variance of a neuron with few spikes toward the others'. All are zero at a multiple of the
# identity and ignore the scale of $F$, as the scale ambiguity requires. A kernel gets only the
# third. The strengths are set in `pmnlv/model/priors.py`.
#
# ### A restricted likelihood
#
# A fitted tuning absorbs the average gain of its condition's trials, which is why a sample variance
# divides by $K - 1$. With many conditions and few repeats the loss is large. The cure of
# [Patterson and Thompson (1971)](cite:patterson1971) is to average over $f$ as we do over the gain.
# It is known as restricted maximum likelihood, or REML.
#
# Treat the $K$ trials of one condition as Gaussian readings of the drive, with noise of variance
# one. Let each neuron's tuning have prior covariance $\Lambda$ over time. The trials can be rotated
# into $K - 1$ differences and one sum. The differences do not involve $f$, and have covariance
# $I + V \otimes U$. The sum, divided by $\sqrt K$, has $K \Lambda \otimes I$ on top of that. With
# $B = I + K \Lambda$, the log determinant of the covariance of all the readings is
#
# $$
# \begin{aligned}
# & (K - 1) \log\det(I + V \otimes U) + N \log\det B \\
# & \quad + \log\det(I + B^{-1/2} V B^{-1/2} \otimes U) .
# \end{aligned}
# $$ (restricted)
#
# So $\mathcal{L}_{\text{restricted}}$ is the ELBO with one trial of each condition given
# $B^{-1/2} V B^{-1/2}$ in place of $V$ in its posterior covariance. Where the tuning is free, $B$
# is large and that trial drops out. Where the prior holds the tuning still, it counts in full. For
# Poisson counts, and neurons with unequal priors, this is an approximation.

# %% tags=["verify"]
K, N, T = 5, 3, 4
U, V, Lambda = (stats.wishart(6, np.eye(n) / 6).rvs(random_state=rng) for n in (N, T, T))
one_trial = np.eye(N * T) + np.kron(V, U)
all_trials = np.kron(np.eye(K), one_trial) + np.kron(np.ones((K, K)), np.kron(Lambda, np.eye(N)))

B = np.eye(T) + K * Lambda
root = inv(linalg.sqrtm(B))
last_trial = np.eye(N * T) + np.kron(root @ V @ root, U)
formula = (K - 1) * slogdet(one_trial)[1] + N * slogdet(B)[1] + slogdet(last_trial)[1]
agree("Log determinant", large_matrix=slogdet(all_trials)[1], formula=formula)

# %% [markdown]
# ## Missing counts
#
# Trials that miss the same neurons or bins form a group with its own posterior covariance, in which
# the missing rows have almost no curvature. If there are many such groups, similar ones are merged.
#
# ## The optimiser
#
# The flip-flop M-step is slow when counts say little about the gain, and it serves only dense
# factors. The default fit nests two faster loops.
#
# 1. **Inner.** With the covariances held, the objective is concave in the means $M_k$ and the
#    tuning together, so Newton's method finds its maximum. Each Newton step is a linear system,
#    solved by conjugate gradients. The second line of Eq. (kronecker-sum-rules) is nearly that
#    system's inverse, and serves as its preconditioner. A step that loses ground is halved.
# 2. **Outer.** At that maximum, small changes in $M_k$ and $f$ cost nothing, so the gradient in
#    $U$, $V$, $a$ and $b$ can ignore them. Quasi-Newton steps follow it in any family's parameters.
#
# The fit stops when the rise still predicted is below `tol` nats per count, and $U$ and $V$ have
# stopped moving. Arrays as large as the counts are held in single precision whenever its rounding
# is well within `tol`, and sums are finished in double precision.
#
# ## Quadrature
#
# The error of Eq. (expected-log-likelihood) grows with the posterior's width. So each neuron is
# given two nodes, and up to four more for each unit of its posterior variance, to at most 24. A
# neuron needs fewer if its drive stays far from the link's bend. Neurons are then put into at most
# two groups, each with one rule.
#
# With more than about a hundred trials, the rule is not applied to every count. One neuron in one
# bin has the same posterior variance in all trials, and its log-likelihood is linear in the count.
# So the rule is applied at a few drives that span those trials, and a polynomial of degree five
# interpolates between them. In a fit, each large group of trials that miss the same neurons or bins
# has its own table. Fits that need double precision do without.


# %% tags=["hide-input"]
def expected_log(std, order):
    nodes, weights = np.polynomial.hermite_e.hermegauss(order)
    rates = np.logaddexp(0, np.outer(std, nodes)) ** 2
    return stats.poisson.logpmf(1, rates) @ weights / weights.sum()


stds = np.geomspace(0.1, 4, 40)
fig, ax = plt.subplots(figsize=(5, 3))
for order in (3, 7, 20):
    error = np.abs(expected_log(stds, order) / expected_log(stds, 200) - 1)
    ax.loglog(stds, error.clip(1e-16), label=f"{order} nodes")
ax.set(xlabel="Posterior standard deviation of the gain", ylabel="Relative error")
ax.legend()
show(
    fig,
    "The error in the expected log-probability of one spike at zero drive, against 200 nodes.",
    alt="Three error curves that rise with the width of the posterior.",
)

# %% [markdown]
# ## How "auto" chooses
#
# A dense factor always fits best, so candidates are ranked by the objective less a penalty for
# their freedom. The penalty is that of the Bayesian information criterion (BIC). Each parameter
# costs half the log of the number of trials, and fewer than 20 trials count as 20. A dense factor
# pays only for the parameters that its prior leaves the data to decide.
#
# The family for time is chosen first, and then the one for neurons. If a kernel won for time, its
# smoothness is then chosen again, because a dense $U$ favours too smooth a kernel. The penalty is
# approximate, so treat a margin of a few nats as a tie.

# %%
truth = pmnlv.simulate("low-rank", "matern", n_neurons=20, seed=seed)
auto = pmnlv.VEM(time="auto", progress=False).fit(truth.counts)
candidates = pd.DataFrame(auto.structure_["candidates"]["time"])

# %% tags=["hide-input"]
extras = candidates.reindex(columns=["nugget", "scales"]).notna()
candidates["with"] = [" and ".join(extras.columns[row]) for row in extras.to_numpy()]
ranked = candidates["rank"].notna()
candidates.loc[ranked, "with"] = candidates["rank"][ranked].map("rank {:.0f}".format)
table(
    candidates.sort_values("evidence", ascending=False)[["family", "with", "evidence"]],
    "Candidates for the simulation's V, which is Matérn 3/2. Evidence is in nats, relative to the "
    "winner. Those far behind were not fitted to the end.",
    digits=1,
)

# %% [markdown]
# ## How `score` is computed
#
# To compare models on new trials we need Eq. (marginal) itself. An ELBO would favour whichever
# model has the smaller gap, and gains fitted to the new counts would have seen the answer.
#
# Draw gains from $q$ and weight each by $w = p(Y, Z) / q(Z)$. The mean weight is
# $\int q \, w \, dZ = p(Y)$, whatever $q$ is. This is *importance sampling*. In hundreds of
# dimensions, though, a few draws take nearly all the weight. The *annealing* of
# [Neal (2001)](cite:neal2001) walks each draw from $q$ to the true posterior in small steps, here
# by Hamiltonian Monte Carlo, and collects its weight along the way.
#
# The log of a noisy mean is too low on average. `score` estimates that bias by leaving out one draw
# at a time (the jackknife), and removes it. `score_with_error` also reports the remaining Monte
# Carlo error. On one neuron and two bins, we can compare it with quadrature.

# %% tags=["verify"]
tiny = pmnlv.simulate("diagonal", "matern", n_neurons=1, n_bins=2, n_trials=110, seed=seed).counts
fit = pmnlv.VEM(progress=False).fit(tiny[:100])
score = fit.score_with_error(tiny[100:], effort=0.2)

nodes, weights = np.polynomial.hermite_e.hermegauss(60)
gains = np.reshape(np.meshgrid(nodes, nodes), (2, -1)).T @ cholesky(fit.time_covariance_).T
probabilities = stats.poisson.pmf(tiny[100:], np.logaddexp(0, fit.tuning_[0] + gains) ** 2).prod(2)
on_grid = np.log(probabilities @ np.outer(weights, weights).ravel() / (2 * np.pi)).mean() / 2
agree("Nats per count", score=score.value, quadrature=on_grid, atol=5 * score.error)

# %% [markdown]
# ## What Partition adds
#
# **The mean.** Drift and covariates are regressions, which the inner loop fits along with the
# tuning. Drift is a sum of slow cosines over the trials, in order of onset. The prior variances of
# their weights are estimated from the recording, and are kept only where the evidence is clear.
# With several times more neurons than trials, chance slow changes in a shared gain are partly taken
# for drift, so read `drift_` with care there.
# Last, each neuron's level is shifted so that its expected count equals its mean count. So the mean
# count passes the fit's check by construction.
#
# **The count law.** The Conway-Maxwell-Poisson law has no formula for its normalising constant, so
# that is tabulated once. Its log-probability need not be concave in the drive, so Newton's method
# takes a negative curvature as zero. A very regular neuron's log-probability climbs in steps, and
# there each count is given at least 40% of the neuron's usual curvature. That changes the path to
# the maximum, but not the maximum. The log of each dispersion has a Gaussian prior with mean 0 and
# standard deviation 0.5.
#
# **The ranks.** Those of $U$ and $S$ are chosen together, by factor analysis of a rough first fit,
# after the covariates and the drift are taken out. A shared pattern is kept if it raises that
# likelihood by more than 1.5 nats for each of its parameters.
#
# **The trial's gain.** It adds $\mathbf{1}\mathbf{1}^\top \otimes S$ to the gain's covariance,
# which is then no Kronecker product. But the new term has rank at most $N$, so Woodbury's identity
# handles it with $N \times N$ matrices. Take $D$, $P$, $Q$ and $G$ from
# Eq. (kronecker-sum-rules), and let
#
# $$
# \begin{aligned}
# \tilde S &= P^\top \operatorname{diag}(\sqrt a) \, S \operatorname{diag}(\sqrt a) \, P, \\
# \gamma &= G \, (Q^\top \sqrt b)^2 .
# \end{aligned}
# $$
#
# With $\Sigma$ the gain's whole covariance, and $D$ as a diagonal matrix, the ELBO's log
# determinant gains one small term:
#
# $$
# \begin{aligned}
# \log\det(I + D \Sigma D) = {} & -\textstyle\sum_{ij} \log G_{ij} \\
# & + \log\det\big(I + \operatorname{diag}(\gamma) \, \tilde S\big) .
# \end{aligned}
# $$
#
# The posterior's variances and products are corrected in the same way, in
# `pmnlv/fit/inference/trial_term.py`.

# %% tags=["verify"]
S = stats.wishart(6, np.eye(N) / 6).rvs(random_state=rng)
a, b = rng.uniform(1, 4, N), rng.uniform(0.5, 1, T)
(lam, P), (mu, Q) = eigh(np.sqrt(np.outer(a, a)) * U), eigh(np.sqrt(np.outer(b, b)) * V)
G = 1 / (1 + np.outer(lam, mu))
rotated, gamma = P.T @ (np.sqrt(np.outer(a, a)) * S) @ P, G @ (Q.T @ np.sqrt(b)) ** 2
formula = -np.log(G).sum() + slogdet(np.eye(N) + gamma[:, None] * rotated)[1]

D, Sigma = np.diag(np.sqrt(np.kron(b, a))), np.kron(V, U) + np.kron(np.ones((T, T)), S)
agree("Log determinant", large_matrix=slogdet(np.eye(N * T) + D @ Sigma @ D)[1], formula=formula)

"""Choosing the rank of U, V or S, from a rough dense fit that we call the pilot.

With the pilot's posterior means M, its curvature D^2 and alpha = inv(K) M, the *pseudo-data*
D M + alpha / D behave like Gaussian measurements of the scaled gain D z, with unit noise. So
ordinary factor analysis can count their shared factors, at far less cost than a fit of each rank.
"""

import math
from bisect import bisect_left
from functools import cache

import torch
from torch import Tensor

from pmnlv.fit.vem.factor_analysis import JointAnalysis, JointFactors, Scatter, factor_analysis
from pmnlv.fit.vem.objective import Evaluation
from pmnlv.model.gain import GainCovariance

# With fewer trials than this, the BIC would charge less than pure noise can gain.
_FEWEST_TRIALS = 20
# A private variance starts at no less than this fraction of the pilot's whole variance, since the
# fit raises one that is near zero only slowly.
_LEAST_PRIVATE = 0.04
# A neuron's variance in U starts at no more than this multiple of the pilot's, and that in S at no
# more than this multiple of the pilot's variance between trials. The pseudo-data of a neuron with a
# few spikes can suggest far more, which would take hundreds of rounds to undo.
_MOST_GROWTH = 3.0
# A combination of regressors that is this small beside the largest has no effect to remove.
_IDLE = 1e-4


def penalty_per_parameter(trials: int) -> float:
    """The BIC's penalty, log(trials) / 2 nats, with whole trials as the observations."""
    return math.log(max(trials, _FEWEST_TRIALS)) / 2


def _regressors(pilot: Evaluation) -> Tensor:
    """An orthonormal basis (K, J) for the trials' means of the covariates and the drift."""
    mean = pilot.objective.mean
    columns = [x.design.mean(2).double() for x in mean.regressions]
    if not columns:
        return pilot.x.new_zeros(len(mean.problem.y), 0)
    basis, sizes, _ = torch.linalg.svd(torch.cat(columns, 1), full_matrices=False)
    return basis[:, : min(int((sizes > _IDLE * sizes[0]).sum()), len(basis) // 2)]


def _pseudo_data(pilot: Evaluation) -> Tensor:
    """D M + alpha / D, as (K, N, T)."""
    solution, problem = pilot.solution, pilot.objective.mean.problem
    d = pilot.pooled.curvature.sqrt().to(solution.alpha)
    pseudo = (solution.alpha / d).addcmul_(d, solution.gains)
    if not problem.constant and len(pseudo) >= 2 * problem.n_conditions:
        # What a rough pilot leaves of the tuning would pass for one more factor.
        means = problem.by_condition(problem.mask(pseudo)) / problem.exposure.clamp_min(1)
        pseudo -= problem.mask(problem.per_trial(means).expand_as(pseudo))
    if (regressors := _regressors(pilot).to(pseudo)).numel():
        # With more neurons than trials, a dense pilot takes over the covariates and the drift too.
        # They are removed, and what is left is scaled up to its former variance.
        steady, (trials, removed) = _steady_course(pilot).to(pseudo), regressors.shape
        along = pseudo @ steady
        left = (along - regressors @ (regressors.T @ along)) * (trials / (trials - removed)) ** 0.5
        pseudo.addcmul_((left - along)[..., None], steady)
    # A neuron with no spike has no noise here, only an echo of the other neurons' gains, and that
    # would pass for a factor too.
    return pseudo.mul_(problem.y.sum((0, 2))[:, None] > 0)


def _scatter(pseudo: Tensor, typical: Tensor, values: Tensor, vectors: Tensor) -> Scatter:
    """The covariance of `pseudo` (K, n, m) along its second axis.

    The last axis is turned to its eigenvectors, `vectors` (m, modes). A mode with eigenvalue l, of
    `values` (modes,), has variance 1 + `typical` l, where `typical` is a middling eigenvalue of
    the second axis. Its weight in the covariance, l / (1 + `typical` l)^2, is the one that
    maximum likelihood gives it.
    """
    variances = 1 + typical * values
    weights = values / variances**2
    rows = (pseudo @ (vectors * weights.sqrt()).to(pseudo)).mT.flatten(0, 1)
    # Unequal terms count as (their sum)^2 / (the sum of their squares) equal ones.
    terms = weights * variances
    samples = len(pseudo) * terms.sum() ** 2 / terms.dot(terms).clamp_min(1e-300)
    total = weights.sum().clamp_min(1e-300)
    signal = weights.dot(values) / total
    return Scatter((rows.T @ rows).double() / (len(pseudo) * total), float(samples), signal)


def choose_rank(pilot: Evaluation, name: str, penalty: float) -> int:
    """The rank of the factor "neurons", "time" or "trial", at `penalty` nats a parameter."""
    if name == "trial":
        return choose_two_ranks(pilot, penalty)[0]["trial"]
    q, pseudo = pilot.pooled, _pseudo_data(pilot)
    own, other = (q.neurons, q.time) if name == "neurons" else (q.time, q.neurons)
    pseudo = pseudo if name == "neurons" else pseudo.mT
    scatter = _scatter(pseudo, own.values.median(), other.values[0], other.vectors[0])
    return factor_analysis(scatter, penalty).rank


def _steady_course(pilot: Evaluation) -> Tensor:
    """The unit vector (T,) along which a gain that lasts the whole trial moves the pseudo-data."""
    root = pilot.pooled.time.root[0]
    return root / root.norm()


def _within_and_between(pilot: Evaluation) -> tuple[Scatter, Scatter]:
    """The neurons' covariance across the steady course, which S cannot touch, and along it."""
    q, pseudo, steady = pilot.pooled, _pseudo_data(pilot), _steady_course(pilot)
    modes = q.time.vectors[0] - torch.outer(steady, steady @ q.time.vectors[0])
    values, vectors = torch.linalg.eigh((modes * q.time.values[0]) @ modes.T)
    # The least eigenvalue is the zero that was left by removing the steady course.
    within = _scatter(pseudo, q.neurons.values.median(), values[1:].clamp_min(0), vectors[:, 1:])
    means = (pseudo @ steady.to(pseudo)).double()
    samples = len(means) - _regressors(pilot).shape[1]
    return within, Scatter(means.T @ means / len(means), samples, q.time.curvature.sum())


def _best_split(analysis: JointAnalysis, most_common: int) -> JointFactors:
    """The best division of the factors between U, which may have `most_common`, and S."""
    common = analysis.within_alone.loadings[:, :most_common]

    @cache
    def fitted(rank: int) -> JointFactors:
        return analysis.fit(common, rank)

    def past_the_peak(rank: int) -> bool:
        return fitted(rank).evidence > fitted(rank + 1).evidence

    # S needs at most all the factors that were found between trials, and at least those that U has
    # no room for. We take the evidence to have one peak in that range, and find it by bisection.
    most = analysis.between_alone.rank
    candidates = range(max(most - common.shape[1], 0), most)
    best = fitted(candidates.start + bisect_left(candidates, True, key=past_the_peak))

    # A factor of U that is too weak to show within trials alone has gone to S. Move it back.
    while best.between_only.shape[1] and best.common.shape[1] < most_common:
        other = analysis.with_one_more_common(best)
        if not other.evidence > best.evidence:
            break
        best = other
    return best


def _capped(matrix: Tensor, pilots: Tensor) -> Tensor:
    """`matrix`, with any row scaled down whose variance is far above that in `pilots`."""
    scale = (_MOST_GROWTH * pilots.diagonal() / matrix.diagonal()).clamp_max(1).sqrt()
    return scale[:, None] * matrix * scale


def _as_gain(pilot: Evaluation, analysis: JointAnalysis, found: JointFactors) -> GainCovariance:
    """The U, V and S that would give the pseudo-data these factors.

    Once each neuron's scale sqrt(a) and the unit noise are removed, the covariance within trials
    is `within.signal` U, and that between them is kappa `within.signal` U + `between.signal` S.
    """
    q, gain = pilot.pooled, pilot.solution.gain
    assert gain.s is not None
    within, between = analysis.within.signal, analysis.between.signal
    w, own = (x / q.neurons.root[0, :, None] for x in (found.common, found.between_only))
    private_within, private_between = (
        (x.private - 1) / q.neurons.curvature[0]
        for x in (analysis.within_alone, analysis.between_alone)
    )
    private_u = (private_within / within).clamp_min(_LEAST_PRIVATE * gain.u.diagonal())
    private_s = (private_between - found.kappa * within * private_u) / between
    u = w @ w.T / within + torch.diag(private_u)
    s = own @ own.T / between + torch.diag(private_s.clamp_min(_LEAST_PRIVATE * gain.s.diagonal()))
    # A constant added to V raises U's variance between trials from the pilot's to kappa's.
    in_pilot = (_steady_course(pilot) @ q.time.vectors[0]).square().dot(q.time.values[0])
    v = gain.v + ((found.kappa * within - in_pilot) / between).clamp_min(0)
    return GainCovariance(_capped(u, gain.u), v, _capped(s, gain.between()))


def choose_two_ranks(pilot: Evaluation, penalty: float) -> tuple[dict[str, int], GainCovariance]:
    """The ranks of U and S, and a covariance near the `pilot`'s from which they can start.

    U is judged on the deviations from each trial's mean, which S cannot touch. The trials' means
    hold U's factors as well as S's, so S gets only those that no multiple of U's explains. If U's
    rank is already fixed, S also gets those for which U has no room.
    """
    analysis = JointAnalysis(*_within_and_between(pilot), penalty)
    of_u = pilot.objective.factors["neurons"]
    fixed = getattr(of_u.family, "rank", None)
    room = of_u.n // 2 if fixed is None else fixed
    ranks = {"neurons": min(analysis.within_alone.rank, room), "trial": analysis.between_alone.rank}
    if not all(ranks.values()):
        return ranks, pilot.solution.gain
    found = _best_split(analysis, room)
    ranks = {"neurons": found.common.shape[1], "trial": found.between_only.shape[1]}
    return ranks, _as_gain(pilot, analysis, found)

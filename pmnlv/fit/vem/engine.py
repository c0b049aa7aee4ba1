"""What VEM and Partition share: choosing the families, maximising the objective, and refitting."""

from abc import abstractmethod
from collections.abc import Callable
from numbers import Integral
from typing import Any, ClassVar, Self

import torch
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted
from torch import Tensor
from tqdm import tqdm

from pmnlv.fit.base import Estimate, GainModel
from pmnlv.fit.matching import tuning_rows
from pmnlv.fit.vem.maximise import Maximum, maximise
from pmnlv.fit.vem.objective import Evaluation, Objective, Solution
from pmnlv.fit.vem.selection import choose_family, revisit_smoothness
from pmnlv.fit.vem.start import first_solution, moment_start, random_start
from pmnlv.inputs import as_spike_counts
from pmnlv.model.covariance import Dense, Family, LowRank
from pmnlv.model.gain import FACTORS, GainCovariance
from pmnlv.model.kernels import family_class, get_family
from pmnlv.model.links import get_link
from pmnlv.model.mean import Mean
from pmnlv.model.problem import Problem

# The defaults. Most fits take tens of rounds, so the first is only a bound. The second, in nats
# per count, leaves a tenth of a nat to gain on a recording of 100,000 counts.
_MAX_ITER, _TOL = 300, 1e-6
# Families differ by far more than the tolerance, so they are compared at these multiples of it.
_TO_COMPARE_FAMILIES, _TO_COMPARE_SMOOTHNESS = 30, 10
# Above this many rows, rounds with a dense factor would set the fit's peak memory, so its rank is
# read from the starting values. Their one E-step needs only this accuracy, in nats per count.
_MOST_ROWS_TO_ASCEND, _ONE_ESTEP = 500, 3e-4
# A saved factor may be singular, and a start needs a Cholesky factor. So this fraction is added
# to its diagonal.
_JITTER = 1e-6

Start = tuple[Tensor, GainCovariance, Tensor | None]
"""The mean's coefficients, the gain's covariance, and log nu if it is free."""
Report = Callable[[float], None]
"""Is told the objective after each round."""


def _stages(automatic: list[str], unranked: list[str]) -> list[list[str]]:
    """The order in which factors get their structure, as the names that are settled at each stage.

    V comes first. Then each `automatic` factor over neurons gets its family, and last the
    `unranked` ones get their ranks, together because U and S can hold the same factors.
    """
    stages = [["time"]] if "time" in automatic + unranked else []
    stages += [[name] for name in automatic if name != "time"]
    stages.append([name for name in unranked if name != "time"])
    return [names for names in stages if names]


def _pilot_for_rank(
    objective: Objective, start: Solution, name: str, max_iter: int, report: Report
) -> Evaluation:
    """A fit with the factor `name` dense, just good enough to show that factor's rank."""
    rows, counts = objective.factors[name].n, objective.n_observed
    if rows > _MOST_ROWS_TO_ASCEND:
        pilot = objective.evaluate(objective.first, start, _ONE_ESTEP * counts)
        if pilot is not None:
            return pilot
    # Noise alone gives a dense factor half a nat for each of its rows^2 / 2 parameters. The rank
    # shows once no more than that is left to gain.
    return maximise(objective, start, rows**2 / 4 / counts, max_iter, report).point


def _chosen_family(described: dict[str, Any]) -> Family:
    """The family that an estimator chose for itself, from its entry in `structure_`."""
    if described["family"] == LowRank.name:
        return LowRank(described.get("rank", 0))
    options = {key: True for key in ("nugget", "scales") if key in described}
    return family_class(described["family"])(**options)


class VariationalModel(GainModel):
    """An estimator that maximises the ELBO under the Kronecker-sum posterior."""

    neurons: str | Family
    time: str | Family
    start: str
    max_iter: int | None
    tol: float | None
    progress: bool
    _factors: ClassVar[tuple[str, ...]] = FACTORS[:2]
    _warm: Self | None = None

    @abstractmethod
    def _with_ranks(self, pilot: Evaluation, names: list[str]) -> Objective:
        """A rough dense fit's objective, with ranks chosen for the factors with these `names`."""

    def refit(self, counts: Any, conditions: Any = None, *, check: bool = True) -> Self:
        """A new fit to other counts of the same neurons and bins, in conditions it knows.

        It keeps this fit's families and ranks, and starts from its values. `check=False` leaves
        out the comparison with the data, `check_`. `Partition` estimates drift and weights anew,
        from whatever onsets and covariates these counts have.
        """
        other = self._for_refit()
        other._warm = self
        try:
            return other._fit_by(other._fit, as_spike_counts(counts, conditions), check)
        finally:
            del other._warm

    def _for_refit(self) -> Self:
        """An unfitted copy, with whatever this fit chose for itself now fixed."""
        check_is_fitted(self, "tuning_")
        other = clone(self)
        for name in self._factors:
            given = getattr(self, name)
            if given is None or name not in self.structure_:
                continue
            if given == "auto" or get_family(given).needs_rank:
                setattr(other, name, _chosen_family(self.structure_[name]))
        return other

    def _check_settings(self) -> None:
        if self.start not in ("moments", "random"):
            raise ValueError(f"start must be 'moments' or 'random', not {self.start!r}.")
        if self.max_iter is not None and not (
            isinstance(self.max_iter, Integral) and self.max_iter > 0
        ):
            raise ValueError(f"max_iter must be a whole number from 1, not {self.max_iter!r}.")
        if self.tol is not None and not self.tol >= 0:
            raise ValueError(f"tol must be zero or more, not {self.tol!r}.")

    def _default_tol(self, trial_term: bool, bins: int) -> float:
        return _TOL

    def _warm_start(self, warm: Self, mean: Mean, trial_term: bool) -> Start:
        """The values of the earlier fit `warm`."""
        problem = mean.problem
        if warm.tuning_.shape[1:] != problem.y.shape[1:]:
            raise ValueError("refit needs the fit's own neurons and bins; use fit for others.")
        f = warm.tuning_[tuning_rows(warm, self.conditions_, problem.n_conditions)]
        factors = list(warm._gain(problem.y.device).factors().values())[: 2 + trial_term]
        gain = GainCovariance(*(x + _JITTER * torch.diag(x.diagonal()) for x in factors))
        # Constant tuning has one value for all bins.
        beta = mean.coefficients(problem.y.new_tensor(f[..., : mean.prior.rates.shape[2]]))
        return beta, gain, None

    def _cold_start(self, mean: Mean, trial_term: bool, random: bool) -> Start:
        """f from the mean counts, and the gain's covariance from their moments or at `random`."""
        link, problem = get_link(self.link), mean.problem
        if random:
            generator = torch.Generator(problem.y.device).manual_seed(self.seed_)
            gain = random_start(problem, generator, trial_term)
        else:
            gain = moment_start(mean, link, trial_term)
        return mean.coefficients(link.inverse(mean.prior.rates)), gain, None

    def _begin(
        self, mean: Mean, families: dict[str, Family], tol: float, random: bool
    ) -> tuple[Objective, Solution]:
        """The objective for these `families`, and a first guess at its maximum."""
        link, trial_term = get_link(self.link), "trial" in families
        if self._warm is None:
            start = self._cold_start(mean, trial_term, random)
        else:
            start = self._warm_start(self._warm, mean, trial_term)
        solution = first_solution(mean, link, *start)
        return Objective(mean, link, families, solution, tol), solution

    def _maximise(
        self, mean: Mean, choices: dict[str, str | Family]
    ) -> tuple[Maximum, dict[str, Any]]:
        """Fit with a family, or the name of one, for each factor. Also gives `structure_`."""
        name = type(self).__name__
        bar = tqdm(desc=name, unit=" rounds", delay=2, leave=False, disable=not self.progress)

        def report(value: float) -> None:
            if self.progress:
                bar.set_postfix_str(f"objective {value:.1f}", refresh=False)
                bar.update()

        with bar:
            result, candidates = self._select_and_maximise(mean, choices, report)
        structure = result.point.objective.describe(result.point.x)
        return result, ({"candidates": candidates} if candidates else {}) | structure

    def _select_and_maximise(
        self, mean: Mean, choices: dict[str, str | Family], report: Report
    ) -> tuple[Maximum, dict[str, Any]]:
        """Choose the families and ranks that are left open, then fit to the full tolerance.

        Also gives the candidates that were tried for each factor that is "auto".
        """
        problem = mean.problem
        default = self._default_tol("trial" in choices, problem.y.shape[2])
        tol = default if self.tol is None else self.tol
        max_iter = self.max_iter or _MAX_ITER
        positions = {name: None if name == "time" else problem.positions for name in choices}
        given = {k: get_family(x, positions[k]) for k, x in choices.items() if x != "auto"}
        automatic = [name for name in choices if name not in given]
        unranked = [name for name, family in given.items() if family.needs_rank]
        undecided, random = automatic + unranked, self.start == "random"

        # 1. What is left to choose starts dense.
        families = {name: Dense() if name in undecided else given[name] for name in choices}
        objective, solution = self._begin(mean, families, tol, random and not undecided)

        # 2. At each stage a rough fit, the pilot, shows which structure to go on with.
        candidates = {}
        for names in _stages(automatic, unranked):
            name = names[0]
            if name in automatic:
                rough = _TO_COMPARE_FAMILIES * tol
                pilot = maximise(objective, solution, rough, max_iter, report).point
                pilot, candidates[name] = choose_family(pilot, name, positions[name], rough)
                objective = pilot.objective.resumed(pilot)
            else:
                pilot = _pilot_for_rank(objective, solution, name, max_iter, report)
                objective = self._with_ranks(pilot, names)
            solution = pilot.solution
            del pilot  # it holds arrays as large as the counts

        # 3. A random start tests the fit and not the choice, so it has waited for the families.
        if random and undecided:
            families = {name: factor.family for name, factor in objective.factors.items()}
            objective, solution = self._begin(mean, families, tol, random)
        # `maximise` frees its start after one evaluation, but only if no name here still holds it.
        start = [solution]
        del solution
        result = maximise(objective, start.pop(), tol, max_iter, report)

        # 4. V's kernel was chosen beside a dense U, and another smoothness may suit the final one.
        if "time" in automatic and len(undecided) > 1:
            point = revisit_smoothness(result.point, _TO_COMPARE_SMOOTHNESS * tol)
            if point is not result.point:
                objective = point.objective.resumed(point)
                result = maximise(objective, point.solution, tol, max_iter, report)
        return result, candidates

    def _estimate(self, result: Maximum, structure: dict[str, Any]) -> Estimate:
        mean, solution = result.point.objective.mean, result.point.solution
        u, v, _ = solution.gain
        found = self._structure_warnings(mean.problem, structure)
        return Estimate(
            mean.tuning(solution.beta),
            u,
            v,
            bool(result.converged),
            result.trace.tolist(),
            structure,
            found,
        )

    def _structure_warnings(self, problem: Problem, structure: dict[str, Any]) -> list[str]:
        """Warnings about a structure that the design of the recording cannot support."""
        of_u, of_v = (family_class(structure[name]["family"]) for name in FACTORS[:2])
        found = []
        trials, _, bins = problem.y.shape
        few_repeats = trials < 2 * problem.n_conditions
        if problem.constant and bins > 1 and few_repeats and of_v.unstructured:
            found.append(
                "With about one trial per condition, constant tuning absorbs each gain's time "
                "average, so a dense V cannot be recovered; use time='auto' or a kernel."
            )
        if of_u.uses_distance and self.neurons == "auto" and problem.positions is None:
            found.append(
                "A kernel over row order won on the neuron axis, but row order in a recording "
                "means nothing by itself; give the counts `positions` if you have them."
            )
        return found

"""The VEM estimator."""

from typing import Any

import torch

from pmnlv.fit.base import Estimate
from pmnlv.fit.vem.engine import VariationalModel
from pmnlv.fit.vem.objective import Evaluation, Objective
from pmnlv.fit.vem.paper import fit_matrix_normal
from pmnlv.fit.vem.ranks import choose_rank, penalty_per_parameter
from pmnlv.model.covariance import Dense, Diagonal, Family, LowRank
from pmnlv.model.links import get_link
from pmnlv.model.mean import Mean
from pmnlv.model.problem import Problem
from pmnlv.model.tuning_prior import TuningPrior


class VEM(VariationalModel):
    """Variational expectation-maximisation, which maximises the ELBO (Eq. :eq:`elbo`).

    Parameters
    ----------
    posterior : "kronecker-sum" or "matrix-normal"
        The default is Eq. :eq:`kronecker-sum`, with priors on f, U and V. "matrix-normal" is
        the paper's algorithm as published; its factors are always dense.
    neurons, time : str or family
        The structure of U and of V: "dense", "diagonal", "low-rank" (which chooses the rank),
        "matern32", "matern52", "squared-exponential", "periodic", "auto" (which chooses among
        them all), or an object such as `LowRank(3)` or `Matern32(depths, nugget=True)`. A
        kernel on the neurons with no positions of its own uses `SpikeCounts.positions`.
    tuning : "psth" or "constant"
        A value of f for each condition, neuron and bin, or one for each condition and neuron.
    link : "softplus-squared", "softplus" or "exp"
    start : "moments" or "random"
        Start U and V from the counts' covariance, or from a draw that `seed` fixes. Agreement
        between starts is a check on a fit. The paper's algorithm has its own start.
    max_iter : int, optional
        The most rounds to run: 300 by default, or 200 of the paper's algorithm.
    tol : float, optional
        Stop when the objective is predicted to rise by under `tol` nats per count (1e-6) and the
        last round, or the last few of a slow fit, moved U and V by under 5 sqrt(tol). The paper's
        algorithm stops when five rounds raise it by under this fraction (1e-4).
    device : str
        A torch device, or "auto" for CUDA where there is one.
    dtype : "float64" or "float32"
        The most precision to use. Arrays as large as the counts are held in float32 whenever
        that is accurate to well within `tol`.
    seed : int or None
        Fixes the random start, `score` and `sample`. None draws one, and records it.
    progress : bool
        Show a progress bar once a fit has run for two seconds.

    Notes
    -----
    The fitted attributes are those of `GainModel`. After "auto", `structure_["candidates"]`
    lists what was tried on each axis, with its evidence relative to the leader's. Time is
    judged first, and a kernel's smoothness there is judged again once U has its family.

    Examples
    --------
    >>> from pmnlv import simulate
    >>> fit = VEM(time="matern32").fit(simulate(n_neurons=10).counts)
    >>> fit.converged_, fit.neuron_covariance_.shape, round(fit.structure_["time"]["length"])
    (True, (10, 10), 4)
    """

    def __init__(
        self,
        posterior: str = "kronecker-sum",
        *,
        neurons: str | Family = "dense",
        time: str | Family = "dense",
        tuning: str = "psth",
        link: str = "softplus-squared",
        start: str = "moments",
        max_iter: int | None = None,
        tol: float | None = None,
        device: str = "cpu",
        dtype: str = "float64",
        seed: int | None = 0,
        progress: bool = True,
    ) -> None:
        self.posterior = posterior
        self.neurons = neurons
        self.time = time
        self.tuning = tuning
        self.link = link
        self.start = start
        self.max_iter = max_iter
        self.tol = tol
        self.device = device
        self.dtype = dtype
        self.seed = seed
        self.progress = progress

    def _fit(self, problem: Problem) -> Estimate:
        if self.posterior not in ("kronecker-sum", "matrix-normal"):
            raise ValueError(
                f"posterior must be 'kronecker-sum' or 'matrix-normal', not {self.posterior!r}."
            )
        self._check_settings()
        if self.posterior == "matrix-normal":
            return self._fit_as_published(problem)
        with torch.inference_mode():
            mean = Mean(problem, TuningPrior.estimate(problem, get_link(self.link)))
            return self._estimate(
                *self._maximise(mean, {"neurons": self.neurons, "time": self.time})
            )

    def _fit_as_published(self, problem: Problem) -> Estimate:
        if not all(choice in ("dense", Dense()) for choice in (self.neurons, self.time)):
            raise ValueError(
                "The paper's VEM fits dense factors only; for another structure use "
                "posterior='kronecker-sum'."
            )
        given: dict[str, Any] = {"max_iter": self.max_iter, "tol": self.tol}
        limits = {key: value for key, value in given.items() if value is not None}
        estimate = fit_matrix_normal(problem, get_link(self.link), progress=self.progress, **limits)
        estimate.warnings += self._structure_warnings(problem, estimate.structure)
        return estimate

    def _with_ranks(self, pilot: Evaluation, names: list[str]) -> Objective:
        (name,), penalty = names, penalty_per_parameter(len(pilot.objective.mean.problem.y))
        if pilot.objective.factors[name].n == 1:
            return pilot.objective.switched(pilot, {name: Diagonal()})
        return pilot.objective.switched(
            pilot, {name: LowRank(max(choose_rank(pilot, name, penalty), 1))}
        )

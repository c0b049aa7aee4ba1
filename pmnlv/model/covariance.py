"""Covariance families: maps from a flat, unconstrained vector theta to a factor U or V."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from pmnlv.model.lockstep import read

Operator = Callable[[Tensor], Tensor]

# A dense factor's prior grows with its size. A stronger one would bias the eigenvalues more.
_ROWS_PER_PSEUDO_OBSERVATION = 16
# Just enough to keep a private variance away from zero.
_LOW_RANK_STRENGTH = 1.5
# One step may take at most this fraction off a dense factor's standard deviation in any direction.
# It is well short of 1, at which the factor would be singular.
_MOST_SHRINKAGE = 0.4
# A shared factor starts with at least the first fraction of its eigenvalue, and a private variance
# with the second of the mean eigenvalue left over. At zero neither would have a gradient.
_LEAST_LOADING, _LEAST_PRIVATE = 0.01, 0.1
# Added to the information on a log private variance. The data say nothing about that logarithm once
# the variance nears zero, and this keeps its step to ten times its gradient.
_PRIVATE_DAMPING = 0.1


class Metric(NamedTuple):
    """Fisher information on an (n, n) factor: a change dU has sum(weights * (B' dU B)^2).

    The basis B makes the factor diagonal: B' U B = diag(values).
    """

    basis: Tensor
    """B, (n, n)."""
    dual: Tensor
    """The inverse of B', (n, n)."""
    values: Tensor
    """(n,), in rising order."""
    weights: Tensor
    """(n, n)."""

    @property
    def separable(self) -> Tensor:
        """The u for which u u' bounds `weights` above and equals it on the diagonal."""
        return self.weights.diagonal().sqrt()

    def beside_leading(self, modes: int) -> Tensor:
        """The u for which u u' is near `weights` in the rows of this many leading `modes`.

        There `separable` can be a hundred times too large, since a prior that holds a small
        eigenvalue up says little about its covariance with a large one.
        """
        if not modes:
            return self.separable
        return (self.weights[-modes:] / self.separable[-modes:, None]).mean(0)


class Family(ABC):
    """A set of (n, n) covariance matrices, the overall scale included."""

    name: ClassVar[str]
    uses_distance: ClassVar[bool] = False
    """Whether the covariance of two rows depends on where they lie."""
    unstructured: ClassVar[bool] = False
    """Whether every entry is free, so that the prior must do the work of a structure."""

    @property
    def label(self) -> str:
        """A short name for tables."""
        return self.name

    @property
    def needs_rank(self) -> bool:
        """Whether the estimator must choose a rank before this family can be fitted."""
        return False

    def prior_strength(self, n: int) -> float:
        """Pseudo-observations of the inverse Wishart prior. Few parameters need none."""
        return 0.0

    def private_variances(self, theta: Tensor, n: int) -> Tensor:
        """The part (n,) of each row's variance that the others cannot predict: 1 / diag(inv U)."""
        return 1 / torch.linalg.pinv(self.matrix(theta, n), hermitian=True).diagonal()

    def low_rank(self, theta: Tensor) -> tuple[Tensor, Tensor] | None:
        """W (n, rank) and psi (n,), if the matrix has the form W W' + diag(psi)."""
        return None

    def restrained(self, theta: Tensor, step: Tensor, metric: Metric) -> Tensor:
        """A `step` in theta, less any part that would take the matrix close to singular."""
        return step

    def private_positions(self, n: int) -> slice | None:
        """Where theta holds the logarithms of `private_variances`, if it does."""
        return None

    @abstractmethod
    def start(self, guess: Tensor) -> Tensor:
        """A theta whose matrix is near `guess`, a symmetric positive definite (n, n)."""

    @abstractmethod
    def matrix(self, theta: Tensor, n: int) -> Tensor:
        """The (n, n) covariance at theta. Autograd can differentiate it."""

    @abstractmethod
    def pullback(self, theta: Tensor, gradient: Tensor) -> Tensor:
        """The gradient in theta of a function with symmetric `gradient` in the matrix."""

    @abstractmethod
    def preconditioner(self, theta: Tensor, metric: Metric) -> Operator:
        """An approximate inverse of the Fisher information on theta."""

    @abstractmethod
    def n_parameters(self, n: int) -> int:
        """The number of free parameters."""

    def describe(self, theta: Tensor) -> dict[str, Any]:
        """The family's name and its interpretable parameters, as plain values."""
        return {"family": self.name}


@dataclass(frozen=True)
class Dense(Family):
    """Any covariance, as L L' with a square L."""

    name: ClassVar[str] = "dense"
    unstructured: ClassVar[bool] = True

    def prior_strength(self, n: int) -> float:
        return 1 + n / _ROWS_PER_PSEUDO_OBSERVATION

    def start(self, guess: Tensor) -> Tensor:
        return torch.linalg.cholesky(guess).flatten()

    def matrix(self, theta: Tensor, n: int) -> Tensor:
        root = theta.view(n, n)
        return root @ root.T

    def pullback(self, theta: Tensor, gradient: Tensor) -> Tensor:
        return 2 * (gradient @ theta.view_as(gradient)).flatten()

    def preconditioner(self, theta: Tensor, metric: Metric) -> Operator:
        # Of the steps in L that give a wanted step in L L', this takes the shortest.
        dual = metric.dual
        root = metric.basis.T @ theta.view_as(dual)
        weights = 2 * metric.weights * (metric.values[:, None] + metric.values) ** 2

        def solve(gradient: Tensor) -> Tensor:
            rotated = dual.T @ gradient.view_as(dual) @ root.T
            return (dual @ ((rotated + rotated.T) / weights) @ root).flatten()

        return solve

    def restrained(self, theta: Tensor, step: Tensor, metric: Metric) -> Tensor:
        # A step that shrinks an eigenvalue can overshoot and pass through zero, where the prior
        # falls without bound. So we find the step's relative change of the symmetric root of
        # B' L L' B, and raise any eigenvalue of that change which is below -_MOST_SHRINKAGE.
        s, basis, dual = metric.values.sqrt().float(), metric.basis.float(), metric.dual.float()
        root, half = (metric.basis.T @ theta.view_as(basis)).float(), s.sqrt()
        change = basis.T @ step.view_as(root).float() @ root.T
        change = (change + change.T) / ((s[:, None] + s) * torch.outer(half, half))
        # The Frobenius norm bounds every eigenvalue, and in late rounds it is small.
        if not _MOST_SHRINKAGE < read(change.norm(), torch.amax) < torch.inf:
            return step
        values, vectors = torch.linalg.eigh(change)
        excess = (values + _MOST_SHRINKAGE).clamp_max_(0)
        raised = ((dual * half) @ (vectors * excess)) @ ((vectors.T / half) @ root)
        return step - raised.flatten()

    def n_parameters(self, n: int) -> int:
        return n * (n + 1) // 2


@dataclass(frozen=True)
class LowRank(Family):
    """W W' + diag(psi): `rank` shared factors, and a private variance for each row.

    Parameters
    ----------
    rank : int or None
        Columns of W. With None the estimator chooses it.
    """

    name: ClassVar[str] = "low-rank"
    rank: int | None = None

    def __post_init__(self) -> None:
        if self.rank is not None and (not isinstance(self.rank, Integral) or self.rank < 0):
            raise ValueError(f"rank must be a whole number, 0 or more, not {self.rank!r}.")

    @property
    def label(self) -> str:
        return f"rank {self.rank}" if self.rank else self.name

    @property
    def needs_rank(self) -> bool:
        return self.rank is None

    def prior_strength(self, n: int) -> float:
        return _LOW_RANK_STRENGTH

    def private_variances(self, theta: Tensor, n: int) -> Tensor:
        return theta[:n].exp()

    def private_positions(self, n: int) -> slice | None:
        return slice(n)

    def low_rank(self, theta: Tensor) -> tuple[Tensor, Tensor] | None:
        loadings, log_private = self._split(theta)
        return loadings, log_private.exp()

    @property
    def _rank(self) -> int:
        if self.rank is None:
            raise ValueError("This needs a fixed rank: pass LowRank(rank).")
        return int(self.rank)

    def _split(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """W (n, rank) and log psi (n,)."""
        n = len(theta) // (self._rank + 1)
        return theta[n:].view(n, self._rank), theta[:n]

    def start(self, guess: Tensor) -> Tensor:
        n, rank = len(guess), self._rank
        if rank >= n and rank:
            raise ValueError(f"rank={rank} is too high for {n} rows; use at most {n - 1}.")
        values, vectors = torch.linalg.eigh(guess)
        top, floor = values[n - rank :], values[: n - rank].mean()
        # Probabilistic PCA: each leading eigenvector keeps its variance above the others' mean.
        loadings = vectors[:, n - rank :] * torch.maximum(top - floor, _LEAST_LOADING * top).sqrt()
        private = (guess.diagonal() - (loadings**2).sum(1)).clamp_min(_LEAST_PRIVATE * floor)
        return torch.cat([private.log(), loadings.flatten()])

    def matrix(self, theta: Tensor, n: int) -> Tensor:
        loadings, log_private = self._split(theta)
        return loadings @ loadings.T + torch.diag(log_private.exp())

    def pullback(self, theta: Tensor, gradient: Tensor) -> Tensor:
        loadings, log_private = self._split(theta)
        in_private = gradient.diagonal() * log_private.exp()
        return torch.cat([in_private, 2 * (gradient @ loadings).flatten()])

    def preconditioner(self, theta: Tensor, metric: Metric) -> Operator:
        # The information on a change dU is about tr(A dU A dU), with A = B diag(u) B'. We invert
        # that by blocks: eliminate W, solve for log psi, and then solve for W. A change in W always
        # involves a leading mode, and one in psi involves them all, so each has its own u.
        loadings, log_private = self._split(theta)
        private, basis, dual = log_private.exp(), metric.basis, metric.dual
        u = metric.beside_leading(self._rank)

        def times_a(x: Tensor) -> Tensor:
            return basis @ (u[:, None] * (basis.T @ x))

        pulled = times_a(loadings)
        # Damping at the size of a factor made of noise keeps an idle column's step finite.
        damping = torch.diag(theta.new_full((self._rank,), len(u) ** 0.5 / 2))
        inner = torch.linalg.inv(loadings.T @ pulled + damping)
        # The information on each log private variance, less what the loadings can take up: the
        # diagonal of a Schur complement.
        unexplained = basis**2 @ metric.separable - ((pulled @ inner) * pulled).sum(1)
        schur = (unexplained * private) ** 2 + _PRIVATE_DAMPING

        def solve_loadings(g: Tensor) -> Tensor:
            along = loadings @ (inner @ (loadings.T @ g))
            return (dual @ ((dual.T @ g) / u[:, None]) - along / 2) @ inner / 2

        def solve(gradient: Tensor) -> Tensor:
            in_loadings, in_private = self._split(gradient)
            coupling = 2 * private * (times_a(solve_loadings(in_loadings)) * pulled).sum(1)
            step = (in_private - coupling) / schur
            rest = in_loadings - 2 * times_a((step * private)[:, None] * pulled)
            return torch.cat([step, solve_loadings(rest).flatten()])

        return solve

    def n_parameters(self, n: int) -> int:
        rank = self._rank
        return min(n * (rank + 1) - rank * (rank - 1) // 2, n * (n + 1) // 2)

    def describe(self, theta: Tensor) -> dict[str, Any]:
        return {"family": self.name} | ({"rank": self._rank} if self._rank else {})


@dataclass(frozen=True)
class Diagonal(LowRank):
    """Independent rows, each with its own variance."""

    name: ClassVar[str] = "diagonal"
    rank: int | None = field(default=0, init=False, repr=False)

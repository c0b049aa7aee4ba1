"""A quadratic model of KTM's objective in U or in V, to which any family can be fitted.

One pass over the counts gives the model. Fitting to it costs nothing that grows with the trials.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

import torch
from torch import Tensor

from pmnlv.fit.ascent import ascend
from pmnlv.fit.ktm.composite import (
    SMALLEST_VARIANCE,
    Composite,
    KroneckerFactor,
    Parameters,
    variance_prior,
)
from pmnlv.fit.ktm.expansion import Expansion
from pmnlv.model.covariance import Operator

# The most steps on one quadratic model. The next pass replaces it, so more would be wasted.
_INNER_STEPS = 60
# Information added to every parameter: where the data are silent, a step is then about 1 at most.
_RIDGE = 1.0
# The step in theta for a kernel's derivatives. They only steer, so six digits are plenty.
_FINITE_STEP = 1e-6


@dataclass
class Iterate:
    """A function's value at the flat vector x, with its gradient and a preconditioner."""

    x: Tensor
    value: float
    gradient: Tensor
    precondition: Operator


def maximise(evaluate: Callable[[Tensor], Iterate], x: Tensor, tol: float) -> Iterate:
    """The maximum of a smooth function, by steps that move no coordinate by more than one."""
    walk = ascend(
        evaluate(x),
        lambda x, near, rise: evaluate(x),
        tol,
        reach=1.0,
    )
    *_, (last, _, _) = islice(walk, _INNER_STEPS)
    return last


class AxisModel:
    """The objective as a quadratic function of one (n, n) factor, with the other held fixed.

    Pairs that join the same two rows a and b of this factor form a group. If d is the change in a
    group's entries (aa, bb, ab), the model is the sum over groups of g'd - d'Hd / 2, plus the prior
    on the variances. g is `gradient`, (groups, 3), and H is `information`, (groups, 3, 3).
    """

    def __init__(
        self, composite: Composite, axis: int, parameters: Parameters, expansion: Expansion
    ) -> None:
        self.weight, self.origin = composite.weight, parameters.factors[axis].matrix
        n = len(self.origin)
        keys, self._group = composite.groups[axis]
        self._flat = torch.stack([keys // n * (n + 1), keys % n * (n + 1), keys], 1).flatten()
        other = self._other = composite.pair_entries(1 - axis, parameters.factors[1 - axis].matrix)
        self._block_gradients = expansion.block_gradients
        self.gradient = self._pool(other * expansion.gradient)
        self.information = self._pool(other[:, None] * expansion.information * other[..., None])
        # The information on single entries of the factor. Where a = b, all three are one entry.
        parts = self.information.diagonal(dim1=1, dim2=2)
        whole = self.information.sum((1, 2))[:, None] / 3
        entries = self._scatter(parts.where((keys // n != keys % n)[:, None], whole))
        self._on_diagonal, self._off_diagonal = entries.diagonal(), (2 * entries).fill_diagonal_(0)

    def _pool(self, x: Tensor) -> Tensor:
        """Sum x (pairs, ...) within groups, to (groups, ...)."""
        return x.new_zeros(len(self._flat) // 3, *x.shape[1:]).index_add_(0, self._group, x)

    def _gather(self, matrix: Tensor) -> Tensor:
        """Each group's entries (groups, 3) of an (n, n) matrix."""
        return matrix.flatten().index_select(0, self._flat).view(-1, 3)

    def _scatter(self, x: Tensor) -> Tensor:
        """The adjoint of `_gather`: x (groups, 3) summed into a symmetric (n, n) matrix."""
        flat = self.origin.new_zeros(self.origin.numel()).index_add_(0, self._flat, x.flatten())
        half = flat.view_as(self.origin) / 2
        return half + half.T

    def value_and_gradient(self, matrix: Tensor) -> tuple[Tensor, Tensor]:
        """The model's value at `matrix` (n, n), up to a constant, and its gradient (n, n)."""
        change = self._gather(matrix - self.origin)
        slope = self.gradient - (self.information @ change[..., None])[..., 0]
        prior, in_diagonal = variance_prior(matrix.diagonal())
        gradient = self._scatter(slope)
        gradient.diagonal().add_(in_diagonal, alpha=self.weight)
        return ((self.gradient + slope) * change).sum() / 2 + self.weight * prior, gradient

    def _low_rank_solver(self, factor: KroneckerFactor, gradient: Tensor) -> Operator:
        """Solve with the information on theta, leaving out what couples one row to another.

        The factor is W W' + diag(psi). Row i has the parameters (log psi_i, w_i), so the
        information is a (rank + 1, rank + 1) block for each row. `gradient` is the model's, (n, n).
        """
        n = len(factor.matrix)
        private = factor.theta[:n, None].exp()
        loadings = factor.theta[n:].view(n, len(factor.theta) // n - 1)
        # Row i's parameters move entry (i, j) by (0, w_j), and entry (i, i) by (psi_i, 2 w_i).
        partner = torch.cat([0 * private, loadings], 1)
        itself = torch.cat([private, 2 * loadings], 1)
        own = self._on_diagonal + self.weight / (factor.matrix.diagonal() + SMALLEST_VARIANCE) ** 2
        blocks = torch.tensordot(self._off_diagonal, partner[:, None] * partner[..., None], 1)
        blocks += own[:, None, None] * itself[:, None] * itself[..., None]
        # The matrix is not linear in theta, which adds curvature in proportion to the gradient.
        extra = gradient.diagonal().abs()[:, None] * torch.cat([private, 2 + 0 * loadings], 1)
        inverse = torch.linalg.inv_ex(blocks + torch.diag_embed(extra + _RIDGE)).inverse

        def solve(x: Tensor) -> Tensor:
            rows = torch.cat([x[:n, None], x[n:].view_as(loadings)], 1)
            step = (inverse * rows[:, None]).sum(2)
            return torch.cat([step[:, 0], step[:, 1:].flatten()])

        return solve

    def _kernel_solver(self, factor: KroneckerFactor) -> Operator:
        """Solve with the sum over groups of G' H G, where G (3, parameters) is d entries / d theta.

        theta starts with the parameters that all rows share. Any scales for single rows follow,
        and a group feels only those of its own two rows.
        """
        theta, n = factor.theta, len(factor.matrix)
        shared = factor.family.n_parameters(0)
        entries = self._gather(factor.matrix)
        steps = _FINITE_STEP * torch.eye(shared, len(theta), dtype=theta.dtype, device=theta.device)
        tangents = [
            (self._gather(factor.at(theta + x).matrix) - entries) / _FINITE_STEP for x in steps
        ]
        index = torch.arange(shared, device=theta.device).expand(len(entries), -1)
        ridge = torch.full_like(theta, _RIDGE)
        if shared < len(theta):
            # The entries (aa, bb, ab) hold these powers of s_a, and of s_b.
            tangents += [entries * powers for powers in theta.new_tensor([[2, 0, 1], [0, 2, 1]])]
            index = torch.cat([index, shared + self._flat.view(-1, 3)[:, :2] // n], 1)
            ridge[shared:] += 4 * self.weight  # the unit prior on log s^2
        jacobian = torch.stack(tangents, 2)
        places = (index[..., None] * len(theta) + index[:, None]).flatten()
        parts = (jacobian.mT @ self.information @ jacobian).flatten()
        information = torch.diag(ridge).flatten().index_add_(0, places, parts)
        return torch.linalg.inv_ex(information.view(len(theta), -1)).inverse.mv

    def _solver(self, factor: KroneckerFactor, gradient: Tensor) -> Operator:
        """Multiplication by the inverse information on theta, which the ridge keeps finite."""
        if factor.family.uses_distance:
            return self._kernel_solver(factor)
        return self._low_rank_solver(factor, gradient)

    def fit(self, start: KroneckerFactor, tol: float) -> tuple[KroneckerFactor, float]:
        """The best member of `start`'s family, to `tol` nats, and the model's value there."""

        def evaluate(theta: Tensor) -> Iterate:
            factor = start.at(theta)
            value, gradient = self.value_and_gradient(factor.matrix)
            slope = factor.family.pullback(theta, gradient)
            return Iterate(theta, float(value), slope, lambda x: self._solver(factor, gradient)(x))

        best = maximise(evaluate, start.theta, tol)
        return start.at(best.x), best.value

    def effective_parameters(self, factor: KroneckerFactor) -> float:
        """tr(H^-1 Gamma) of Eq. :eq:`composite-bic`, and never less than the plain count.

        H is the information on theta, and Gamma the covariance of the gradient in theta, which is
        the sum of s s' over the centred gradients s of the blocks of trials.
        """
        solve = self._solver(factor, self.value_and_gradient(factor.matrix)[1])
        scores = [factor.family.pullback(factor.theta, x) for x in self._centred_gradients]
        measured = float(sum(score @ solve(score) for score in scores))
        return max(measured, factor.family.n_parameters(len(self.origin)))

    @cached_property
    def _centred_gradients(self) -> list[Tensor]:
        """For each block of trials, its (n, n) gradient in the factor less the mean over blocks."""
        pooled = self._pool(self._other[..., None] * self._block_gradients)
        return [self._scatter(x) for x in (pooled - pooled.mean(2, keepdim=True)).unbind(2)]

"""The Kronecker-sum posterior covariance (Eq. :eq:`kronecker-sum`), without forming it.

Its precision is the prior's plus diag(b) (x) diag(a), where D^2 = a b' stands for the curvature
of the log-likelihood. Once D has scaled the gain, the eigenvectors P of diag(sqrt a) U diag(sqrt a)
and Q of diag(sqrt b) V diag(sqrt b) make prior and posterior diagonal together. With
eigenvalues l and m, each mode keeps G = 1 / (1 + l m') of its prior variance, and H = 1 - G.
Nothing inverts U or V, so both may be singular. `TrialTerm` adds Partition's S.
"""

from functools import cached_property

import torch
from torch import Tensor

from pmnlv.fit.inference.groups import Groups
from pmnlv.fit.inference.operators import GroupCovariance, LowRankCovariance, ModeCovariance
from pmnlv.fit.inference.trial_term import TrialTerm
from pmnlv.model.gain import GainCovariance

# Added to every curvature, so that a silent neuron's has a logarithm.
_LEAST_CURVATURE = 1e-6
# A low-rank product is made of thin matrices, which run slowly. Per count, it costs about as much
# as a dense one over _RANK_COST x (rank + _FIXED_COST) neurons.
_RANK_COST, _FIXED_COST = 3, 30

_Operator = GroupCovariance | LowRankCovariance | ModeCovariance


def rank_one(curvature: Tensor) -> tuple[Tensor, Tensor]:
    """The a (N,) and b (T,) whose product has the row and column sums of `curvature` (N, T)."""
    curvature = curvature + _LEAST_CURVATURE
    return curvature.mean(1), curvature.mean(0) / curvature.mean()


class Axis:
    """diag(root) factor diag(root) = vectors diag(values) vectors', for each group's root.

    `factor` is U or V, (n, n), and `curvature` is a or b for each group, (groups, n).
    """

    def __init__(self, factor: Tensor, curvature: Tensor) -> None:
        self.curvature, self.root = curvature, curvature.sqrt()
        root = self.root[..., None]
        values, self.vectors = torch.linalg.eigh(root * factor * root.mT)
        self.values = values.clamp_min(0)
        self.squares = self.vectors.square()
        self.basis, self.dual = self.vectors * root, self.vectors / root

    def pullback(self, gradient: Tensor) -> Tensor:
        """Gradients (groups, n, n) in the eigenbases, as one gradient in the factor."""
        basis = self.basis.to(gradient)
        return (basis @ gradient @ basis.mT).sum(0)


class KroneckerSum:
    """The posterior covariance of each group. Its arrays are (groups, N, T).

    `s` (groups, N, N) is S in the neurons' eigenbasis, and `course` (T,) or (groups, T) the trial
    term's time course, which is constant unless it has been projected. `low_rank` is W and psi,
    where U is known to be W W' + diag(psi); products are then cheaper.
    """

    def __init__(
        self,
        neurons: Axis,
        time: Axis,
        groups: Groups,
        s: Tensor | None = None,
        course: Tensor | None = None,
        low_rank: tuple[Tensor, Tensor] | None = None,
    ) -> None:
        self.neurons, self.time, self.groups, self.s = neurons, time, groups, s
        self.curvature = neurons.curvature[..., None] * time.curvature[:, None]
        self.signal = neurons.values[..., None] * time.values[:, None]
        self.g = (self.signal + 1).reciprocal_()
        self.h = self.signal * self.g
        self.trial: TrialTerm | None = None
        if s is not None:
            q = (time.basis if course is None else time.basis * course[..., None]).sum(1)
            self.trial = TrialTerm(s, q, self.g, neurons.vectors, time.vectors)
        self._operators: dict[torch.dtype, list[_Operator]] = {}
        self.low_rank = low_rank

    @classmethod
    def of(
        cls,
        gain: GainCovariance,
        a: Tensor,
        b: Tensor,
        groups: Groups,
        low_rank: tuple[Tensor, Tensor] | None = None,
    ) -> "KroneckerSum":
        """From the prior, and the curvature's factors a (N,) and b (T,)."""
        neurons = Axis(gain.u, a * groups.neuron_fractions)
        s = None if gain.s is None else neurons.basis.mT @ gain.s @ neurons.basis
        return cls(neurons, Axis(gain.v, b * groups.bin_fractions), groups, s, low_rank=low_rank)

    @cached_property
    def variance(self) -> Tensor:
        """Each gain's posterior variance: P^2 H Q^2' / D^2, squaring entry by entry."""
        scaled = self.neurons.squares @ self.h @ self.time.squares.mT
        return (scaled if self.trial is None else scaled + self.trial.variance) / self.curvature

    def log_determinant(self) -> Tensor:
        """log det(I + D K D) for each group, where K is the prior covariance."""
        total = self.signal.log1p().sum((1, 2))
        return total if self.trial is None else total + self.trial.log_determinant

    def divergence(self) -> Tensor:
        """The part of the KL divergence from the prior that Sigma causes, summed over trials.

        For one trial it is (log det(I + D K D) - tr(D Sigma D)) / 2.
        """
        trace = (self.variance * self.curvature).sum((1, 2))
        return self.groups.sizes.dot(self.log_determinant() - trace) / 2

    def operator(self, group: int, dtype: torch.dtype) -> GroupCovariance:
        """One group's covariance, for arrays of this type."""
        p, q, h = (x[group].to(dtype) for x in (self.neurons.dual, self.time.dual, self.h))
        trial = (
            None
            if self.trial is None
            else (self.trial.profile[group].to(dtype), self.trial.c[group].to(dtype))
        )
        return GroupCovariance(p, q, h, trial)

    def _fastest(self, group: int, dtype: torch.dtype) -> _Operator:
        groups, neurons, bins = self.g.shape
        if (
            self.low_rank is None
            or bins == 1
            or _RANK_COST * (self.low_rank[0].shape[1] + _FIXED_COST) > neurons
        ):
            if self.trial is not None or len(self.groups.index) < groups * neurons:
                return self.operator(group, dtype)
            parts = self.neurons.dual, self.time.dual, self.h
            return ModeCovariance(*(x[group].to(dtype) for x in parts))
        time, trial = self.time, None
        if self.trial is not None:
            p = self.neurons.vectors[group].to(dtype)
            trial = self.trial.q[group], p @ self.trial.c[group].to(dtype) @ p.T
        a = self.neurons.curvature[group]
        return LowRankCovariance(
            *self.low_rank, a, time.values[group], time.dual[group], trial, dtype
        )

    def multiply(self, x: Tensor) -> Tensor:
        """Each trial's covariance times its slice of x (K, N, T)."""
        if x.dtype not in self._operators:
            self._operators[x.dtype] = [self._fastest(i, x.dtype) for i in range(len(self.g))]
        operators = self._operators[x.dtype]
        if len(operators) == 1:
            return operators[0].multiply(x)
        result = torch.empty_like(x)
        for operator, members in zip(operators, self.groups.members, strict=True):
            result.index_copy_(0, members, operator.multiply(x.index_select(0, members)))
        return result

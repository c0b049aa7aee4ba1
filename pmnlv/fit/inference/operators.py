"""One group's posterior covariance, applied to many trials at once.

The symbols are those of `pmnlv.fit.inference.posterior`.
"""

from functools import cached_property

import torch
from torch import Tensor

from pmnlv.model.arrays import BLOCK, empty_like, in_chunks, room_for


class GroupCovariance:
    """One group's posterior covariance Sigma, as an operator on arrays (trials, N, T).

    Arrays in the eigenbasis are held as (T, trials, N). Each change of basis is then two plain
    matrix products, which is much faster than one small product for each trial.
    """

    def __init__(
        self, p: Tensor, q: Tensor, h: Tensor, trial: tuple[Tensor, Tensor] | None
    ) -> None:
        """From P / sqrt(a), Q / sqrt(b), H (N, T), and any trial term's profile (N, T) and C."""
        self.p, self.q, self.h, self.trial = p, q, h.T[:, None].contiguous(), trial
        if trial is not None:
            self.profile, self.c = trial[0].T[:, None].contiguous(), trial[1]

    def _rotate(self, x: Tensor) -> Tensor:
        trials, neurons, bins = x.shape
        by_mode = self.q.T @ x.reshape(-1, bins).T
        return (by_mode.view(-1, neurons) @ self.p).view(bins, trials, neurons)

    def _unrotate(self, y: Tensor, out: Tensor | None = None) -> Tensor:
        bins, trials, neurons = y.shape
        by_neuron = (y.view(-1, neurons) @ self.p.T).view(bins, -1)
        flat = None if out is None else out.view(-1, bins)
        return torch.mm(by_neuron.T, self.q.T, out=flat).view(trials, neurons, bins)

    def multiply(self, x: Tensor) -> Tensor:
        """Sigma x = P (H * (P' (x / D) Q)) Q' / D, and the trial term's part."""
        if x.numel() < 2 * BLOCK:
            return self._multiply(x)
        # In blocks that stay in a core's cache, a large recording is multiplied twice as fast.
        result = empty_like(x)
        for some, out in zip(*in_chunks(x, result, length=BLOCK), strict=True):
            self._multiply(some, out)
        return result

    def _multiply(self, x: Tensor, out: Tensor | None = None) -> Tensor:
        y = self._rotate(x)
        if self.trial is None:
            return self._unrotate(y.mul_(self.h), out)
        along = (y * self.profile).sum(0) @ self.c
        return self._unrotate(y.mul_(self.h).addcmul_(self.profile, along), out)

    @property
    def noise_rows(self) -> int:
        """The first axis of the noise that `root` takes: T, and one more for a trial term."""
        return len(self.q) + (self.trial is not None)

    @cached_property
    def _roots(self) -> tuple[Tensor, Tensor | None]:
        if self.trial is None:
            return self.h.sqrt(), None
        values, vectors = torch.linalg.eigh(self.c.double())
        return self.h.sqrt(), (vectors * values.clamp_min(0).sqrt()).to(self.c)

    def root(self, noise: Tensor) -> Tensor:
        """L noise, where L L' = Sigma; from (`noise_rows`, trials, N) to (trials, N, T)."""
        h, c = self._roots
        y = noise[: len(h)] * h
        return self._unrotate(y if c is None else y.addcmul_(self.profile, noise[-1] @ c.T))

    def root_adjoint(self, x: Tensor) -> Tensor:
        """L' x, from (trials, N, T) to (`noise_rows`, trials, N)."""
        (h, c), y = self._roots, self._rotate(x)
        return y.mul_(h) if c is None else torch.cat([y * h, (y * self.profile).sum(0)[None] @ c])


def _to_modes(x: Tensor, q: Tensor) -> Tensor:
    """x (trials, N, T) in the time basis `q` (T, T), as (T, trials, N)."""
    trials, neurons, bins = x.shape
    by_bin = x.reshape(-1, bins).T
    return torch.mm(q.T, by_bin, out=room_for(by_bin)).view(bins, trials, neurons)


def _to_bins(y: Tensor, q: Tensor) -> Tensor:
    """The adjoint of `_to_modes`, from (T, trials, N) to (trials, N, T)."""
    bins, trials, neurons = y.shape
    by_count = y.view(bins, -1).T
    return torch.mm(by_count, q.T, out=room_for(by_count)).view(trials, neurons, bins)


class ModeCovariance:
    """Sigma with no trial term, as one (N, N) matrix P diag(H_j) P' for each mode j of V.

    That halves the products over neurons, and repays its making once trials outnumber neurons.
    The arguments are those of `GroupCovariance`.
    """

    def __init__(self, p: Tensor, q: Tensor, h: Tensor) -> None:
        self.q, self.matrices = q, (p * (h * q.square() if len(q) == 1 else h).T[:, None]) @ p.T

    def multiply(self, x: Tensor) -> Tensor:
        """Sigma x, for x (trials, N, T)."""
        if x.shape[2] == 1:  # Q is then a number, and is already in the matrix
            return (x[..., 0] @ self.matrices[0])[..., None]
        y = _to_modes(x, self.q)
        y = torch.bmm(y, self.matrices, out=room_for(y))
        return _to_bins(y, self.q)


class LowRankCovariance:
    """Sigma for U = W W' + diag(psi), with work for each count that grows with the rank, not N.

    Only the time axis is rotated. In mode j of V, with W and psi scaled by a, Woodbury's identity
    gives inv(I + m_j U) = diag(kept_j) - Z_j Z_j', where kept_j = 1 / (1 + m_j psi) and Z_j is
    (N, rank). That matrix stands in for P diag(G_j) P'.

    `loadings` is W (N, rank), `private` is psi (N,), `a` is (N,), and `m` and `q` are V's
    eigenvalues and Q / sqrt(b). `trial` holds any trial term's course over the modes, (T,), and
    P C P'. Products are made in `dtype`.
    """

    def __init__(
        self,
        loadings: Tensor,
        private: Tensor,
        a: Tensor,
        m: Tensor,
        q: Tensor,
        trial: tuple[Tensor, Tensor] | None,
        dtype: torch.dtype,
    ) -> None:
        root = a.sqrt()
        w, kept = loadings * root[:, None], 1 / (1 + torch.outer(m, a * private))
        scaled = kept[..., None] * w * m.sqrt()[:, None, None]
        inner = w.T @ scaled * m.sqrt()[:, None, None]
        inner.diagonal(dim1=1, dim2=2).add_(1)
        lower = torch.linalg.cholesky_ex(inner)[0]
        z = torch.linalg.solve_triangular(lower.mT, scaled, upper=True, left=False)
        self.q, self.z = q.to(dtype), (z / root[:, None]).to(dtype)
        self.own = (torch.outer(m, private) * kept)[:, None].to(dtype)
        self.trial = None
        if trial is not None:
            course = trial[0][:, None, None]
            parts = course * (kept / root)[:, None], (course * z).mT.flatten(0, 1), trial[1]
            self.trial = [x.to(dtype) for x in parts]

    def multiply(self, x: Tensor) -> Tensor:
        """Sigma x, for x (trials, N, T)."""
        trials, _, bins = x.shape
        y = _to_modes(x, self.q)
        factors = y @ self.z
        if self.trial is None:
            y.mul_(self.own)
        else:
            kept, z, c = self.trial
            along = (factors.transpose(0, 1).flatten(1) @ z).neg_()
            for mode, weights in zip(y, kept, strict=True):  # with no array as large as y
                along.addcmul_(mode, weights)
            along = along @ c
            factors -= (along @ z.T).view(trials, bins, -1).transpose(0, 1)
            y.mul_(self.own).addcmul_(kept, along)
        return _to_bins(y.baddbmm_(factors, self.z.mT), self.q)

"""The ELBO's gradients in the gain's covariance K, and in the curvature's factors a and b.

They have two parts. The posterior means M give alpha alpha' / 2 for each trial, with
alpha = inv(K) M. The posterior covariance gives, in terms of D K D and B = inv(I + D K D),

    -(trials B + B E B) / 2,      E = diag(true curvature / D^2 - 1), summed over trials.

E is the *misfit* of the curvature; were it zero, this would be a Gaussian model's gradient.
The symbols are those of `pmnlv.fit.inference.posterior`.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from pmnlv.fit.inference.groups import BUDGET
from pmnlv.fit.inference.posterior import Axis, KroneckerSum
from pmnlv.model.arrays import BLOCK, in_chunks
from pmnlv.model.gain import GainCovariance

# However large the problem, this many patterns of the misfit are kept. Each costs N^3.
_FEWEST_PATTERNS = 4


class CovarianceGradients(NamedTuple):
    """Gradients in U, V and S for each group, in its eigenbases, and in log a and log b."""

    u: Tensor
    v: Tensor
    s: Tensor | None
    a: Tensor
    b: Tensor


def mean_gradients(
    gain: GainCovariance, alpha: Tensor, low_rank: tuple[Tensor, Tensor] | None = None
) -> GainCovariance:
    """The means' part, from alpha (K, N, T), in the shapes of U, V and S.

    Summed over trials, those are alpha V alpha' / 2, alpha' U alpha / 2 and (alpha 1)(alpha 1)' /
    2. `low_rank` is W and psi, if U is W W' + diag(psi).
    """
    _, neurons, bins = alpha.shape
    if bins == 1:
        scatter = (alpha[..., 0].T @ alpha[..., 0]).to(gain.u) / 2
        return GainCovariance(scatter * gain.v, (scatter * gain.u).sum().view(1, 1), scatter)
    u, v = gain.u.to(alpha), gain.v.to(alpha)
    in_u, in_v = alpha.new_zeros(u.shape), alpha.new_zeros(v.shape)
    # A block has at least as many rows as neurons, or adding to in_u would outweigh its product.
    for some in in_chunks(alpha, length=max(BLOCK, neurons**2))[0]:
        by_bin = some.permute(2, 0, 1).reshape(bins, -1)
        rows = by_bin.reshape(-1, neurons)
        in_u.addmm_(rows.T, (v @ by_bin).view_as(rows))
        if low_rank is None:
            product = rows @ u
        else:
            w, psi = (x.to(alpha) for x in low_rank)
            product = (rows * psi).addmm_(rows @ w, w.T)
        in_v.addmm_(by_bin, product.view_as(by_bin).T)
    in_s = None
    if gain.s is not None:
        totals = alpha.sum(2)
        in_s = (totals.T @ totals).to(gain.u) / 2
    return GainCovariance((in_u + in_u.T).to(gain.u) / 4, (in_v + in_v.T).to(gain.u) / 4, in_s)


def private_scores(gain: GainCovariance, alpha: Tensor) -> dict[str, Tensor]:
    """Each trial's part (K, N) of `mean_gradients` on the diagonals of U and S, by their names."""
    v, pieces = gain.v.to(alpha), in_chunks(alpha, length=BLOCK)[0]
    scores = {"neurons": torch.cat([(x @ v).mul_(x).sum(2) for x in pieces]).div_(2)}
    return scores if gain.s is None else scores | {"trial": alpha.sum(2).square_().div_(2)}


def covariance_gradients(
    q: KroneckerSum, curvature: Tensor | None, dtype: torch.dtype = torch.float64
) -> CovarianceGradients:
    """The posterior covariance's part, computed in `dtype`.

    `curvature` (groups, N, T) is the true curvature summed over each group's trials, or None to
    take it as D^2.
    """
    sizes = q.groups.sizes[:, None, None]
    misfit = None if curvature is None else curvature.to(q.g) / q.curvature - sizes
    sizes, g, misfit = sizes.to(dtype), q.g.to(dtype), None if misfit is None else misfit.to(dtype)
    in_u, in_a = _side(q.neurons, q.time, g, sizes, misfit)
    in_v, in_b = _side(q.time, q.neurons, g.mT, sizes, None if misfit is None else misfit.mT)
    if q.trial is None:
        return CovarianceGradients(in_u, in_v, None, in_a, in_b)
    u, v, s, a, b = q.trial.gradients(q.neurons.values, q.time.values, sizes, misfit)
    return CovarianceGradients(in_u + u, in_v + v, s, in_a + a, in_b + b)


def _side(
    axis: Axis, other: Axis, g: Tensor, sizes: Tensor, misfit: Tensor | None
) -> tuple[Tensor, Tensor]:
    """The gradient in one factor (groups, n, n), and in the log of its curvature (n,).

    `g` and `misfit` are (groups, n, m), with this axis first. For U, mode j of V adds
    -m_j (trials diag(G_j) + diag(G_j) P' diag(E Q_j^2) P diag(G_j)) / 2.
    """
    weighing = other.values.to(g)[:, None]
    scaled = g * weighing
    plain = (sizes * scaled).sum(2) / -2
    if misfit is None:
        return torch.diag_embed(plain), torch.zeros_like(plain[0])
    groups, n, modes = g.shape
    mixed, vectors = misfit @ other.squares.to(g), axis.vectors.to(g)
    rank = max(_FEWEST_PATTERNS, int(BUDGET / (2 * groups * n**3)))
    if modes <= rank:
        left = vectors[:, None] * g.mT[:, :, None]
        right = left * (mixed * weighing).mT[..., None]
        terms = left.flatten(1, 2).mT @ right.flatten(1, 2)
    else:
        # A large problem keeps the few patterns over rows that weigh most in that sum.
        weighed = mixed * (g * scaled).mean(1, keepdim=True)
        patterns = torch.linalg.svd(weighed, full_matrices=False)[0].mT[:, :rank]
        weights = patterns @ mixed
        mixed, terms = patterns.mT @ weights, torch.zeros_like(vectors)
        for pattern, weight in zip(patterns.unbind(1), weights.unbind(1), strict=True):
            overlap = vectors.mT @ (pattern[..., None] * vectors)
            terms.addcmul_(overlap, (scaled * weight[:, None]) @ g.mT)
    # These two parts nearly cancel, so both must see the same misfit, cut short or whole.
    # H is 1 - G, but that difference would round to zero for a neuron that is nearly silent.
    values = axis.values.to(g)
    direct = (mixed * (axis.squares.to(g) @ (values[..., None] * scaled))).sum((0, 2))
    through = ((vectors @ terms) * vectors * values[:, None]).sum((0, 2))
    terms.mul_(-0.5).diagonal(dim1=1, dim2=2).add_(plain)
    return terms, (direct - through) / 2

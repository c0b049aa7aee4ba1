"""What a gain for the whole trial, with covariance S, adds to the Kronecker-sum posterior.

The symbols are those of `pmnlv.fit.inference.posterior`, and every array has a first axis for the
groups. In the eigenbasis the term is S~ (x) q q', where S~ = P' diag(sqrt a) S diag(sqrt a) P and
q = Q' sqrt(b). It has rank N, so Woodbury's identity applies. With

    profile = G * q,      g = profile q,      C = inv(I + S~ diag(g)) S~,

the covariance of modes (n, i) and (m, j) grows by profile[n, i] C[n, m] profile[m, j], and
log det(I + D K D) grows by log det(I + S~ diag(g)).
"""

from functools import cached_property

import torch
from torch import Tensor

# The profile varies smoothly with n and j, so its singular values fall fast: this many keep the
# variances to about five digits. Each costs N^3, where the exact sum would cost T N^3.
_PROFILE_RANK = 8
# With more neurons those products would take most of a fit's time and memory, so they have a lower
# rank and are made in float32. The ELBO hardly notices: an error in a variance enters the expected
# log-likelihood and the divergence with opposite signs.
_MANY_NEURONS, _COARSE_RANK = 200, 4


class TrialTerm:
    """From S~ (groups, N, N), q (groups, T), G (groups, N, T), and the eigenvectors P and Q."""

    def __init__(self, s: Tensor, q: Tensor, kept: Tensor, p: Tensor, in_time: Tensor) -> None:
        self.s, self.q, self.kept, self.p, self.in_time = s, q, kept, p, in_time
        self.profile = kept * q[:, None]
        self.g = (self.profile * q[:, None]).sum(2)
        system = s * self.g[:, None]
        system.diagonal(dim1=1, dim2=2).add_(1)
        lu, pivots, _ = torch.linalg.lu_factor_ex(system)
        self.c = torch.linalg.lu_solve(lu, pivots, s)
        self.log_determinant = lu.diagonal(dim1=1, dim2=2).abs().log().sum(1)

    @cached_property
    def _low_rank(self) -> tuple[Tensor, Tensor, Tensor]:
        """The factors in profile = sum_r left[r] right[r]', and Q right[r].

        Their shapes are (groups, R, N), (groups, R, T) and (groups, R, T).
        """
        _, neurons, bins = self.profile.shape
        many = neurons > _MANY_NEURONS
        rank, dtype = (_COARSE_RANK, torch.float32) if many else (_PROFILE_RANK, self.q.dtype)
        if bins <= rank:
            right = torch.diag_embed(torch.ones_like(self.q))
        else:
            right = torch.linalg.svd(self.profile, full_matrices=False)[2][:, :rank]
        left, over_bins = (right @ x.mT for x in (self.profile, self.in_time))
        return left.to(dtype), right, over_bins.to(dtype)

    @cached_property
    def _products(self) -> tuple[Tensor, Tensor]:
        """R_r = P diag(left[r]) and R_r C, each (groups, R, N, N)."""
        left = self._low_rank[0]
        scaled = self.p.to(left)[:, None] * left[:, :, None]
        return scaled, (scaled.flatten(1, 2) @ self.c.to(left)).view_as(scaled)

    @cached_property
    def variance(self) -> Tensor:
        """What the term adds to D^2 times each gain's posterior variance, as (groups, N, T)."""
        (scaled, solved), over_bins = self._products, self._low_rank[2][:, None]
        pairs = scaled.transpose(1, 2) @ solved.permute(0, 2, 3, 1)
        return ((pairs @ over_bins) * over_bins).sum(2).to(self.c)

    def gradients(
        self, of_u: Tensor, of_v: Tensor, sizes: Tensor, misfit: Tensor | None
    ) -> tuple[Tensor, ...]:
        """The term's part of the ELBO's gradients, through the posterior covariance.

        With B = inv(I + D K D), the gradient in D K D is -(sizes B + B E B) / 2, where
        E = diag(`misfit`); see `pmnlv.fit.inference.gradients`. Here B is the paper's B less
        profile C profile', and we sum what that difference adds over the other axis's modes.

        `of_u` (groups, N) and `of_v` (groups, T) are the eigenvalues l and m, and `sizes` is
        (groups, 1, 1). Returns gradients in U, V and S, in their eigenbases, then in log a (N,)
        and log b (T,), all in the type of `sizes`.
        """
        arrays = self.profile, self.c, self.g, self.p, self.in_time, self.kept, of_u, of_v
        profile, c, g, p, q, kept, of_u, of_v = (x.to(sizes) for x in arrays)
        overlap = (profile * of_v[:, None]) @ profile.mT
        unexplained = (c * g[:, None]).neg_()  # A = I - C diag(g), so B q = profile A
        unexplained.diagonal(dim1=1, dim2=2).add_(1)

        def in_v_from(diagonal: Tensor) -> Tensor:
            return profile.mT @ ((of_u * diagonal.diagonal(dim1=1, dim2=2))[..., None] * profile)

        plain = sizes / 2 * c
        in_u, in_v = plain * overlap, in_v_from(plain)
        in_s = sizes / -2 * g[..., None] * unexplained
        variance, products = self.variance, self._products
        del self._products  # the largest arrays of a fit, and not needed again
        if misfit is None:
            return in_u, in_v, in_s, torch.zeros_like(of_u[0]), torch.zeros_like(of_v[0])

        _, right, over_bins, scaled, solved = (x.to(c) for x in (*self._low_rank, *products))
        # profile' E profile, through the misfit's moments against each pair of time courses.
        weighted = misfit[:, :, None] * over_bins[:, None]
        mixed = (weighted @ over_bins[:, None].mT) @ scaled.transpose(1, 2)
        inner = scaled.flatten(1, 2).mT @ mixed.transpose(1, 2).flatten(1, 2)
        del mixed
        twice = c @ inner @ c
        # The cross terms, in which E has the paper's B on one side and the trial term on the other.
        courses = (right * of_v[:, None])[:, :, None] * q[:, None] @ kept.mT[:, None]
        by_row, cross = solved.transpose(1, 2), torch.zeros_like(solved[:, 0])
        for r in range(right.shape[1]):
            summed = (weighted.flatten(1, 2) @ courses[:, r]).view_as(by_row).mul_(by_row).sum(2)
            cross.baddbmm_(scaled[:, r].mT, summed)
        own = ((p[:, None] * solved).mT @ misfit[:, None] * over_bins[:, :, None]).sum(1)
        own = kept * (own @ q)
        cross_v = (of_u[..., None] * own).mT @ profile

        more_u = (cross + cross.mT - twice * overlap) / 2
        more_v = (cross_v + cross_v.mT - in_v_from(twice)) / 2
        more_s = unexplained.mT @ inner @ unexplained / -2
        in_q = (profile * twice.diagonal(dim1=1, dim2=2)[..., None] - own).sum(1)

        # a and b enter through D K D, and directly, since the variances are divided by D^2.
        direct = misfit * variance.to(c) / 2
        through_a = (p @ (more_u * of_u[:, None] + more_s @ self.s.to(c)) * p).sum(2)
        in_time = more_v * of_v[:, None] + in_q[..., None] * self.q.to(c)[:, None] / 2
        through_b = (q @ in_time * q).sum(2)
        in_a, in_b = (direct.sum(2) + through_a).sum(0), (direct.sum(1) + through_b).sum(0)
        return in_u + more_u, in_v + more_v, in_s + more_s, in_a, in_b

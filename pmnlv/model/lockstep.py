"""Running several small fits as one, with `torch.vmap`.

A small fit's time goes into calling torch, and not into arithmetic, so a batch of fits costs little
more than their arithmetic. The code is written for one fit, and vmap gives every tensor a hidden
axis over the batch. But Python can take only one branch, so wherever the code needs a number to
decide something, it asks `read` for one that serves the whole batch. A step is judged by the fits'
mean rise, and a limit that protects a fit is set by the one that needs it most. Each fit has its
own estimates, and converges or not by itself. One setting is shared, because Python needs it as a
number: the weight of a dense factor's weak Wishart prior, which depends on the number of spikes.
"""

import warnings
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor

_SIZE = ContextVar("fits in lockstep", default=1)


class _Gather(torch.autograd.Function):
    """Turns vmap's hidden axis into a first axis that every fit of the batch can see."""

    @staticmethod
    def forward(x: Tensor) -> Tensor:
        return x[None]

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        """Nothing is differentiated."""

    @staticmethod
    def vmap(info: Any, in_dims: tuple[int], x: Tensor) -> tuple[Tensor, None]:
        return x.movedim(in_dims[0], 0), None


def fits_in_step() -> int:
    """The number of fits that the caller is making at once: 1, except inside `together`."""
    return _SIZE.get()


def pooled(x: Tensor, how: Callable[[Tensor, int], Tensor] = torch.mean) -> Tensor:
    """x in a single fit; in a batch, its mean over the fits, or its `torch.amax` or `amin`."""
    return how(_Gather.apply(x), 0) if fits_in_step() > 1 else x


def read(x: Tensor, how: Callable[[Tensor, int], Tensor] = torch.mean) -> float:
    """One `pooled` number, for Python to act on."""
    return float(pooled(x, how))


def together(fit: Callable[..., Any], *stacked: Tensor) -> Any:
    """The tensors that `fit` returns for each of the two or more rows of `stacked`, stacked."""
    token = _SIZE.set(len(stacked[0]))
    try:
        with warnings.catch_warnings():
            # torch loops over the batch for a few operations, which is no slower than we would.
            warnings.filterwarnings("ignore", "There is a performance drop")
            return torch.vmap(fit)(*stacked)
    finally:
        _SIZE.reset(token)

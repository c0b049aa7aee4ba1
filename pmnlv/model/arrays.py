"""Cutting, allocating and rounding large arrays, so that they do not slow a CPU."""

import numpy as np
import torch
from torch import Tensor

from pmnlv.model.lockstep import fits_in_step

# Elements for one thread to work on at once, so that their temporaries stay in its core's cache:
# in elementwise work, and in matrix products.
CHUNK, BLOCK = 2**15, 2**17
# From this many bytes, NumPy asks the system for large pages of memory.
_LARGE = 2**22
# A call costs fits in lockstep more, so their chunk is as long as this many single fits' chunks.
_FITS_PER_CHUNK = 4
# Above this many rows, a fit is large enough for `rounded_if_large`.
_MANY_ROWS = 500


def chunk_length(like: Tensor, length: int = CHUNK) -> int:
    """The elements of `like` to work on at once: `length` a thread on a CPU, and all elsewhere."""
    if like.device.type != "cpu":
        return like.numel()
    return length * torch.get_num_threads() // max(1, fits_in_step() // _FITS_PER_CHUNK)


def in_chunks(*arrays: Tensor, length: int = CHUNK) -> list[tuple[Tensor, ...]]:
    """Arrays of one shape, each split along its first axis into pieces of about `chunk_length`."""
    chunks = round(arrays[0].numel() / chunk_length(arrays[0], length))
    return [x.chunk(chunks) if chunks > 1 else (x,) for x in arrays]


def room_for(like: Tensor) -> Tensor | None:
    """An empty array to pass as `out=` for a result `like` this, or None to let torch make one.

    torch takes a large array in small pages, and touching each for the first time can cost several
    times the arithmetic that fills it. NumPy's large pages avoid most of that.
    """
    if like.numel() * like.element_size() < _LARGE or like.device.type != "cpu":
        return None
    return torch.from_numpy(np.empty(like.shape, f"f{like.element_size()}"))


def empty_like(like: Tensor) -> Tensor:
    """A contiguous empty array, from `room_for` if it is large."""
    room = room_for(like)
    return like.new_empty(like.shape) if room is None else room


def rounded_if_large(matrix: Tensor, dtype: torch.dtype) -> Tensor:
    """A `matrix` with very many rows in `dtype`, the type of the counts; any other as it is.

    In float32 its factorisations take half as long. Their rounding is small beside the tolerance of
    so large a fit, which grows with the number of counts.
    """
    return matrix.to(dtype) if len(matrix) > _MANY_ROWS else matrix

"""Gauss-Hermite rules for expectations under a standard normal."""

from collections.abc import Callable
from functools import cache

import numpy as np
import torch
from torch import Tensor

from pmnlv.model.arrays import empty_like, in_chunks

Terms = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
"""From drives x and counts y to a function l(x, y) and its slope in x, as `CountLaw.terms`."""

# The nodes for a count's mean and variance, which are wanted to many digits even for a large gain.
_MOMENT_NODES = 40


@cache
def _rule(order: int) -> tuple[np.ndarray, np.ndarray]:
    if order < 1:
        raise ValueError(f"A quadrature rule needs at least one node, not {order}.")
    nodes, weights = np.polynomial.hermite_e.hermegauss(order)
    return nodes, weights / weights.sum()


def gauss_hermite(order: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """Nodes z and weights w, each (order,), with E h(z) ~ sum w h(z) for z ~ N(0, 1).

    They take the dtype and device of `like`. The rule is exact for polynomials of degree
    below 2 * order.
    """
    nodes, weights = _rule(order)
    return like.new_tensor(nodes), like.new_tensor(weights)


def gauss_hermite_2d(order: int, rho: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The product rule for two standard normals with correlation `rho`, of any shape.

    Returns the first variable's nodes (order^2,), the second's (*rho.shape, order^2) and the
    weights (order^2,).
    """
    nodes, weights = gauss_hermite(order, rho)
    first, free = nodes.repeat_interleave(order), nodes.repeat(order)
    rho = rho[..., None]
    rest = (1 - rho**2).clamp_min(torch.finfo(rho.dtype).eps).sqrt()
    return first, rho * first + rest * free, torch.outer(weights, weights).flatten()


def expected_terms(
    terms: Terms, y: Tensor, mean: Tensor, std: Tensor, order: int
) -> tuple[Tensor, Tensor, Tensor]:
    """E l(x) for x ~ N(mean, std^2), with its slope and curvature; `terms` gives l.

    `y`, `mean` and the three results are (trials, neurons, bins); `std` broadcasts to that.
    The slope, E l'(x), is the derivative in `mean`. The curvature, -E z l'(x) / std, is -2
    times the derivative in std^2. By Stein's lemma it is also minus the second derivative in
    `mean`.
    """
    value, slope, curvature = (empty_like(mean).zero_() for _ in range(3))
    std = std.expand_as(mean)
    parts = in_chunks(y, mean, std, value, slope, curvature)
    nodes, weights = (x.tolist() for x in _rule(order))
    for y_k, mean_k, std_k, value_k, slope_k, curvature_k in zip(*parts, strict=True):
        for node, weight in zip(nodes, weights, strict=True):
            x = torch.add(mean_k, std_k, alpha=node) if node else mean_k
            height, gradient = terms(x, y_k)
            value_k.add_(height, alpha=weight)
            slope_k.add_(gradient, alpha=weight)
            if node:
                curvature_k.add_(gradient, alpha=-weight * node)
        curvature_k.div_(std_k)
    return value, slope, curvature


def expectation(
    function: Callable[[Tensor], Tensor], mean: Tensor, std: Tensor, order: int = _MOMENT_NODES
) -> Tensor:
    """E function(x) for x ~ N(mean, std^2), elementwise; `mean` and `std` broadcast together."""
    pairs = zip(*(x.tolist() for x in _rule(order)), strict=True)
    node, weight = next(pairs)
    total = weight * function(mean + node * std)
    for node, weight in pairs:
        total.add_(function(torch.add(mean, std, alpha=node)), alpha=weight)
    return total

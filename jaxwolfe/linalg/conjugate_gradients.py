"""Conjugate gradients for a symmetric matrix given by its products.

`jax.scipy.sparse.linalg.cg` will not do: it cannot stop at negative curvature, and its transpose
fails inside a custom derivative under `shard_map`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxwolfe.backend import mesh_axes
from jaxwolfe.common import Flag, PyTree, Scalar
from jaxwolfe.linalg import vectors
from jaxwolfe.linalg.vectors import add_scaled

Product = Callable[[PyTree], PyTree]


class _Solve(NamedTuple):
    solution: PyTree
    residual: PyTree
    conjugate: PyTree
    residual_square: Scalar
    products: Scalar
    going: Flag


def solve(
    product: Product,
    target: PyTree,
    tolerance: float | Scalar,
    budget: int,
    needed: Flag | bool = True,
    indefinite: bool = False,
) -> PyTree:
    """The x with `product(x)` = `target`, to a relative `tolerance` or `budget` products.

    On meeting negative curvature it goes on as far as the curvature's size suggests, then stops,
    so x·target is never negative. For an `indefinite` matrix it carries on instead, and the caller
    must check the result. Where it is not `needed`, it takes no product and returns 0.
    """
    # Solving for a target of size 1 keeps the squares below in range.
    peak = vectors.largest(target)
    unit = vectors.scale(vectors.reciprocal(peak), target)
    square = vectors.dot(unit, unit)

    def improve(state: _Solve) -> _Solve:
        image = product(state.conjugate)
        bend = vectors.dot(state.conjugate, image)
        length = jnp.where(bend == 0, 0, state.residual_square / bend)
        length, bend = (length, abs(bend)) if indefinite else (abs(length), bend)
        residual = add_scaled(state.residual, -length, image)
        remaining, products = vectors.dot(residual, residual), state.products + 1
        return _Solve(
            solution=add_scaled(state.solution, length, state.conjugate),
            residual=residual,
            conjugate=add_scaled(residual, remaining / state.residual_square, state.conjugate),
            residual_square=remaining,
            products=products,
            going=(bend > 0) & (remaining > tolerance**2 * square) & (products < budget),
        )

    none = jnp.zeros_like(square, jnp.int32)
    start = _Solve(vectors.zeros_like(unit), unit, unit, square, none, (peak > 0) & needed)
    end = mesh_axes.while_loop(lambda s: s.going, improve, start, mesh_axes.varying_axes(target))
    return vectors.scale(peak, end.solution)


def solve_differentiably(product: Product, target: PyTree, *limits: Any) -> PyTree:
    """`solve`, with the derivative of an exact solution in both modes."""

    def forward(product: Product, target: PyTree) -> PyTree:
        return solve(product, target, *limits)

    def transposed(product: Product, target: PyTree) -> PyTree:
        # A complex cotangent is the conjugate of a vector of the real space.
        return vectors.conj(forward(product, vectors.conj(target)))

    return lax.custom_linear_solve(product, target, forward, transposed, symmetric=True)

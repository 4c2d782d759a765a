"""Newton's direction by conjugate gradients on Hessian-vector products.

`jax.scipy.sparse.linalg.cg` will not do here: it cannot stop at negative curvature.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp

from jaxwolfe.common import Flag, PyTree, Scalar, select
from jaxwolfe.directions.rule import HessianAtPoint, Move, Rule, negate, unit_scale
from jaxwolfe.engine import mesh_axes, vectors
from jaxwolfe.engine.vectors import add_scaled, dot

TOLERANCE = 1e-4
"""The residual, relative to the gradient, at which the linear solve stops."""

MAX_PRODUCTS = 200
"""Hessian-vector products for one direction. A solve cut short still gives a descent direction."""


class _Solve(NamedTuple):
    solution: PyTree
    residual: PyTree
    conjugate: PyTree
    residual_square: Scalar
    products: Scalar
    going: Flag


@dataclasses.dataclass(frozen=True)
class Newton(Rule):
    """Its memory is one flag: whether the last search failed, so the gradient is next."""

    name = "newton"

    def blank(self, params: PyTree) -> Flag:
        return jnp.zeros((), bool)

    def learn(self, memory: Flag, move: Move, forget: Flag) -> Flag:
        return forget

    def direction(
        self, memory: Flag, grad: PyTree, move: Move, hessian: HessianAtPoint, needed: Flag
    ) -> PyTree:
        product = hessian()
        # Solving for a gradient of size 1 keeps the squares below in range.
        factor = unit_scale(grad)
        steepest = vectors.scale(factor, negate(grad))
        square = dot(steepest, steepest)
        # Rounding makes an ill-conditioned solve take more than one product for each unknown.
        budget = min(3 * vectors.size(grad), MAX_PRODUCTS)

        def improve(solve: _Solve) -> _Solve:
            image = product(solve.conjugate)
            bend = dot(solve.conjugate, image)
            # Along negative curvature, go downhill as far as its size suggests, then stop.
            length = solve.residual_square / jnp.abs(bend)
            length = jnp.where(jnp.isfinite(length), length, 0)
            residual = add_scaled(solve.residual, -length, image)
            remaining = dot(residual, residual)
            return _Solve(
                solution=add_scaled(solve.solution, length, solve.conjugate),
                residual=residual,
                conjugate=add_scaled(residual, remaining / solve.residual_square, solve.conjugate),
                residual_square=remaining,
                products=solve.products + 1,
                going=(bend > 0)
                & (remaining > TOLERANCE**2 * square)
                & (solve.products + 1 < budget),
            )

        zero = jnp.zeros_like(square, jnp.int32)
        start = _Solve(vectors.zeros_like(grad), steepest, steepest, square, zero, needed & ~memory)
        solve = mesh_axes.while_loop(
            lambda s: s.going, improve, start, mesh_axes.varying_axes(grad)
        )
        newton = vectors.scale(1 / factor, solve.solution)
        slope = dot(grad, newton)
        return select(jnp.isfinite(slope) & (slope < 0), newton, steepest)

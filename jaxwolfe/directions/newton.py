"""Newton's direction by conjugate gradients on Hessian-vector products."""

import jax.numpy as jnp

from jaxwolfe.common import Flag, PyTree, pytree_class, select
from jaxwolfe.directions.rule import Context, Rule, Step
from jaxwolfe.linalg import conjugate_gradients, vectors
from jaxwolfe.linalg.secant import SecantPair
from jaxwolfe.linalg.vectors import negate, unit_scale

TOLERANCE = 1e-4
"""The residual, relative to the gradient, at which the linear solve stops."""

MAX_PRODUCTS = 200
"""Hessian-vector products for one direction. A solve cut short still gives a descent direction."""


@pytree_class
class Newton(Rule):
    """The memory is one flag: whether the last search failed, so that the gradient is next."""

    order = 2

    def blank(self, params: PyTree) -> Flag:
        return jnp.zeros((), bool)

    def learn(self, memory: Flag, pair: SecantPair, forget: Flag, step: Step | None) -> Flag:
        return forget

    def direction(self, memory: Flag, context: Context) -> PyTree:
        grad, downhill = context.grad, negate(context.grad)
        # Rounding makes an ill-conditioned solve take more than one product for each unknown.
        budget = min(3 * vectors.size(grad), MAX_PRODUCTS)
        needed = context.needed & ~memory
        solve = (
            conjugate_gradients.solve
            if context.in_solve
            else conjugate_gradients.solve_differentiably
        )
        newton = solve(context.hessian(), downhill, TOLERANCE, budget, needed)
        slope = vectors.dot(grad, newton)
        steepest = vectors.scale(unit_scale(grad), downhill)
        return select(jnp.isfinite(slope) & (slope < 0), newton, steepest)

"""Nonlinear conjugate gradients, with the Hestenes–Stiefel coefficient."""

import jax.numpy as jnp

from jaxwolfe.common import PyTree, pytree_class, select
from jaxwolfe.directions.rule import Context, Rule, repeat_decrease
from jaxwolfe.linalg.vectors import add_scaled, dot, negate

MIN_DESCENT = 1e-3
"""A direction must keep this share of the gradient's own slope, or the method restarts."""


@pytree_class
class ConjugateGradient(Rule):
    """Needs no memory: the last step s is a multiple of the last direction."""

    def direction(self, memory: None, context: Context) -> PyTree:
        grad, pair = context.grad, context.pair
        beta = dot(grad, pair.y) / pair.sy
        steepest = negate(grad)
        conjugate = add_scaled(steepest, beta, pair.s)
        downhill = dot(grad, conjugate) <= -MIN_DESCENT * dot(grad, grad)
        keep_going = pair.is_usable & jnp.isfinite(beta) & (beta > 0) & downhill
        return repeat_decrease(select(keep_going, conjugate, steepest), grad, pair)

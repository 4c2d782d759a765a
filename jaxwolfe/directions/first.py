"""The direction of a quasi-Newton method that knows no curvature yet.

Plain steepest descent moves only the parameters in the smallest units, since theirs is the largest
gradient. So each parameter gets a typical size, as Dennis and Schnabel ask the user to give, and
one that is clearly larger than the rest is measured in that. Where all are alike, nothing changes.
"""

import jax
import jax.numpy as jnp

from jaxwolfe.common import PyTree, Scalar
from jaxwolfe.directions.rule import Context
from jaxwolfe.linalg import vectors

ALIKE = 10.0
"""Sizes within this factor may differ by chance."""


def first_direction(context: Context, stretches: bool = True) -> PyTree:
    """Steepest descent, in the typical sizes if it `stretches`. A derivative holds those fixed."""
    descent = vectors.scale(-vectors.unit_scale(context.grad), context.grad)
    stretch, length = jax.lax.stop_gradient(_scaling(context, descent))
    if not stretches:
        return vectors.scale(length, descent)
    stretched = jax.tree.map(_times, stretch, descent)
    scaled = vectors.scale(length * vectors.unit_scale(stretched), stretched)
    return jax.tree.map(_times, stretch, scaled)


def _scaling(context: Context, descent: PyTree) -> tuple[PyTree, Scalar]:
    """The factor by which each parameter is larger than the usual one, and the step's length."""
    value = jnp.inf if context.value is None else jnp.abs(context.value)

    def typical_size(x: jax.Array, g: jax.Array) -> jax.Array:
        """The size of `x`, or a shorter move that would use up the value, as for a far origin."""
        reach = jnp.asarray(value, g.real.dtype) / jnp.abs(g)
        return jnp.where(g == 0, 0, jnp.minimum(jnp.where(x == 0, 1, jnp.abs(x)), reach))

    params = vectors.widen(context.params)
    sizes = jax.tree.map(typical_size, params, context.grad)
    weights = jax.tree.map(lambda p: jnp.square(jnp.abs(p)), descent)
    usual, magnitude = (
        vectors.dot(weights, each) / vectors.total(weights)
        for each in (sizes, jax.tree.map(jnp.abs, params))
    )
    usual = jnp.where(jnp.isfinite(usual) & (usual > 0), usual, 1)

    def stretch(x: jax.Array, size: jax.Array) -> jax.Array:
        ratio, own = size / usual.astype(size.dtype), jnp.abs(x) / magnitude.astype(size.dtype)
        # Among like numbers, such as coordinates, a small gradient is only chance.
        is_alike = (own < ALIKE) & (own > 1 / ALIKE)
        return jnp.where((x != 0) & (ratio > ALIKE) & ~is_alike, ratio, 1)

    # In small units, a step of length 1 would leave the basin.
    return jax.tree.map(stretch, params, sizes), jnp.minimum(1, usual)


def _times(factor: jax.Array, leaf: jax.Array) -> jax.Array:
    return factor.astype(leaf.dtype) * leaf

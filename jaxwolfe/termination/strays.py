"""Parameters that have run off to a plateau, where no gradient can bring them back.

From a poor start, a decay time or a width may grow until the loss no longer depends on it. That
looks like a minimum. So the restart that verifies it puts such a parameter back where it began, and
the solve keeps the better of its two ends.
"""

import functools

import jax
import jax.numpy as jnp

from jaxwolfe.common import Flag, Leaves, Scalar
from jaxwolfe.linalg import vectors
from jaxwolfe.linalg.secant import SecantPair
from jaxwolfe.objective.objective import Point
from jaxwolfe.termination.reach import FAR

FLAT = 1e-2
"""A stray has grown `FAR` times, and doubling it would add under this share to the value. Without
the rule, three more fits in 1,000 are wrong; without this test, as many fail."""


def put_back(initial: Leaves, point: Point, pair: SecantPair, scale: Scalar) -> tuple[Leaves, Flag]:
    """The params of `point` with each stray at its `initial` value; and whether it had any.

    `pair` is that of a trial near `point`. Each yᵢ²/s·y is a bound on the Hessian's diagonal.
    `scale` is that of the value.
    """
    limit = jnp.sqrt(pair.sy) * jnp.sqrt(FLAT * scale.astype(pair.sy.dtype))

    def has_strayed(start: jax.Array, x: jax.Array, y: jax.Array) -> jax.Array:
        size, first = jnp.abs(vectors.widen(x)), jnp.abs(vectors.widen(start))
        return (first != 0) & (size > FAR * first) & (jnp.abs(y) * size < limit.astype(size.dtype))

    strays = list(map(has_strayed, initial, point.params, pair.y))
    params = list(map(jnp.where, strays, initial, point.params))
    strayed = functools.reduce(jnp.logical_or, map(jnp.any, strays))
    return params, strayed

"""How far the parameters have come, which limits the trials."""

import jax
import jax.numpy as jnp

from jaxwolfe.common import Flag, Leaves, Scalar
from jaxwolfe.linalg import vectors
from jaxwolfe.termination.accuracy import SLIGHT


def longest_step(initial: Leaves, params: Leaves, direction: Leaves) -> Scalar:
    """The step that moves a parameter by the size of the start plus the distance from it.

    A model may raise or hang far from its start, and one long step can land on a plateau. A start
    of 0 tells nothing of the scale, and sets no limit.
    """
    start = vectors.largest(initial)
    size = start + vectors.largest(vectors.subtract(params, initial))
    return jnp.where(start > 0, size / vectors.largest(direction), jnp.inf)


def sizes(initial: Leaves, params: Leaves) -> Leaves:
    """How far a probe may move each parameter. One that began at 0 may be in any unit."""
    here, start = jax.tree.map(jnp.abs, vectors.widen((params, initial)))
    unknown = jnp.maximum(vectors.largest(here), 1)
    return [
        jnp.maximum(x, jnp.where(first > 0, first, unknown.astype(x.dtype)))
        for x, first in zip(here, start, strict=True)
    ]


def nears_overflow(initial: Leaves, params: Leaves) -> Flag:
    """Whether the parameters have grown beyond all that is likely to be a unit."""
    size = vectors.largest(params)
    limit = min(SLIGHT**3 * float(jnp.finfo(size.dtype).max), 1e100)
    return SLIGHT * size > jnp.maximum(SLIGHT * limit, vectors.largest(initial))

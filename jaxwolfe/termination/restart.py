"""A last look at where a solve would end: it may begin again elsewhere, or be no success.

It goes back, once, to a point that was clearly lower. It puts back, once, the parameters that have
run off to a plateau, where no gradient can bring them back.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxwolfe.common import Flag, Leaves, Scalar, select
from jaxwolfe.linalg import vectors
from jaxwolfe.objective.objective import Point
from jaxwolfe.termination.accuracy import CLEAR, LARGE, OF_VALUE, SLIGHT, Accuracy


class Restarts(NamedTuple):
    last_end: Scalar
    """The lowest value from which the solve has begun again. At first infinite."""
    has_returned: Flag
    """Whether it has gone back to its lowest point."""


class Look(NamedTuple):
    restarts: Flag
    params: Leaves
    """Where it would begin again."""
    is_above: Flag
    """Whether some point was clearly lower."""
    is_lost: Flag
    """Whether an end here is no minimum."""


def look(
    past: Restarts, initial: Leaves, point: Point, best: Point, fall: Scalar, at: Accuracy
) -> Look:
    """Whether `point` is above the `best`, or so far off that rounding hides any further fall."""
    is_above = (point.value - best.value).astype(fall.dtype) > 2 * (at.value_error + at.resolution)
    is_far = vectors.largest(vectors.subtract(point.params, initial)) > vectors.largest(initial)
    is_unbounded = is_far & (at.last_places > SLIGHT * fall)
    return Look(is_above & ~past.has_returned, best.params, is_above, is_above | is_unbounded)


def plateau(
    initial: Leaves,
    first_grad: Leaves,
    params: Leaves,
    stiffness: Leaves,
    is_singular: Flag,
    at: Accuracy,
) -> tuple[Leaves, Flag]:
    """Which parameters to put back, and whether some have run off beyond doubt.

    One has if it mattered at the start and now changes nothing, like the centre of a peak that has
    left the data. So have some that have grown vastly, if the curvature `is_singular`.
    """
    weak = LARGE * jnp.minimum(at.scale, at.variation)
    levels = vectors.largest(initial), at.resolution, SLIGHT * OF_VALUE * at.scale, weak

    def of_leaf(start: jax.Array, g: jax.Array, x: jax.Array, h: jax.Array) -> Leaves:
        largest, resolution, flat, weak = (level.astype(h.dtype) for level in levels)
        way, size = abs(x - start), jnp.where(start != 0, abs(start), largest)
        rise, mattered = jnp.square(h * jnp.maximum(way, abs(x))), abs(g) * way > resolution
        has_grown, is_vast = ((unit > 0) & (SLIGHT * way > unit) for unit in (size, largest))
        is_stray = (mattered & (rise < resolution)) | (has_grown & (rise < weak))
        return [is_stray, (mattered & (rise < flat)) | (is_singular & is_vast)]

    flags = map(of_leaf, *vectors.widen((initial, first_grad, params)), stiffness)
    strays, have_left = map(list, zip(*flags, strict=True))
    return strays, vectors.any_of(have_left)


def with_plateau(
    seen: Look,
    past: Restarts,
    initial: Leaves,
    params: Leaves,
    found: tuple[Leaves, Flag],
    fall: Scalar,
    at: Accuracy,
) -> Look:
    """`seen`, with what `plateau` has `found`. Without a clear fall, nothing has run anywhere."""
    strays, has_left = found
    put_back = list(map(jnp.where, strays, initial, params))
    return seen._replace(
        restarts=seen.restarts | (vectors.any_of(strays) & (past.last_end == jnp.inf)),
        params=select(seen.is_above, seen.params, put_back),
        is_lost=seen.is_lost | (has_left & (fall > CLEAR * at.resolution)),
    )


def after(past: Restarts, seen: Look, value: Scalar) -> Restarts:
    """The record once the solve has begun again from an end at `value`."""
    return Restarts(jnp.minimum(value, past.last_end), past.has_returned | seen.is_above)

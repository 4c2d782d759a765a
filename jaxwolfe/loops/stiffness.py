"""How sharply the objective bends along each parameter, as far as the steps have shown.

For a step s that changes the gradient by y, Cauchy–Schwarz gives Hᵢᵢ ≥ yᵢ² / s·y. The bound is in
each parameter's own units, and knows nothing of where the origin is. It holds even for a parameter
that has hardly moved, which is the one that a solver's own model gets wrong.
"""

import jax
import jax.numpy as jnp

from jaxwolfe.common import Flag, PyTree, Scalar
from jaxwolfe.directions.rule import Move, unit_scale
from jaxwolfe.linalg import vectors
from jaxwolfe.loops.floor import LAST_PLACES, Floor, last_places
from jaxwolfe.objective.objective import Point
from jaxwolfe.objective.trees import Leaves

CLEAR = 1e3
"""A step counts in full only if s·y is this many times the error in a value. Ever shorter steps
across a kink would otherwise pass for an ever sharper minimum. A refused trial, which is far more
likely to straddle one, needs the square of this."""

FADING = 0.5
"""What a step that counts leaves of the bounds from before, which were taken somewhere else."""


def blank(params: Leaves) -> Leaves:
    """The square roots of the bounds, which stay in range wherever the gradient does."""
    return [jnp.zeros_like(leaf.real) for leaf in params]


def learn(stiffness: Leaves, move: Move, change: Scalar, floor: Floor, counts: Flag) -> Leaves:
    """Take in a trial that changed the value by `change`, from the point whose `floor` is given."""
    sy = move.sy.astype(change.dtype)
    clear = CLEAR * floor.error
    near = jnp.abs(change) <= jnp.maximum(jnp.abs(floor.value), clear)
    usable = counts & (move.taken | (near & (sy > 0))) & jnp.isfinite(sy)
    kept = vectors.scale(jnp.where(usable & move.taken & (sy > clear), FADING, 1), stiffness)
    least = jnp.where(move.taken, clear, CLEAR * clear)
    weight = jax.lax.rsqrt(jnp.where(usable, jnp.maximum(sy, least), jnp.inf))
    seen = vectors.scale(weight, list(map(jnp.abs, move.grad_change)))
    return [jnp.where(new > old, new, old) for new, old in zip(seen, kept, strict=True)]


def promise(stiffness: Leaves, point: Point) -> Scalar:
    """Σ gᵢ²/2Hᵢᵢ: the most that each parameter could gain alone, less what its digits deny it."""

    def gain(g: jax.Array, h: jax.Array, last_place: jax.Array) -> jax.Array:
        most = 0.5 * jnp.square(jnp.abs(g) / h)
        return jnp.where(g == 0, 0, jnp.maximum(most - LAST_PLACES * last_place, 0))

    return vectors.total(
        list(map(gain, vectors.widen(point.grad), stiffness, last_places(point, stiffness)))
    )


def units(stiffness: Leaves, grad: PyTree, floor: Floor) -> Leaves:
    """1/√Hᵢᵢ, but such that no parameter promises to gain more than the values in play.

    With nothing to go by, they are all alike and make the longest component of the descent 1.
    """
    grad, peak = vectors.widen(grad), vectors.largest(stiffness)
    least = vectors.scale(jax.lax.rsqrt(floor.size + floor.error), list(map(jnp.abs, grad)))
    alike = jnp.sqrt(unit_scale(grad))

    def unit(bound: jax.Array, least: jax.Array) -> jax.Array:
        bound = jnp.maximum(bound, least)
        known = 1 / jnp.where(bound > 0, bound, peak.astype(bound.dtype))
        return jnp.where(peak > 0, known, alike.astype(bound.dtype))

    return list(map(unit, stiffness, least))


def descent(units: Leaves, grad: Leaves) -> Leaves:
    """Steepest descent in `units`."""
    return [-(g * u.astype(g.dtype)) * u.astype(g.dtype) for g, u in zip(grad, units, strict=True)]

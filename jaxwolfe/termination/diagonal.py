"""A lower bound on the Hessian's diagonal, from the steps so far, and what follows from it.

For a step s that changes the gradient by y, Cauchy–Schwarz gives Hᵢᵢ ≥ yᵢ² / s·y. The bound is in
each parameter's own units, and knows nothing of where the origin is. It holds even for a parameter
that has hardly moved, which is the one that a solver's own model gets wrong.
"""

import jax
import jax.numpy as jnp

from jaxwolfe.common import Leaves, Scalar, select
from jaxwolfe.linalg import secant, vectors
from jaxwolfe.linalg.secant import SecantPair
from jaxwolfe.objective.objective import Point
from jaxwolfe.termination.accuracy import LAST_PLACES, Accuracy, last_places
from jaxwolfe.termination.verdict import Report

CLEAR = 1e3
"""A step counts in full only if s·y is this many times the error in a value. Ever shorter steps
across a kink would otherwise pass for an ever sharper minimum. A refused trial, which is far more
likely to straddle one, needs the square of this. Without it, a tenth of the kinks pass."""

FADING = 0.5
"""What a step that counts leaves of the bounds from before, which were taken somewhere else.
Without it, five more fits fail in float32, and CUTEst loses one."""


def blank(params: Leaves) -> Leaves:
    """The square roots of the bounds, which stay in range wherever the gradient does."""
    return [jnp.zeros_like(leaf.real) for leaf in params]


def learn(diagonal: Leaves, report: Report, pair: SecantPair, accuracy: Accuracy) -> Leaves:
    """Take in a trial from the point that has this `accuracy`. A start knows nothing."""
    change, counts = report.trial.value - accuracy.value, report.is_finite & ~report.is_start
    sy = pair.sy.astype(change.dtype)
    clear = CLEAR * accuracy.resolution
    near = jnp.abs(change) <= jnp.maximum(jnp.abs(accuracy.value), clear)
    usable = counts & (pair.taken | (near & (sy > 0))) & jnp.isfinite(sy)
    fading = jnp.fmin(FADING, jnp.sqrt(jnp.abs(report.trial.value / accuracy.value)))
    kept = vectors.scale(jnp.where(usable & pair.taken & (sy > clear), fading, 1), diagonal)
    least = jnp.where(pair.taken, clear, CLEAR * clear)
    weight = jax.lax.rsqrt(jnp.where(usable, jnp.maximum(sy, least), jnp.inf))
    seen = vectors.scale(weight, list(map(jnp.abs, pair.y)))
    higher = (jnp.where(new > old, new, old) for new, old in zip(seen, kept, strict=True))
    return [jnp.where(report.is_start, 0, bound) for bound in higher]


def predicted_reduction(diagonal: Leaves, point: Point) -> Scalar:
    """Σ gᵢ²/2Hᵢᵢ: the most that each parameter could gain alone, less what its digits deny it."""

    def gain(g: jax.Array, h: jax.Array, last_place: jax.Array) -> jax.Array:
        most = 0.5 * jnp.square(jnp.abs(g) / h)
        return jnp.where(g == 0, 0, jnp.maximum(most - LAST_PLACES * last_place, 0))

    return vectors.total(
        list(map(gain, vectors.widen(point.grad), diagonal, last_places(point, diagonal)))
    )


def descent(diagonal: Leaves, grad: Leaves, accuracy: Accuracy) -> Leaves:
    """Steepest descent in the scaled variables, where none may gain more than the values in play.

    With nothing to go by, it is plain steepest descent, whose longest component is 1.
    """
    scaling, _ = secant.scaling(diagonal, grad, accuracy.size + accuracy.resolution)
    scaled = [(g * u) * u for g, u in zip(grad, vectors.cast_like(scaling, grad), strict=True)]
    plain = vectors.scale(vectors.unit_scale(grad), grad)
    return vectors.negate(select(vectors.largest(diagonal) > 0, scaled, plain))

"""Which changes of the value count as nothing at a point. No change of units moves any of them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxwolfe.common import Flag, Leaves, Scalar
from jaxwolfe.linalg import vectors
from jaxwolfe.objective.objective import Point
from jaxwolfe.termination.ending import LAST_PLACES, Report

OF_VALUE = 1e-9
"""The share of the value that may be left to gain, where rounding is finer than that."""

SLIGHT = 1e-4
"""The share that may be left if the loss is noisy. A gradient that is right to 1% forgoes it."""

LARGE = 1e-2
"""Noise of this share of the values in play could let a poor gradient pass by chance."""

DISTINCT = 16.0
CLEAR = DISTINCT**2
"""One quantity is distinct from another at the first ratio, and clear of it at the second."""


class Accuracy(NamedTuple):
    variation: Scalar
    """What a minimum's value rises by if each parameter changes by its own size."""
    last_places: Scalar
    """What it rises by if each changes in its last place."""
    scale: Scalar
    """The size of the value, without a constant that dwarfs its variation."""
    attainable: Scalar
    """The gain that a gradient would predict if it were all rounding."""
    resolution: Scalar
    """The least gain that counts."""
    tolerance: Scalar
    """The gain that may be left at a minimum: the resolution, or less where noise is large."""
    cancellation: Scalar
    """The error in a value from rounding the parameters inside the loss."""
    value_error: Scalar
    """The least change of value that means anything."""


def accuracy_at(
    point: Point,
    initial: Leaves,
    stiffness: Leaves,
    fall: Scalar,
    has_vanished: Flag,
    noise: Scalar,
    given_noise: Scalar | None,
) -> Accuracy:
    """The accuracy after a `fall`, with this measured `noise` and the user's relative one."""
    eps, size = vectors.epsilon([point.params, point.value]), abs(point.value).astype(fall.dtype)
    share = max(OF_VALUE, LAST_PLACES * eps)

    def rise(moves: Leaves) -> Scalar:
        roots = [jnp.where(h > 0, h * move, 0) for h, move in zip(stiffness, moves, strict=True)]
        return vectors.dot(roots, roots).astype(fall.dtype)

    here, start = jax.tree.map(jnp.abs, vectors.widen((point.params, initial)))
    last_places = rise([vectors.epsilon(x) * s for x, s in zip(point.params, here, strict=True)])
    variation = rise(list(map(jnp.maximum, here, start)))
    scale = jnp.minimum(size, variation / CLEAR + DISTINCT * eps * size)
    least = last_places + jnp.where(has_vanished, size, 0) + CLEAR * jnp.finfo(size.dtype).tiny
    rounding, in_play = share * scale + LAST_PLACES * least, jnp.maximum(scale, fall)
    slack = jnp.minimum(noise, SLIGHT * in_play)
    cancellation = jnp.sqrt(last_places) * jnp.sqrt(scale) + least
    relative = share if given_noise is None else jnp.maximum(given_noise, eps)
    return Accuracy(
        variation=variation,
        last_places=last_places,
        scale=scale,
        attainable=min(eps, CLEAR * eps**2) * jnp.minimum(scale, fall) + least / DISTINCT,
        resolution=rounding + slack,
        tolerance=rounding + jnp.where(noise > LARGE * in_play, slack / CLEAR, slack),
        cancellation=cancellation,
        value_error=jnp.maximum(relative * size, noise) + cancellation,
    )


def slope_error(report: Report, stiffness: Leaves, fall: Scalar, accuracy: Accuracy) -> Scalar:
    """The rounding in g·s, which is all that there is along a symmetry of the loss.

    Even at a minimum, gᵢ is a sum of terms that come to about √(Hᵢᵢ·f).
    """
    size = jnp.minimum(abs(report.origin.value), jnp.maximum(accuracy.variation, fall))
    length = vectors.norm([h * abs(s) for h, s in zip(stiffness, report.pair.s, strict=True)])
    return (
        LAST_PLACES
        * vectors.epsilon(report.point.grad)
        * jnp.sqrt(size)
        * length.astype(size.dtype)
    )


def drop_of(report: Report, accuracy: Accuracy) -> Scalar:
    """What a trial gains. The slopes tell where the values cannot."""
    by_values, error = report.origin.value - report.trial.value, accuracy.value_error
    by_slopes = jnp.minimum(-report.slope - report.bend / 2, 2 * error)
    by_slopes = jnp.where(abs(by_slopes) <= report.slope_error, 0, by_slopes)
    return jnp.where(abs(by_values) <= error, by_slopes, by_values)


def stiffness_after(stiffness: Leaves, report: Report, probing: Flag, before: Accuracy) -> Leaves:
    """Lower bounds on the roots of the Hessian's diagonal, after a step or a probe.

    By Cauchy and Schwarz, Hᵢᵢ ≥ yᵢ² / s·y, even for a parameter that has not moved. A bend that is
    too small to trust counts for less. After a clear step the old bounds fade, since they were
    taken somewhere else.
    """
    taken, clear = report.pair.taken, before.resolution * jnp.where(probing, DISTINCT, CLEAR)
    fading = jnp.fmin(0.5, jnp.sqrt(abs(report.trial.value / report.origin.value)))
    fading = jnp.where(taken & ~probing & (report.bend > clear), fading, 1)
    kept = vectors.scale(jnp.where(report.is_start, 0, fading), stiffness)
    weight = jnp.where(taken | probing, jax.lax.rsqrt(jnp.maximum(abs(report.bend), clear)), 0)
    seen = vectors.scale(weight, list(map(jnp.abs, report.pair.y)))
    return [jnp.where(new > old, new, old) for new, old in zip(seen, kept, strict=True)]

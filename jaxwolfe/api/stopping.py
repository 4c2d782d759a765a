"""When a solve restarts, and when it gives up.

A solve is stuck after a failed search, or after `PATIENCE` steps without progress. It then drops
its memory and restarts along the gradient. Stuck again with no progress in between, it restarts
along the gradient in units of each parameter's own size, which frees a badly scaled problem.
Stuck a third time, it ends.

The first trial of that last restart is the probe. Its slope tells the rounding floor of a smooth
minimum, which is a success, from a kink or a wrong gradient, which is not.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp

from jaxwolfe.common import Flag, Scalar, first_match
from jaxwolfe.engine import vectors
from jaxwolfe.engine.trees import Leaves

PATIENCE = 50
"""Steps in a row without progress. An ill-conditioned solve can take this many to turn a corner."""

GRADIENT_PROGRESS = 0.5
"""Where values no longer change, the gradient falling by this factor still counts as progress."""

PLAIN, RESCALED, EXHAUSTED = 1, 2, 3
"""The counts of restarts without progress."""

PROBE_REACH = 30.0
"""The probe goes this many times as far as rounding could hide a decrease..."""

MAX_PROBE = 0.25
"""...but changes no parameter by more than this share, so that it stays a local test."""

PROBE_RISE = 5.0
"""Beyond a smooth minimum, the probe's slope is uphill and at least this many times the start's.
Across a kink it is about as steep as the start's, and with a wrong gradient still downhill."""


class Watch(NamedTuple):
    """The progress of a solve."""

    anchor: Scalar
    """The value at the last visible decrease."""
    least_grad: Scalar
    """The size of the gradient at the last progress."""
    idle: Scalar
    restarts: Scalar


def begin(value: Scalar, grad_size: Scalar) -> Watch:
    """The watch at the start, which counts as a plain restart."""
    return Watch(value, grad_size, jnp.zeros((), jnp.int32), jnp.asarray(PLAIN, jnp.int32))


def visibly_below(value: Scalar, other: Scalar, noise: Scalar) -> Flag:
    return other - value > jnp.maximum(noise, jnp.finfo(value.dtype).eps) * jnp.abs(other)


def is_stuck(watch: Watch, failed: Flag) -> Flag:
    return failed | (watch.idle >= PATIENCE)


def observe(watch: Watch, stuck: Flag, value: Scalar, grad_size: Scalar, noise: Scalar) -> Watch:
    """Take in the point where a search ended."""
    lower = visibly_below(value, watch.anchor, noise)
    progress = lower | (grad_size < GRADIENT_PROGRESS * watch.least_grad)
    return Watch(
        anchor=jnp.where(lower, value, watch.anchor),
        least_grad=jnp.where(progress, grad_size, watch.least_grad),
        idle=first_match((stuck | progress, 0), otherwise=watch.idle + 1),
        restarts=jnp.where(progress, 0, watch.restarts) + stuck.astype(jnp.int32),
    )


def rescaled_descent(grad: Leaves, params: Leaves, start: Leaves) -> Leaves:
    """Steepest descent in relative units. A step of 1 changes some parameter by its own size."""

    def typical(now: Scalar, then: Scalar) -> Scalar:
        # A parameter on its way to 0 keeps the size that it started with, up to 1.
        least = jnp.where(then == 0, 1, jnp.minimum(jnp.abs(then), 1))
        return jnp.maximum(jnp.abs(now), least).astype(now.dtype)

    sizes = list(map(typical, vectors.widen(params), vectors.widen(start)))
    relative = [size * leaf for size, leaf in zip(sizes, grad, strict=True)]
    unit = vectors.scale(-1 / vectors.largest(relative), relative)
    return [size * leaf for size, leaf in zip(sizes, unit, strict=True)]


def probe_step(value: Scalar, slope: Scalar, noise: Scalar, eps: float) -> Scalar:
    """The first trial along `rescaled_descent`.

    Values pin a smooth minimum down to a relative √eps of the parameters at best.
    """
    hidden = jnp.maximum(noise * jnp.abs(value / slope), math.sqrt(eps))
    return jnp.minimum(PROBE_REACH * hidden, MAX_PROBE)


def is_smooth(start_slope: Scalar, probe_slope: Scalar) -> Flag:
    rises = probe_slope >= -PROBE_RISE * start_slope
    return (start_slope < 0) & jnp.isfinite(probe_slope) & rises

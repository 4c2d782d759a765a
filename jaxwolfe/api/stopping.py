"""When a solve restarts, and when it gives up. Scalars only.

A solve is stuck after a failed search, or after `PATIENCE` steps without progress. It then drops
its memory and starts again along the gradient. If that restart gets stuck too, with no progress
in between, one last evaluation (the probe) tells the rounding floor from a kink or a wrong
gradient.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp

from jaxwolfe.common import Flag, Scalar, first_match

PATIENCE = 20
"""Steps in a row without progress. Near the floor, L-BFGS can need this many to turn a corner."""

GRADIENT_PROGRESS = 0.5
"""Where values no longer change, the gradient falling by this factor still counts as progress."""

PROBE_REACH = 30.0
"""The probe goes this many times as far as rounding could hide a decrease."""

PROBE_RISE = 5.0
"""At a smooth minimum the probe's slope is at least this many times the start's, and uphill.
Across a kink it is about as steep as the start's, and with a wrong gradient it is still downhill."""


class Watch(NamedTuple):
    anchor: Scalar
    """The value at the last visible decrease."""
    least_grad: Scalar
    """The size of the gradient at the last progress."""
    idle: Scalar
    restarted: Flag
    """Whether the solve has started afresh since the last progress."""


def begin(value: Scalar, grad_size: Scalar) -> Watch:
    """The watch at the start, which counts as a restart."""
    return Watch(value, grad_size, jnp.zeros((), jnp.int32), jnp.ones((), bool))


def visibly_below(value: Scalar, other: Scalar, noise: Scalar) -> Flag:
    return other - value > jnp.maximum(noise, jnp.finfo(value.dtype).eps) * jnp.abs(other)


def is_stuck(watch: Watch, failed: Flag) -> Flag:
    return failed | (watch.idle >= PATIENCE)


def observe(
    watch: Watch, stuck: Flag, value: Scalar, grad_size: Scalar, noise: Scalar
) -> tuple[Watch, Flag]:
    """Take in the point where a search ended. Also returns whether to give up."""
    lower = visibly_below(value, watch.anchor, noise)
    progress = lower | (grad_size < GRADIENT_PROGRESS * watch.least_grad)
    fruitless = watch.restarted & ~progress
    watch = Watch(
        anchor=jnp.where(lower, value, watch.anchor),
        least_grad=jnp.where(progress, grad_size, watch.least_grad),
        idle=first_match((stuck | progress, 0), otherwise=watch.idle + 1),
        restarted=stuck | fruitless,
    )
    return watch, stuck & fruitless


def probe_step(value: Scalar, slope: Scalar, leverage: Scalar, noise: Scalar, eps: float) -> Scalar:
    """How far the probe goes. `leverage` is Σ|gradient|·|typical size| over the parameters.

    Values pin a smooth minimum down to a relative √eps of the parameters, and no closer.
    """
    relative = min(PROBE_REACH * math.sqrt(eps), 0.25)
    return (PROBE_REACH * noise * jnp.abs(value) + relative * leverage) / -slope


def at_floor(start_slope: Scalar, probe_slope: Scalar) -> Flag:
    return (start_slope < 0) & jnp.isfinite(probe_slope) & (probe_slope >= -PROBE_RISE * start_slope)

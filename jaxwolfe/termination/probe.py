"""One probe: the search for a length at which a direction shows its curvature.

The slope must turn by far more than rounding, and yet the probe must stay near. So it aims for a
bend, s·y, that is `CLEAR` of the resolution. Across a kink the predicted gain is a fixed share of
that bend, so no kink passes for a minimum.

The value must agree with the slopes. If it does not, a shorter trial shows whether that is noise.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxwolfe.common import Flag, Scalar, first_match
from jaxwolfe.linalg import vectors
from jaxwolfe.termination.accuracy import CLEAR, DISTINCT, Accuracy
from jaxwolfe.termination.ending import Report

MAX_TRIALS = 8


class Probe(NamedTuple):
    limit: Scalar
    """The step that moves some parameter by its own size."""
    is_check: Flag
    """Whether it only compares values with slopes, where a constant hides the other probes."""
    short: Scalar
    """The longest trial that was too short."""
    long: Scalar
    """The shortest that was too long."""
    trials: Scalar
    has_disagreed: Flag
    """Whether the last trial was too long because its value disagreed."""

    def is_far(self, step: Scalar) -> Flag:
        return 2 * DISTINCT * step >= self.limit


class Reading(NamedTuple):
    """What one trial of a probe shows."""

    is_sound: Flag
    """Whether the probe has ended well."""
    is_rough: Flag
    """Whether it has ended with no length at which the value agrees."""
    is_done: Flag
    disagrees: Flag
    is_singular: Flag
    """Whether the loss is flat this way, or rises as along the tangent of a curved valley."""
    bend: Scalar
    """What the model is to take for s·y. It is positive even where the loss is flat."""
    next_step: Scalar


def unread(step: Scalar) -> Reading:
    """A stand-in for a trial that is no probe."""
    no = jnp.zeros((), bool)
    return Reading(no, no, no, no, no, step, step)


def aim_of(is_check: Flag | bool, accuracy: Accuracy) -> Scalar:
    return jnp.where(is_check, DISTINCT / 2 * accuracy.value_error, CLEAR * accuracy.resolution)


def begin(limit: Scalar, is_first: Flag, accuracy: Accuracy) -> tuple[Probe, Scalar]:
    """A probe and its first step, along a direction whose curvature is expected to be 1."""
    aim, check = (aim_of(flag, accuracy) for flag in (False, True))
    is_check, zero = is_first & (check > aim), jnp.zeros_like(limit)
    step = jnp.where(
        is_check,
        jnp.minimum(jnp.sqrt(check), 2 * limit / DISTINCT),
        jnp.minimum(jnp.sqrt(aim), limit / (4 * DISTINCT)),
    )
    return Probe(limit, is_check, zero, zero + jnp.inf, zero, jnp.zeros_like(is_first)), step


def advance(probe: Probe, report: Report, accuracy: Accuracy) -> tuple[Probe, Reading]:
    step, descent, bend, gap = report.trial.step, -report.slope, report.bend, report.gap
    aim, error, size = aim_of(probe.is_check, accuracy), accuracy.value_error, abs(bend)
    # A convex loss lies between its tangents. Only a kink turns the slope and takes it far above
    # the parabola.
    above = jnp.where((descent == 0) | (bend <= descent), size / 2, size / 4)
    agrees, is_finite = (gap <= above + error) & (-gap <= size / 2 + error), jnp.isfinite(gap)

    # The limit is only a guess at the units, so a slope that has not changed is followed beyond it.
    is_far = probe.is_far(step)
    is_blocked = 2 * descent < -step * report.origin.slope  # By a bound.
    leads_on = is_far & (jnp.maximum(DISTINCT * bend, report.slope_error) < descent) & ~is_blocked
    ratio = aim / jnp.where(leads_on, jnp.maximum(size, descent), size)
    is_small = is_finite & (ratio > DISTINCT)
    too_short = is_small & (~is_far | (leads_on & agrees)) & (~probe.is_check | probe.has_disagreed)
    too_long = ~too_short & (step <= probe.limit) & ~(agrees & is_finite & (CLEAR * ratio >= 1))

    short, long = jnp.where(too_short, step, probe.short), jnp.where(too_long, step, probe.long)
    scaled = step * jnp.minimum(jnp.sqrt(aim) * jax.lax.rsqrt(size), CLEAR)
    next_step = first_match(
        ((short > 0) & (long < jnp.inf), jnp.sqrt(short) * jnp.sqrt(long)),
        (too_long & ~(agrees & is_finite), step / DISTINCT),
        (leads_on, step * jnp.clip(ratio, 1 / CLEAR, CLEAR)),
        otherwise=jnp.minimum(scaled, probe.limit),
    )
    # A flat direction may be coupled to another, as at the saddle of two factors. With that for its
    # bend, the other's conjugate is an even mix of the two, and curves downwards.
    coupling = (vectors.largest(report.pair.s) * vectors.largest(report.pair.y)).astype(aim.dtype)
    least = accuracy.resolution + report.slope_error
    is_curved, is_sound = bend > least, ~too_long & ~too_short
    is_rough, trials = ~is_sound & probe.has_disagreed & is_small, probe.trials + 1
    reading = Reading(
        is_sound=is_sound,
        is_rough=is_rough,
        is_done=is_sound | is_rough | (trials >= MAX_TRIALS),
        disagrees=~(agrees & is_finite),
        is_singular=(coupling > 0) & (~is_curved | (abs(gap) > size / 8 + error)),
        bend=first_match(
            (is_curved, bend),
            (descent > 2 * least, descent),
            otherwise=jnp.maximum(jnp.maximum(CLEAR * least, aim), coupling),
        ),
        next_step=next_step,
    )
    has_disagreed = too_long & is_finite & ~agrees
    return Probe(probe.limit, probe.is_check, short, long, trials, has_disagreed), reading

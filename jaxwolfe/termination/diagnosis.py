"""The minimum check, and the stall diagnosis. Both make trials along the scaled gradient.

The check is one trial, which must show the bowl of a minimum. The diagnosis finds out why a solve
is stuck, by trials ever further along the line, from very near. PORT calls the last three cases
false convergence, and does not tell them apart.

| what the trials show | why |
| --- | --- |
| The slope turns uphill and grows with the distance, and the values follow | a smooth minimum |
| The slope jumps, and then stays as it is | a kink |
| The gap between values and slopes grows with the distance | a wrong gradient |
| That gap stops growing | noise, such as an adaptive integrator's |
"""

from typing import NamedTuple

import jax.numpy as jnp

from jaxwolfe.common import Flag, Scalar, first_match
from jaxwolfe.searches.conditions import Origin, Trial
from jaxwolfe.termination import noise
from jaxwolfe.termination.accuracy import Accuracy

STRIDE = 4.0
"""The factor from one step to the next. Its square is taken while a trial is far too near to be
seen, or a diagnosis in float64 could take more than 30 trials."""

NEAR = 0.01
"""The neighbourhood of a point, as a share of the solve's reach. Within it the slopes alone can
show a bowl. Without it, a large constant sends the probes far off, in search of a visible rise."""

MIN_RISE = 8.0
"""A smooth minimum must be seen to rise by this many times the error in a value. The one trial
of a minimum check aims for that."""

MAX_PREDICTED = 30.0
"""The slope must turn before the start's tangent has predicted this many times the error in a
value. Without it, a slope that noise or a constant hides passes for a minimum."""

MIN_JUMP = 0.5
"""A jump of the slope is a kink if it is this share of what smooth growth adds to it. Without it, a
quarter of the kinks pass."""

DWARFED = 100.0
"""A gap that has grown in step with the trials until it is this small a share of the rise is taken
to grow for ever. Without it, 54 kinks pass in float32, not 31."""

ROUGH = 1e3
"""Values that scatter by this many times their rounding come from an inexact method. Without it, 10
of 144 fits through an adaptive integrator stall, not 4."""

BOWL = 0.1
"""The gap of a minimum check must be within this share of the rise, s·y. A parabola has none, and a
kink a half. Without it, two more kinks pass."""


class Diagnosis(NamedTuple):
    """A diagnosis between two trials."""

    last_step: Scalar
    last_slope: Scalar
    last_gap: Scalar
    gap_slope: Scalar
    """The steepest visible gap over its step, with its sign; 0 while there is none."""
    widest_gap: Scalar
    rough: Flag
    near: Scalar
    """The step at which the neighbourhood ends. A bowl that the slopes show by then is enough."""


class Signs(NamedTuple):
    smooth: Flag
    noise: Scalar
    """0 unless the trial showed that the gaps are noise."""
    false_convergence: Flag
    is_plain_kink: Flag
    """Whether the slope has jumped uphill, and then stayed as it was over a visible rise."""
    next_step: Scalar


def blank(zero: Scalar, near: Scalar | float = jnp.inf) -> Diagnosis:
    return Diagnosis(zero, zero, zero, zero, zero, jnp.zeros((), bool), zero + near)


def no_signs(next_step: Scalar) -> Signs:
    no, zero = jnp.zeros((), bool), jnp.zeros_like(next_step)
    return Signs(smooth=no, noise=zero, false_convergence=no, is_plain_kink=no, next_step=next_step)


def first_step(slope: Scalar, accuracy: Accuracy, near: Scalar | float = jnp.inf) -> Scalar:
    """A step well beyond what rounding does to the gradient, and well short of a visible one."""
    nearest = jnp.minimum(jnp.sqrt(accuracy.gradient), jnp.sqrt(-slope) / STRIDE**2)
    return jnp.fmin(nearest * (jnp.sqrt(accuracy.resolution) / -slope), near / STRIDE**2)


def check_step(slope: Scalar, accuracy: Accuracy, near: Scalar) -> Scalar:
    """The step of the trial for `confirms`, along a direction whose minimum is near 1."""
    return jnp.fmin(jnp.sqrt(MIN_RISE * accuracy.local_error) / jnp.sqrt(-slope), near)


def confirms(origin: Origin, trial: Trial, accuracy: Accuracy, near: Scalar) -> Flag:
    """Whether one trial shows the bowl that the gradient claims to be at the bottom of."""
    rise = trial.step * (trial.slope - origin.slope)
    # The second bound is the gap of a bowl whose bottom is a few errors deeper than is claimed.
    slack = jnp.minimum(BOWL * rise, 3 * jnp.sqrt(rise) * jnp.sqrt(accuracy.error))
    follows = jnp.abs(noise.gap_of(origin, trial)) <= accuracy.error + slack
    is_seen = (rise >= accuracy.local_error) | (trial.step >= near)
    return (trial.slope > 0) & is_seen & follows & jnp.isfinite(rise)


def advance(
    stall: Diagnosis, origin: Origin, trial: Trial, accuracy: Accuracy
) -> tuple[Diagnosis, Signs]:
    """Take in one trial."""
    share, growth = stall.last_step / trial.step, trial.slope - origin.slope
    has_pair, rise, predicted = share > 0, trial.step * growth, -trial.step * origin.slope

    # The slopes. The line through the last two misses the start's by `jump`.
    jump = jnp.where(has_pair, (stall.last_slope - origin.slope - share * growth) / (1 - share), 0)
    steady_part = share * (growth - jump)
    jump_gain = 0.5 * stall.last_step * jump * (jump / jnp.maximum(steady_part, jump))
    is_below_noise = (accuracy.measured > ROUGH / 10 * accuracy.last_place) & (
        jump_gain <= accuracy.measured
    )
    steady = (jump <= MIN_JUMP * steady_part) | is_below_noise
    kinked = ~steady & (jump_gain > accuracy.negligible + accuracy.gradient + accuracy.measured)
    turned = has_pair & (stall.last_slope > 0) & (trial.slope > stall.last_slope)
    overdue = predicted > MAX_PREDICTED * accuracy.local_error

    # The values. Simpson's rule corrects the gap for a slope that is not straight.
    correction = jnp.where(has_pair, trial.step * jump / (6 * share), 0)
    gap, blur = noise.gap_of(origin, trial) - correction, jnp.abs(correction)
    explained = 2 * accuracy.error + blur + 0.5 * jnp.abs(rise)
    visible = (jnp.abs(gap) > explained) & (trial.value != origin.value)
    due = jnp.abs(stall.gap_slope) * trial.step
    levelled = (due > 0) & (noise.PERSISTENCE * (gap * jnp.sign(stall.gap_slope) + blur) < due)
    widest = jnp.maximum(stall.widest_gap, jnp.where(visible, jnp.abs(gap), 0))
    gap_slope = first_match(
        (levelled & ~overdue, 0),
        # A bump beyond the turn of the slope says nothing of the gradient's error at the start.
        ((due > 0) & overdue & (trial.slope > 0), stall.gap_slope),
        (visible & (jnp.abs(gap) > due), gap / trial.step),
        otherwise=stall.gap_slope,
    )
    suspect = gap_slope != 0
    is_last = STRIDE * trial.step > stall.near / NEAR  # The next would be out of reach.
    boundless = (jnp.abs(growth) > DWARFED * jnp.abs(gap_slope)) | (predicted > accuracy.size)
    boundless |= is_last
    near = jnp.maximum(rise, predicted) < accuracy.error
    scatter = jnp.abs(stall.last_gap - share * gap)
    rough = stall.rough | (has_pair & near & (scatter > ROUGH * accuracy.last_place))
    forgone = 0.5 * trial.step * gap_slope * (gap_slope / growth)
    is_tolerable = (growth > 0) & (
        forgone < jnp.where(rough, accuracy.slight_if_rough, accuracy.slight)
    )

    finite = jnp.isfinite(trial.value) & jnp.isfinite(trial.slope) & (origin.slope < 0)
    finite &= trial.step > 0
    # On a rough loss, a gap that has not been seen to grow within reach is one of its bumps.
    is_bump = levelled | (is_last & rough & suspect)
    found = first_match(
        (~finite, 0),
        (is_bump & (widest <= noise.MAX_SHARE * accuracy.size), widest),
        (suspect & boundless & is_tolerable, 4 * forgone),
        otherwise=0,
    )
    false_convergence = ~finite | jnp.where(
        suspect, boundless, kinked | (overdue & (trial.slope <= 0))
    )
    is_seen = (rise >= MIN_RISE * accuracy.local_error) | (trial.step >= stall.near)
    smooth = turned & steady & is_seen & ~suspect & ~false_convergence
    false_convergence |= is_last & ~smooth
    is_level = jnp.abs(trial.slope - stall.last_slope) < BOWL * jump
    is_plain_kink = kinked & is_level & (stall.last_slope > 0) & (rise >= MIN_RISE * accuracy.error)
    unseen = STRIDE**4 * jnp.maximum(rise, predicted) < accuracy.resolution
    unseen &= STRIDE**2 * trial.step < stall.near
    next_step = jnp.where(unseen, STRIDE**2, STRIDE) * trial.step
    return (
        Diagnosis(trial.step, trial.slope, gap, gap_slope, widest, rough, stall.near),
        Signs(
            smooth=smooth & (found == 0),
            noise=noise.MARGIN * found,
            false_convergence=false_convergence,
            is_plain_kink=is_plain_kink,
            next_step=next_step,
        ),
    )


def at_a_bound(
    stall: Diagnosis, origin: Origin, trial: Trial, accuracy: Accuracy, next_step: Scalar
) -> Signs:
    """What a trial shows that a bound has projected. Only its value tells, and only once."""
    no_lower = trial.value >= origin.value - accuracy.error
    overdue = -stall.last_step * origin.slope > MAX_PREDICTED * accuracy.resolution
    smooth = no_lower & jnp.isfinite(trial.value) & (stall.gap_slope == 0) & ~overdue
    return no_signs(next_step)._replace(smooth=smooth, false_convergence=~smooth)

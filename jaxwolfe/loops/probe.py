"""Finds out why a solve is stuck, by trials ever further along one line, from very near.

| what the trials show | why |
| --- | --- |
| The slope turns uphill and grows with the distance, and the values follow | a smooth minimum |
| The slope jumps, and then stays as it is | a kink |
| The gap between values and slopes grows with the distance | a wrong gradient |
| That gap stops growing | noise, such as an adaptive integrator's |
"""

from typing import NamedTuple

import jax.numpy as jnp

from jaxwolfe.common import Flag, Scalar, first_match, select
from jaxwolfe.loops import noise
from jaxwolfe.loops.floor import Floor
from jaxwolfe.searches.conditions import Origin, Trial

STRIDE, FIRST_STRIDE = 4.0, 16.0
"""The factor from one step to the next; larger while a trial is far too near to be seen."""

MIN_CLIMB = 4.0
"""A smooth minimum must be seen to climb by this many times the error in a value."""

MAX_PROMISE = 30.0
"""The slope must turn before the start's tangent has promised this many times that error."""

MIN_JUMP = 0.5
"""A jump of the slope is a kink if it is this share of what smooth growth adds to it."""

DWARFED = 100.0
"""A gap that has grown in step with the trials until it is this small a share of the climb is
taken to grow for ever."""

ROUGH = 1e3
"""Values that scatter by this many times their rounding come from an inexact method."""

GLANCE = 8.0
"""The one trial that confirms a minimum aims to climb by this many times the error."""

BOWL = 0.1
"""Its gap must be within this share of the climb. A parabola has none, and a kink a half."""


class Probe(NamedTuple):
    """The probe between two trials."""

    last_step: Scalar
    last_slope: Scalar
    last_gap: Scalar
    gap_slope: Scalar
    """The steepest visible gap over its step, with its sign; 0 while there is none."""
    widest_gap: Scalar
    rough: Flag


class Finding(NamedTuple):
    smooth: Flag
    noise: Scalar
    """0 unless the trial showed that the gaps are noise."""
    hopeless: Flag
    next_step: Scalar


def blank(zero: Scalar) -> Probe:
    return Probe(zero, zero, zero, zero, zero, jnp.zeros((), bool))


def first_step(slope: Scalar, floor: Floor) -> Scalar:
    """A step well beyond what rounding does to the gradient, and well short of a visible one."""
    nearest = jnp.minimum(floor.gradient, -slope / FIRST_STRIDE**2)
    return jnp.sqrt(nearest) * jnp.sqrt(floor.error) / -slope


def glance_step(slope: Scalar, floor: Floor) -> Scalar:
    """The step of the trial for `confirms`, along a direction whose minimum is near 1."""
    return jnp.sqrt(GLANCE * _local_error(floor)) / jnp.sqrt(-slope)


def confirms(origin: Origin, trial: Trial, floor: Floor) -> Flag:
    """Whether one trial shows the bowl that the gradient claims to be at the bottom of."""
    climb = trial.step * (trial.slope - origin.slope)
    # The second bound is the gap of a bowl whose bottom is a few errors deeper than is claimed.
    slack = jnp.minimum(BOWL * climb, 3 * jnp.sqrt(climb) * jnp.sqrt(floor.error))
    follows = jnp.abs(noise.gap_of(origin, trial)) <= floor.error + slack
    return (trial.slope > 0) & (climb >= _local_error(floor)) & follows & jnp.isfinite(climb)


def _local_error(floor: Floor) -> Scalar:
    """The error, unless climbing out of it would leave the neighbourhood."""
    return jnp.minimum(floor.error, floor.slight + floor.grain)


def advance(probe: Probe, origin: Origin, trial: Trial, floor: Floor) -> tuple[Probe, Finding]:
    """Take in one trial."""
    share, growth = probe.last_step / trial.step, trial.slope - origin.slope
    has_pair, climb, promised = share > 0, trial.step * growth, -trial.step * origin.slope

    # The slopes. The line through the last two misses the start's by `jump`.
    jump = jnp.where(has_pair, (probe.last_slope - origin.slope - share * growth) / (1 - share), 0)
    steady_part = share * (growth - jump)
    jump_gain = 0.5 * probe.last_step * jump * (jump / jnp.maximum(steady_part, jump))
    drowned = (floor.measured > ROUGH / 10 * floor.grain) & (jump_gain <= floor.measured)
    steady = (jump <= MIN_JUMP * steady_part) | drowned
    kinked = ~steady & (jump_gain > floor.negligible + floor.gradient + floor.measured)
    turned = has_pair & (probe.last_slope > 0) & (trial.slope > probe.last_slope)
    overdue = promised > MAX_PROMISE * floor.error

    # The values. Simpson's rule corrects the gap for a slope that is not straight.
    correction = jnp.where(has_pair, trial.step * jump / (6 * share), 0)
    gap, blur = noise.gap_of(origin, trial) - correction, jnp.abs(correction)
    explained = 2 * floor.error + blur + 0.5 * jnp.abs(climb)
    visible = (jnp.abs(gap) > explained) & (trial.value != origin.value)
    due = jnp.abs(probe.gap_slope) * trial.step
    levelled = (due > 0) & (noise.PERSISTENCE * (gap * jnp.sign(probe.gap_slope) + blur) < due)
    widest = jnp.maximum(probe.widest_gap, jnp.where(visible, jnp.abs(gap), 0))
    gap_slope = first_match(
        (levelled & ~overdue, 0),
        # A bump beyond the turn of the slope says nothing of the gradient's error at the start.
        ((due > 0) & overdue & (trial.slope > 0), probe.gap_slope),
        (visible & (jnp.abs(gap) > due), gap / trial.step),
        otherwise=probe.gap_slope,
    )
    suspect = gap_slope != 0
    boundless = (jnp.abs(growth) > DWARFED * jnp.abs(gap_slope)) | (promised > floor.size)
    near = jnp.maximum(climb, promised) < floor.error
    scatter = jnp.abs(probe.last_gap - share * gap)
    rough = probe.rough | (has_pair & near & (scatter > ROUGH * floor.grain))
    forgone = 0.5 * trial.step * gap_slope * (gap_slope / growth)
    let_off = rough & (growth > 0) & (forgone < floor.forgivable)

    finite = jnp.isfinite(trial.value) & jnp.isfinite(trial.slope) & (origin.slope < 0)
    found = first_match(
        (~finite, 0),
        (levelled & (widest <= noise.MAX_SHARE * floor.size), widest),
        (suspect & boundless & let_off, 4 * forgone),
        otherwise=0,
    )
    hopeless = ~finite | jnp.where(suspect, boundless, kinked | (overdue & (trial.slope <= 0)))
    smooth = turned & steady & (climb >= MIN_CLIMB * _local_error(floor)) & ~suspect & ~hopeless
    unseen = FIRST_STRIDE**2 * jnp.maximum(climb, promised) < floor.error
    next_step = jnp.where(unseen, FIRST_STRIDE, STRIDE) * trial.step
    return (
        Probe(trial.step, trial.slope, gap, gap_slope, widest, rough),
        Finding(smooth & (found == 0), noise.MARGIN * found, hopeless, next_step),
    )


def at_a_bound(
    probe: Probe,
    origin: Origin,
    trial: Trial,
    floor: Floor,
    bent: Flag,
    confirmed: Flag,
    finding: Finding,
) -> tuple[Flag, Finding]:
    """The verdicts for a trial that may be `bent`. Then only its value tells, once."""
    no_lower = trial.value >= origin.value - floor.error
    overdue = -probe.last_step * origin.slope > MAX_PROMISE * floor.error
    smooth = no_lower & jnp.isfinite(trial.value) & (probe.gap_slope == 0) & ~overdue
    last = Finding(smooth, jnp.zeros_like(trial.value), ~smooth, finding.next_step)
    return jnp.where(bent, smooth, confirmed), select(bent, last, finding)

"""Measures the error in the values, from ever shorter trials along one line.

As the step shrinks, smooth curvature makes a trial's gap vanish quickly, a kink or a wrong gradient
makes it shrink in proportion, and noise leaves it as it is.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jaxwolfe.common import Flag, Scalar
from jaxwolfe.linalg import vectors
from jaxwolfe.termination.accuracy import CLEAR, DISTINCT, SLIGHT, Accuracy
from jaxwolfe.termination.ending import Report

MARGIN = 3.0
"""A gap is noise if it is this many times what a longer trial leads one to expect. And since it is
only one sample, the noise is taken to be this many times the gap."""


class Noise(NamedTuple):
    level: Scalar
    """The absolute error in a value; 0 until one shows."""
    gap: Scalar
    """That of the last trial on this line if it calls for a second look, and otherwise 0."""
    step: Scalar
    """That trial's."""
    was_jump: Flag
    """Whether its gap was more than any convex loss has."""


class Doubts(NamedTuple):
    """What the ending makes of a trial."""

    disagrees: Flag
    """It is a probe whose value does not agree with its slopes."""
    is_rough: Flag
    """Values and slopes differ by more than any noise that has shown. An adaptive integrator's do,
    so a slight error is then allowed for."""
    fails_at_minimum: Flag
    """It ends a search at a verified minimum, where no kink or wrong gradient can be the cause."""


def rules_out_a_kink(noise: Noise, report: Report) -> Flag:
    """Whether a second look shows a wrong gradient, or a jump in values that are known to be rough.

    A kink's gap is at most half of its bend. That of a smooth bump vanishes.
    """
    gap = abs(report.gap)
    is_in_proportion = MARGIN * gap * noise.step > noise.gap * report.trial.step
    return (is_in_proportion & (gap > abs(report.bend))) | (noise.was_jump & (noise.level > 0))


def after_arrival(noise: Noise, report: Report) -> Noise:
    """The more a step gains, the further it has left the place where the noise was measured."""
    before, after = report.origin.value, report.trial.value
    gain = before - after
    share = jnp.where(gain > noise.level, jnp.fmin(abs(after / before), noise.level / gain), 1)
    return noise._replace(level=jnp.where(report.is_start, 0, share * noise.level))


def after_refusal(
    noise: Noise, report: Report, doubts: Doubts, accuracy: Accuracy, fall: Scalar
) -> Noise:
    """Take in a trial that was not taken, after this `fall` from the start."""
    step, gap = report.trial.step, abs(report.gap)
    steepest = jnp.maximum(abs(report.slope), abs(report.slope + report.bend))
    # A gap that is large beside the values in play, or far away, is a feature of the loss.
    is_small = DISTINCT * gap <= jnp.maximum(accuracy.scale, fall)
    is_near = vectors.within(report.pair.s, vectors.largest(report.point.params) / DISTINCT)
    unexplained = (gap > steepest) & is_small
    is_sample = unexplained & (is_near | (gap > CLEAR * steepest))
    # A value that has not changed at all has lost the digits in which it should have.
    is_unchanged = report.trial.value == report.origin.value
    persists = is_unchanged | (is_sample & (gap * noise.step > MARGIN * noise.gap * step))
    # The values of a rough loss also jump, between stretches on which they are smooth.
    is_known, has_gone = noise.level > 0, MARGIN * gap * noise.step < noise.gap * step
    has_jumped = is_known & doubts.is_rough & noise.was_jump & has_gone
    is_noise = (persists | has_jumped) & (noise.gap > 0) & (step < noise.step)
    is_noise |= is_known & doubts.fails_at_minimum & is_sample & (gap > noise.level)
    level = jnp.where(is_noise, MARGIN * jnp.maximum(gap, noise.gap), noise.level)

    slight = SLIGHT * jnp.minimum(accuracy.scale, fall)
    level = jnp.where(doubts.is_rough & (slight > MARGIN * level), slight, level)
    is_odd = (doubts.disagrees | unexplained | is_unchanged) & (gap > accuracy.value_error)
    return Noise(level, jnp.where(is_odd, gap, 0), step, is_small & (gap > 0.6 * abs(report.bend)))

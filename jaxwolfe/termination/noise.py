"""Measures the error in an objective's values, from the trials that a search makes anyway.

The gap of a trial is its change of value, less the change that its two slopes predict. As the step
shrinks, smooth curvature makes the gap vanish quickly, a kink or a wrong gradient makes it shrink
in proportion, and noise leaves it as it is. Moré and Wild's ECNoise reads the noise from a table of
differences of further values; with slopes at hand, the trials of a search are enough.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jaxwolfe.common import Flag, Scalar, first_match
from jaxwolfe.searches.conditions import Origin, Trial
from jaxwolfe.termination.accuracy import Accuracy

PERSISTENCE = 3.0
"""A gap is noise if, for its step, it is this many times that of a longer trial. With 1, a sixth of
the kinks pass."""

MARGIN = 3.0
"""One gap is one sample of the noise; others will be larger. With 1, the zeros take a tenth more
evaluations."""

SECOND_LOOK = 16.0
"""A search that fails on an unexplained gap gets another trial, this many times shorter."""

MAX_SHARE = 0.05
"""A gap above this share of the values in play is a feature of the function, not noise. Without it,
NIST loses two."""


class NoiseEstimate(NamedTuple):
    level: Scalar
    """The absolute error measured in a value; 0 until one shows."""
    expected_gap: Scalar
    """The gap of the next trial if the gradient is to blame. Infinite if nothing is."""


def blank(level: Scalar) -> NoiseEstimate:
    return NoiseEstimate(level, jnp.full_like(level, jnp.inf))


def gap_of(origin: Origin, trial: Trial) -> Scalar:
    return trial.value - origin.value - 0.5 * trial.step * (origin.slope + trial.slope)


def after_step(
    estimate: NoiseEstimate, origin: Origin, trial: Trial, is_start: Flag
) -> NoiseEstimate:
    """Take in an accepted `trial`.

    The noise falls with the value. And the more a step gains, the further it has left the place
    where the noise was measured.
    """
    gain, shrinkage = origin.value - trial.value, jnp.abs(trial.value / origin.value)
    share = first_match(
        (is_start, 0),
        (gain > estimate.level, jnp.fmin(shrinkage, estimate.level / gain)),
        otherwise=1,
    )
    return blank(share * estimate.level)


def after_refusal(
    estimate: NoiseEstimate, origin: Origin, trial: Trial, next_step: Scalar, accuracy: Accuracy
) -> NoiseEstimate:
    """Take in a refused `trial`, after which comes `next_step`."""
    gap, allowed = jnp.abs(gap_of(origin, trial)), accuracy.noise
    unexplained = gap > trial.step * jnp.maximum(jnp.abs(origin.slope), jnp.abs(trial.slope))
    unexplained &= gap <= MAX_SHARE * accuracy.size
    # It has lost the digits in which it should have changed.
    is_unchanged = (trial.value == origin.value) & (gap > accuracy.last_place)
    persists = (gap > PERSISTENCE * estimate.expected_gap) | (
        is_unchanged & (estimate.expected_gap < jnp.inf)
    )
    sample = jnp.maximum(
        gap, SECOND_LOOK * estimate.expected_gap
    )  # Or the gap before, within reason.
    is_noise = persists & (sample > allowed) & (is_unchanged | unexplained)
    expected_gap = first_match(
        (is_noise | (gap <= allowed), jnp.inf),
        (is_unchanged, gap / SECOND_LOOK),
        (unexplained & (next_step < trial.step), gap * next_step / trial.step),
        otherwise=jnp.inf,
    )
    return NoiseEstimate(jnp.where(is_noise, MARGIN * sample, estimate.level), expected_gap)

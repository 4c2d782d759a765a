"""Whether the steps of a solve, and its measurements, still lead anywhere."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxwolfe.common import Flag, Scalar, select
from jaxwolfe.linalg import vectors
from jaxwolfe.termination.accuracy import CLEAR, DISTINCT, SLIGHT, Accuracy, drop_of
from jaxwolfe.termination.ending import Report

PATIENCE = 10.0
"""The steps that may pass without progress. A long solve gains slowly, and is given more."""

MAX_ROUNDS = 4.0
"""A solve has stalled after so many measurements in a row that have led nowhere."""

GRACE = 50.0
"""A loss that falls to 0 never has a negligible share left to gain. But data in tiny units look the
same at first, so such a loss is followed for this many steep steps after it seems to have vanished.
"""


class Steps(NamedTuple):
    """As of the last progress: a visible fall, or one of the predicted gain to a quarter."""

    value: Scalar
    gain: Scalar
    idle: Scalar
    """The steps since. One that descends by its slopes counts for less."""


class Rounds(NamedTuple):
    """Since the last measurement."""

    descent: Scalar
    value: Scalar
    """The lowest at any measurement. It is infinite before the first."""
    empty: Scalar
    """The measurements since the value fell visibly."""


def after_line(
    steps: Steps, report: Report, gain: Scalar, is_fresh: Flag, noise: Scalar, at: Accuracy
) -> Steps:
    """Take in the end of a line, after which this `gain` is predicted."""
    value = report.point.value.astype(gain.dtype)
    has_advanced = is_fresh | (steps.value - value > at.value_error) | (4 * gain < steps.gain)
    descends = drop_of(report, at) > jnp.maximum(DISTINCT * at.attainable, noise)
    idle = steps.idle + jnp.where(report.pair.taken & descends, 0.25, 1)
    return select(has_advanced, Steps(value, gain, jnp.zeros_like(gain)), steps._replace(idle=idle))


def is_idle(
    steps: Steps, is_verified: Flag, noise: Scalar, at: Accuracy, num_evals: Scalar
) -> Flag:
    """Whether to stop stepping. At a verified minimum, patience goes by the digits yet to gain."""
    digits = jnp.log(steps.gain / jnp.maximum(at.attainable, noise / CLEAR))
    usual = PATIENCE + num_evals.astype(noise.dtype) / DISTINCT
    return steps.idle >= jnp.where(is_verified, jnp.fmax(2, digits), usual)


def has_descended(rounds: Rounds, at: Accuracy) -> Flag:
    """Whether the solve has gained more than a measurement would leave at a minimum."""
    return rounds.descent > 4 * at.resolution


def after_measurement(rounds: Rounds, value: Scalar, at: Accuracy) -> Rounds:
    """A round whose gain only the slopes can show counts as a small part of an empty one."""
    has_fallen = rounds.value - value > at.value_error + at.resolution
    count = jnp.where(has_fallen, 0, rounds.empty) + jnp.where(has_descended(rounds, at), 0.125, 1)
    return Rounds(
        jnp.zeros_like(value), jnp.minimum(value, rounds.value), count.astype(value.dtype)
    )


def grace_after(used: Scalar, report: Report, fall: Scalar) -> Scalar:
    """The part of `GRACE` that is `used`, at a point that meets the default `gtol`.

    A step that gains under a tenth of the value counts for less, since the loss may be levelling
    off. A gradient that has underflowed leads no further.
    """
    assert report.point.grad is not None
    before, after = abs(report.origin.value), abs(report.trial.value)
    has_underflowed = ~vectors.any_of([g != 0 for g in report.point.grad])
    share = jnp.where(has_underflowed, GRACE, jnp.clip(10 * (1 - after / before), 0.1, 1))
    seems_gone = report.pair.taken & (before > 0) & (before < SLIGHT**3 * fall)
    return used + jnp.where(seems_gone, share, 0)

"""Points on the line, and the inequalities that judge them.

Each `*_error` is the amount by which its inequality is broken: it holds where that is at most 0.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jaxwolfe.common import Flag, Scalar


class Trial(NamedTuple):
    """One point of φ. Inside a search, a NaN trial has the value and slope +inf."""

    step: Scalar
    value: Scalar
    slope: Scalar


class Origin(NamedTuple):
    """φ at step 0."""

    value: Scalar
    slope: Scalar
    ceiling: Scalar | None = None
    """What a nonmonotone search measures the decrease from, in place of `value`."""
    noise: Scalar | None = None
    """The absolute error in a value, where a solve has measured it."""
    longest: Scalar | None = None
    """A limit on the steps of this search alone, beside `max_step`."""
    aim: Scalar | None = None
    """The multiple of the exact step to try after a first trial that was too long."""

    @property
    def reference(self) -> Scalar:
        """The value that a step must go below."""
        return self.value if self.ceiling is None else self.ceiling

    def as_trial(self) -> Trial:
        return Trial(jnp.zeros_like(self.value), self.value, self.slope)


def decrease_error(origin: Origin, trial: Trial, c1: Scalar) -> Scalar:
    """Armijo: φ(α) ≤ φ(0) + c1·α·φ'(0).

    The values are subtracted first. Added to φ(0), a small required decrease would round
    away, and a step that gains nothing would pass.
    """
    return (trial.value - origin.reference) - c1 * trial.step * origin.slope


def weak_curvature_error(origin: Origin, trial: Trial, c2: Scalar) -> Scalar:
    """φ'(α) ≥ c2·φ'(0)."""
    return c2 * origin.slope - trial.slope


def strong_curvature_error(origin: Origin, trial: Trial, c2: Scalar) -> Scalar:
    """|φ'(α)| ≤ c2·|φ'(0)|."""
    return jnp.abs(trial.slope) - c2 * jnp.abs(origin.slope)


def decrease_by_slopes(origin: Origin, trial: Trial, c1: Scalar) -> Flag:
    """φ'(α) ≤ (2·c1 − 1)·φ'(0): Armijo for the parabola that has these two slopes."""
    return trial.slope <= (2 * c1 - 1) * origin.slope


def allowance(origin: Origin, noise: Scalar) -> Scalar:
    """The largest change of value that may be nothing but rounding."""
    return tolerated(origin, jnp.maximum(noise, jnp.finfo(origin.value.dtype).eps))


def tolerated(origin: Origin, noise: Scalar) -> Scalar:
    """The relative `noise` of the start's value, or the measured noise if that is more."""
    assumed = noise * jnp.abs(origin.value)
    return assumed if origin.noise is None else jnp.maximum(assumed, origin.noise)


def lost_in_noise(origin: Origin, trial: Trial, noise: Scalar) -> Flag:
    """Whether both the change of value and the decrease that φ'(0) predicts are too small to see.

    Without the second test, a far point that happens to be level with the start would pass.
    """
    limit = allowance(origin, noise)
    predicted = -0.5 * trial.step * origin.slope
    return (jnp.abs(trial.value - origin.value) <= limit) & (predicted <= limit)

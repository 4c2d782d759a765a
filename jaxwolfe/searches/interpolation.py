"""Models of φ that suggest the next step. A model without a minimum gives NaN."""

import jax.numpy as jnp

from jaxwolfe.common import Scalar, first_match
from jaxwolfe.searches.conditions import Origin, Trial

MAX_DOUBLINGS = 26
"""Keeps a stride, and the product of a few, well inside the range of float32."""

WIDE_RATIO = 8.0
"""A bracket whose ends differ by more than this factor is split by its geometric mean."""


def stride(base: int, count: Scalar) -> Scalar:
    """`base ** count`, for a power of two: how much trial number `count` may grow the step.

    A factor that itself grows crosses n orders of magnitude in about √n trials. It is a bit
    shift because XLA compiles every `exp` or division here into a kernel of its own.
    """
    return (1 << _doublings(base, count)).astype(count.dtype)


def inverse_stride(base: int, count: Scalar) -> Scalar:
    """`base ** -count`: how much trial number `count` may shrink the step."""
    scaled = 1 << (MAX_DOUBLINGS - _doublings(base, count))
    return scaled.astype(count.dtype) * 2.0**-MAX_DOUBLINGS


def _doublings(base: int, count: Scalar) -> Scalar:
    return jnp.clip(count * (base.bit_length() - 1), 0, MAX_DOUBLINGS).astype(jnp.int32)


def split(low: Scalar, high: Scalar, count: Scalar) -> Scalar:
    """A step between `low` and `high` for when no model can be trusted."""
    geometric = jnp.sqrt(low * high)
    return first_match(
        (low == 0, high * inverse_stride(4, count)),
        ((high > WIDE_RATIO * low) & (geometric > low), geometric),
        otherwise=low + 0.5 * (high - low),
    )


def cubic_minimum(a: Trial, b: Trial) -> Scalar:
    """The local minimum of the cubic with the values and slopes of `a` and `b`."""
    span = b.step - a.step
    bend = a.slope + b.slope - 3 * (b.value - a.value) / span
    # Scaled so that the squares neither overflow nor vanish.
    size = jnp.maximum(jnp.abs(bend), jnp.maximum(jnp.abs(a.slope), jnp.abs(b.slope)))
    shrink = 1 / size
    bend, left, right = bend * shrink, a.slope * shrink, b.slope * shrink
    root = jnp.sign(span) * jnp.sqrt(bend * bend - left * right)
    # root + bend cancels when the minimum is very near `a`; its conjugate form does not.
    cancels = root * bend < 0
    numerator = jnp.where(cancels, left * (right - bend + root), root + bend - left)
    denominator = jnp.where(cancels, bend - root, 1) * (2 * root - left + right)
    return a.step + span * numerator / denominator


def quadratic_minimum(a: Trial, b: Trial) -> Scalar:
    """The vertex of the parabola with the value and slope of `a` and the value of `b`."""
    span = b.step - a.step
    return a.step + 0.5 * span * a.slope / (a.slope - (b.value - a.value) / span)


def secant_root(a: Trial, b: Trial) -> Scalar:
    """Where the straight line through the two slopes is zero."""
    return a.step + (b.step - a.step) * (a.slope / (a.slope - b.slope))


def power_minimum(steepness: Scalar, power: Scalar) -> Scalar:
    """The minimum in t of −t + c·t^power, given `steepness` = c·power."""
    return jnp.exp(-jnp.log(steepness) / (power - 1))


def shorten(origin: Origin, trial: Trial, earlier: Trial, count: Scalar) -> Scalar:
    """A shorter step, from the values alone of `trial` and of the `earlier`, longer trial.

    The two tell by what power of the step φ rises above its tangent. A parabola alone would
    cut the step far too much where that power is high.
    """

    def rise(point: Trial) -> Scalar:
        return 1 - (point.value - origin.value) / (point.step * origin.slope)

    power = 1 + jnp.log(rise(earlier) / rise(trial)) / jnp.log(earlier.step / trial.step)
    power = jnp.where(jnp.isfinite(power) & (power > 2), power, 2)
    fraction = power_minimum(power * rise(trial), power)
    most, least = inverse_stride(2, count), inverse_stride(8, count)
    usable = jnp.isfinite(trial.value) & jnp.isfinite(fraction)
    return trial.step * jnp.where(usable, jnp.clip(fraction, least, most), most)

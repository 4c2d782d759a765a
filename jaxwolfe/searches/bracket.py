"""An interval that holds an acceptable step, shared by the searches that use slopes."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxwolfe.common import Flag, Scalar, select
from jaxwolfe.searches.conditions import Origin, Trial, allowance
from jaxwolfe.searches.method import Method

FLAT = 1e-3
"""Two points can only be one if the slope predicts under this share of the value between them.
Equal values alone may lie on a flat tail, far apart."""

MIN_SHRINKAGE = 0.66
"""A round of interpolation must leave no more than this share of the bracket, or it is split."""


class Bracket(NamedTuple):
    """`low` is too short and `high` too long, so an acceptable step lies between them.

    `high.step` is infinite until some trial has been too long.
    """

    low: Trial
    high: Trial

    @classmethod
    def unbounded(cls, origin: Origin) -> "Bracket":
        far = jnp.full_like(origin.value, jnp.inf)
        return cls(origin.as_trial(), Trial(far, far, far))

    @property
    def closed(self) -> Flag:
        return jnp.isfinite(self.high.step)

    @property
    def span(self) -> Scalar:
        return self.high.step - self.low.step

    def holds(self, step: Scalar) -> Flag:
        """Whether `step` lies strictly inside. False for NaN."""
        return (step > self.low.step) & (step < self.high.step)


def narrow(
    method: Method, bracket: Bracket, origin: Origin, trial: Trial, unseen: Flag
) -> tuple[Bracket, Flag]:
    """Replace one end by a refused `trial`. Also returns whether further trials are pointless."""
    low, high = bracket
    limit = allowance(origin, method.noise)
    rose = (method.decrease_error(origin, trial) >= 0) | (trial.value - low.value > limit)
    too_long = (rose & ~unseen) | (trial.slope >= 0)
    narrowed = select(too_long, Bracket(low, trial), Bracket(trial, high))

    contradicted = is_contradictory(*narrowed, origin, limit)
    # A decrease is due, yet the value does not change at all: it has lost its digits.
    is_due = ~unseen & (-0.5 * low.slope * (trial.step - low.step) > limit)
    is_unchanged = is_due & (trial.value == low.value) & (trial.value == high.value)
    # Unless the slopes vanish too. Then both trials have passed a well, and lie on a plateau.
    is_unchanged &= jnp.maximum(jnp.abs(trial.slope), jnp.abs(high.slope)) > FLAT * -origin.slope
    return narrowed, contradicted | is_unchanged | out_of_points(low, high, trial)


def is_contradictory(one_end: Trial, other_end: Trial, origin: Origin, limit: Scalar) -> Flag:
    """Whether both ends of a bracket slope downhill, over a span too short to change the value."""
    steepest = jnp.minimum(origin.slope, jnp.minimum(one_end.slope, other_end.slope))
    is_short = -steepest * jnp.abs(other_end.step - one_end.step) <= limit
    return is_short & (one_end.slope < 0) & (other_end.slope < 0)


def out_of_points(one_end: Trial, other_end: Trial, trial: Trial) -> Flag:
    """Whether `trial` is well inside a bracket and still rounds to the same point as an end."""
    margin = 0.1 * jnp.abs(other_end.step - one_end.step)

    def repeats(end: Trial) -> Flag:
        same = (trial.value == end.value) & (trial.slope == end.slope)
        return same & (jnp.abs(trial.step - end.step) >= margin)

    # On a plateau, or where φ is NaN, different points look the same too.
    telling = jnp.isfinite(trial.slope) & (trial.slope != 0)
    telling &= margin * jnp.abs(one_end.slope) <= FLAT * jnp.abs(one_end.value)
    return telling & (repeats(one_end) | repeats(other_end))

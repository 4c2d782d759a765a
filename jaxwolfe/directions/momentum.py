"""How many times its searched step `armijo_adam` may take, once momentum averages the steps.

The search keeps a step stable on its own minibatch. Momentum makes a longer one stable against the
curvature that all batches share, but not against that of one batch alone, which is noise. So with
r the shared part of the curvature, the multiplier is about 1/(1 − r).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxwolfe.common import Flag, Scalar

PERIOD = 4
"""The curvature on another batch costs an evaluation, so it is measured once in so many steps."""

CURVATURE_RATE = 0.04
"""The weight of a new measurement in the running means of the curvature."""

WARM_UP = 20.0
"""The multiplier is at most 1 + t/20 at step t."""

CAUTION = 0.75
"""The share of 1/(1 − r) that is taken."""

RECENT_RATE, EARLIER_RATE, BOLDNESS = 0.03, 0.02, 3
"""A loss that is still falling is not yet held up by noise. So the multiplier grows by the factor
that the loss has fallen by in about 50 steps, to this power."""


class Gauges(NamedTuple):
    """Running means. A curvature is φ(1) − φ(0) − φ'(0) along a searched step."""

    own_curvature: Scalar
    """The curvature on the batch that the step was searched on."""
    other_curvature: Scalar
    """The curvature on the batch after the step."""
    recent_value: Scalar
    """The mean loss. It stays −1 once a loss has been negative, since ratios then mean nothing."""
    earlier_value: Scalar
    """The mean of `recent_value`, which looks further back."""

    @classmethod
    def blank(cls, dtype: np.dtype) -> "Gauges":
        return cls(*(jnp.zeros((), dtype) for _ in cls._fields))

    def with_curvatures(self, own: Scalar, other: Scalar, is_measured: Flag) -> "Gauges":
        def mean(old: Scalar, new: Scalar) -> Scalar:
            return jnp.where(is_measured, old + CURVATURE_RATE * (new - old), old)

        return self._replace(
            own_curvature=mean(self.own_curvature, own),
            other_curvature=mean(self.other_curvature, other),
        )

    def with_value(self, value: Scalar, count: Scalar) -> "Gauges":
        def mean(old: Scalar, new: Scalar, rate: float) -> Scalar:
            return old + jnp.maximum(rate, 1 / (count + 1)) * (new - old)

        is_signed = (value < 0) | (self.recent_value < 0)
        recent = jnp.where(is_signed, -1, mean(self.recent_value, value, RECENT_RATE))
        earlier = mean(self.earlier_value, recent, EARLIER_RATE)
        return self._replace(recent_value=recent, earlier_value=earlier)

    def multiplier(self, b1: Scalar, count: Scalar) -> Scalar:
        shared = _ratio(self.other_curvature, self.own_curvature)
        fall = jnp.maximum(_ratio(self.earlier_value, self.recent_value), 1)
        # The heavy ball is stable on a quadratic up to (1 + b1)/(1 − b1) times the plain limit, and
        # a searched step is at most half of that limit.
        most = jnp.minimum((1 + 2 * b1) / (1 - b1), 1 + count / WARM_UP)
        wanted = CAUTION * jnp.minimum(fall, most) ** BOLDNESS
        return jnp.maximum(wanted / jnp.maximum(1 - shared, wanted / most), 1)


def _ratio(a: Scalar, b: Scalar) -> Scalar:
    return jnp.where(b > 0, a / jnp.where(b > 0, b, 1), 0)

"""The test that a solve must pass besides the default `gtol`, and that no change of units can move.

It asks that the predicted reduction be a negligible share of the value, as Minuit does of its
estimated distance to the minimum, and PORT in its relative function convergence.

That fails where the value itself vanishes. Its minimum may be 0, or it may fall for ever; or the
start was in far larger units than the answer, and the real fit has yet to begin. Only going on
tells these apart, so such a solve gets a grace period in which to reach the attainable accuracy.
"""

import jax.numpy as jnp

from jaxwolfe.common import Flag, Scalar
from jaxwolfe.termination.accuracy import Accuracy

OF_VALUE, EPSILONS = 1e-9, 8.0
"""The share of the value that may be left to gain, or this many epsilons if that is more. With
1e-6, three more fits are wrong. Without the second, a float32 `path` takes 25 evaluations, not 7.
"""

STALE = 1e-6
"""Below this share of the reduction so far, the value has left the curvature estimates behind.
Without it, two to four times as many fits are wrong."""

VANISHED = 1e-12
"""The grace period runs while the predicted reduction is below this share of the actual one. With
1, six more fits are wrong."""

GRACE = 50
"""The length of the grace period, in steps that cut the value by the share `STEEP`. With no end to
it, the zeros take three times the evaluations in float64."""

STEEP, LEVEL = 0.1, 0.1
"""An evaluation that cuts the value by less than `STEEP` counts as `LEVEL` of a step: a value that
levels off may have a minimum. With 1 for that, 137 fits are wrong, not 53."""


def is_stale(accuracy: Accuracy) -> Flag:
    return jnp.abs(accuracy.value) < STALE * accuracy.reduction


def use_grace(used: Scalar, predicted: Scalar, before: Scalar, accuracy: Accuracy) -> Scalar:
    """The part of the grace period that is `used`, after an evaluation from the value `before`."""
    is_steep = before - accuracy.value >= STEEP * jnp.abs(before)
    return jnp.where(_has_vanished(predicted, accuracy), used + jnp.where(is_steep, 1, LEVEL), used)


def nothing_is_left(predicted: Scalar, accuracy: Accuracy, used: Scalar) -> Flag:
    """The test itself, once this much of the grace period is `used`."""
    limits, size, stale = jnp.finfo(predicted.dtype), jnp.abs(accuracy.value), is_stale(accuracy)
    share = max(OF_VALUE, EPSILONS * float(limits.eps))
    settled = (predicted <= share * jnp.minimum(size, accuracy.size)) & ~stale
    underflows = (limits.eps * size < limits.tiny) & stale
    underflows &= predicted <= STALE * accuracy.reduction
    return settled | underflows | ((used >= GRACE) & _has_vanished(predicted, accuracy))


def is_all_rounding(accuracy: Accuracy, used: Scalar) -> Flag:
    """Whether the value has fallen to within its own error of 0, where any solve stalls."""
    return (used > 0) & (jnp.abs(accuracy.value) <= accuracy.error)


def _has_vanished(predicted: Scalar, accuracy: Accuracy) -> Flag:
    return predicted <= VANISHED * accuracy.reduction

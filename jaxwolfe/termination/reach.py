"""How far a solve has come: that limits its trials, and shows a loss that falls without bound.

A user's model may raise or hang far from where it was started, and one long step can land on a
plateau from which no gradient leads back.
"""

import jax.numpy as jnp

from jaxwolfe.common import Flag, Leaves, Scalar
from jaxwolfe.linalg import vectors
from jaxwolfe.objective.objective import Point
from jaxwolfe.termination.accuracy import SLIGHT, Accuracy

FAR = 1e4
"""Parameters that have grown by this factor may be running off."""


def longest_step(initial: Leaves, params: Leaves, direction: Leaves, least: float = 0) -> Scalar:
    """The step that moves a parameter by the solve's reach, or by `least` if that is more.

    The reach is the size of the start plus the distance from it. A start of 0 tells nothing of the
    scale, so then only `least` sets a limit.
    """
    start = vectors.largest(initial)
    size = jnp.maximum(start + vectors.largest(vectors.subtract(params, initial)), least)
    return jnp.where(start + least > 0, size / vectors.largest(direction), jnp.inf)


def is_running_off(initial: Leaves, point: Point, fall: Scalar, accuracy: Accuracy) -> Flag:
    """Whether `point` is far off, and to go as far again might gain a share of the `fall` so far.

    That gain vanishes at a minimum, and where the loss falls towards a floor. For −log x it does
    not, however small the gradient is.
    """
    way, start = vectors.subtract(point.params, initial), vectors.largest(initial)
    distance = vectors.largest(way)
    underflow = jnp.finfo(distance.dtype).tiny * distance
    gain = (underflow - vectors.dot(point.grad, way)).astype(fall.dtype) + accuracy.gradient
    fall = jnp.maximum(fall, jnp.minimum(accuracy.scale, accuracy.error))  # A constant may hide it.
    return (distance > FAR * jnp.where(start > 0, start, 1)) & ~(gain <= SLIGHT * fall)

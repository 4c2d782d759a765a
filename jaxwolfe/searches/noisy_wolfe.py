"""The strong Wolfe search, for a training loop that takes a loss down to its own rounding.

There a step gains less than the noise in a value, while the slopes are still good. `minimize`
measures that noise; a loop has no trials to spare. So once a search has failed, a step may pass on
its slopes alone, as long as the loss stays below its own running mean, as in the nonmonotone search
of Zhang and Hager. The loss can then rise for a step, but it cannot drift upwards.
"""

import jax.numpy as jnp
import numpy as np

from jaxwolfe.common import Flag, Scalar, pytree_class
from jaxwolfe.searches.conditions import Origin, Trial
from jaxwolfe.searches.first_trial import History
from jaxwolfe.searches.zoom import StrongWolfe

RATE = 0.02
"""The weight of the newest value in the running mean."""

MAX_NOISE = 0.05
"""The share of the value by which a step may raise it at most."""


@pytree_class
class NoisyWolfe(StrongWolfe):
    def blank_history(self, dtype: np.dtype) -> History:
        return {"mean_value": jnp.zeros((), dtype), "has_failed": jnp.zeros((), dtype)}

    def origin(self, history: History, value: Scalar, slope: Scalar) -> Origin:
        room = jnp.clip(_mean(history, value) - value, 0, MAX_NOISE * jnp.abs(value))
        return Origin(value, slope, noise=jnp.where(history["has_failed"] > 0, room, 0))

    def remember(self, history: History, origin: Origin, taken: Trial, success: Flag) -> History:
        before, is_sound = _mean(history, origin.value), jnp.isfinite(origin.value)
        return {
            "mean_value": jnp.where(is_sound, before + RATE * (taken.value - before), 0),
            "has_failed": jnp.where(is_sound & ~success, 1, history["has_failed"]),
        }


def _mean(history: History, value: Scalar) -> Scalar:
    return jnp.where(history["mean_value"] == 0, value, history["mean_value"])

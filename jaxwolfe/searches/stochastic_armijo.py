"""Backtracking on one minibatch at a time, from a first trial that can grow."""

import jax.numpy as jnp
import numpy as np

from jaxwolfe.common import Flag, Scalar, first_match, pytree_class
from jaxwolfe.searches.backtracking import Armijo
from jaxwolfe.searches.conditions import Origin, Trial
from jaxwolfe.searches.first_trial import History

GROWTH = 1.03
"""The factor from an accepted first trial to the next. With more, steps follow the easiest
batches."""

RETREAT = 0.3
"""After a shorter step, the next first trial goes this share of the way to it, in its logarithm.
So the step settles where about one batch in ten refuses it, and one hard batch does little."""


@pytree_class
class StochasticArmijo(Armijo):
    """Only a step passes from one batch to the next, never a value."""

    name = "stochastic_armijo"

    def blank_history(self, dtype: np.dtype) -> History:
        return {"next_step": jnp.zeros((), dtype)}

    def first_step(self, history: History, origin: Origin) -> Scalar:
        # Polyak's step, where the tangent reaches 0, moves the same for any scale of the loss.
        polyak = jnp.abs(origin.value / origin.slope)
        fresh = jnp.where(jnp.isfinite(polyak) & (polyak > 0), polyak, self.initial_step)
        return jnp.where(history["next_step"] > 0, history["next_step"], fresh)

    def remember(self, history: History, origin: Origin, taken: Trial, success: Flag) -> History:
        planned = history["next_step"]
        step = first_match(
            (~(origin.slope < 0) | ~jnp.isfinite(origin.value), planned),  # The batch said nothing.
            (~success, 0),
            (taken.step < planned, planned * (taken.step / planned) ** RETREAT),
            otherwise=GROWTH * taken.step,
        )
        return {"next_step": step}

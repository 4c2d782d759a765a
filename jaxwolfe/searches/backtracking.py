"""Backtracking: shorten the step until the value has fallen enough."""

import jax.numpy as jnp
import numpy as np

from jaxwolfe.common import Flag, Option, Scalar, pytree_class, static
from jaxwolfe.searches import interpolation, options
from jaxwolfe.searches.conditions import Origin, Trial
from jaxwolfe.searches.first_trial import History
from jaxwolfe.searches.method import Method, Proposal

MIN_CAPACITY = 32
"""Past values kept whatever `memory` is, so that it can be traced without changing a shape."""


@pytree_class
class Armijo(Method):
    """The decrease condition alone. Its notes are the last refused trial."""

    shrink: Option = None

    requirements = (
        *Method.requirements,
        options.between("c1", 0, 1),
        options.between("shrink", 0, 1),
    )

    def leeway(self) -> Scalar:
        # A given factor leaves no trial to be aimed.
        return super().leeway() if self.shrink is None else jnp.zeros_like(self.c1)

    def begin(self, origin: Origin, step: Scalar) -> Trial:
        return origin.as_trial()

    def propose(
        self, notes: Trial, origin: Origin, trial: Trial, unseen: Flag, count: Scalar
    ) -> Proposal:
        if self.shrink is None:
            step = interpolation.shorten(origin, trial, notes, count)
        else:
            step = self.shrink * trial.step
        return Proposal(trial, step, stalled=unseen)


@pytree_class
class Backtracking(Armijo):
    """Armijo against the largest of the last `memory` values, the current one included."""

    memory: Option
    capacity: int = static(default=MIN_CAPACITY)

    name = "backtracking"
    requirements = (*Armijo.requirements, options.whole("memory", 1))

    def blank_history(self, dtype: np.dtype) -> History:
        recent = jnp.full(self.capacity - 1, -jnp.inf, dtype)
        return super().blank_history(dtype) | {"recent_values": recent}

    def origin(self, history: History, value: Scalar, slope: Scalar) -> Origin:
        recent = history["recent_values"]
        in_memory = jnp.arange(1, recent.size + 1, dtype=value.dtype) < self.memory
        return Origin(value, slope, jnp.maximum(value, jnp.where(in_memory, recent, value).max()))

    def remember(self, history: History, origin: Origin, taken: Trial, success: Flag) -> History:
        recent = jnp.concatenate([origin.value[None], history["recent_values"][:-1]])
        recent = jnp.where(success, recent, -jnp.inf)
        return super().remember(history, origin, taken, success) | {"recent_values": recent}

"""A search whose caller evaluates φ."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxwolfe.common import Scalar, pytree_class
from jaxwolfe.inputs import conversion
from jaxwolfe.linalg import vectors
from jaxwolfe.searches import machine
from jaxwolfe.searches.method import Method
from jaxwolfe.searches.status import RUNNING, succeeded


@pytree_class
class TrialState:
    """A search between two trials: what `LineSearch.start` and `advance` return. It is a pytree."""

    method: Method
    search: machine.SearchState

    @property
    def running(self) -> jax.Array:
        """Whether `step` is still to be tried."""
        return self.status == RUNNING

    @property
    def step(self) -> jax.Array:
        """The step to try next, or at the end the one found. After a failure, the lowest or 0."""
        return jnp.where(self.running, self.search.step, self.search.best.step)

    @property
    def status(self) -> jax.Array:
        """A `Status` at the end, and −1 until then."""
        return self.search.status

    @property
    def success(self) -> jax.Array:
        """Whether the status is `SUCCESS` or `APPROXIMATE`."""
        return succeeded(self.status)

    @property
    def num_evals(self) -> jax.Array:
        """The number of trials so far."""
        return self.search.num_evals

    def __repr__(self) -> str:
        names = "step", "running", "status", "num_evals"
        return f"TrialState({', '.join(f'{name}={getattr(self, name)}' for name in names)})"


def start(method: Method, value: Any, slope: Any) -> TrialState:
    value, slope = _scalars(value, slope)
    dtype = vectors.scalar_dtype([value, slope])
    method = method.resolve(dtype, vectors.epsilon(value))
    history = method.blank_history(dtype)
    search = machine.start(method, history, value.astype(dtype), slope.astype(dtype))
    return TrialState(method=method, search=search)


def advance(state: TrialState, value: Any, slope: Any) -> TrialState:
    if not isinstance(state, TrialState):
        raise TypeError(
            f"state must come from search.start(value, slope), got {type(state).__name__}. "
            "The call is state = search.advance(state, value, slope)."
        )
    value, slope = (part.astype(state.search.step.dtype) for part in _scalars(value, slope))
    # A search that takes no gradients must not stumble on one.
    slope = slope if state.method.store_grad else jnp.zeros_like(slope)
    search, _ = machine.advance(state.method, state.search, value, slope, np.True_, False)
    return TrialState(method=state.method, search=search)


def _scalars(value: Any, slope: Any) -> list[Scalar]:
    arrays = [conversion.as_array("value", value), conversion.as_array("slope", slope)]
    if any(array.ndim or jnp.iscomplexobj(array) for array in arrays):
        kinds = " and ".join(f"{array.dtype}{list(array.shape)}" for array in arrays)
        raise ValueError(
            f"value and slope must be real scalars, got {kinds}. The slope is "
            "jnp.vdot(grad, direction).real. For a batch of searches, use jax.vmap."
        )
    return list(map(conversion.as_inexact, arrays))

"""The Optax state of a line search. Users store it, so a change needs a step in `upgrade`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxwolfe.api.results import describe
from jaxwolfe.backend import mesh_axes
from jaxwolfe.common import Leaves, PyTree
from jaxwolfe.derivatives.tangents import as_evaluated
from jaxwolfe.inputs import trees
from jaxwolfe.linalg import vectors
from jaxwolfe.objective.calls import Call, trace_objective
from jaxwolfe.objective.objective import Objective, Point
from jaxwolfe.searches.first_trial import History
from jaxwolfe.tracing.reuse import compiled, differentiable


class LineSearchInfo(NamedTuple):
    """About the step that the last `update` returned."""

    status: jax.Array
    num_linesearch_steps: jax.Array
    decrease_error: jax.Array
    """By how much the step breaks the decrease condition; 0 if it holds."""
    curvature_error: jax.Array
    """By how much the step breaks the search's second condition; 0 if it holds."""

    def __repr__(self) -> str:
        return describe(self)


class LineSearchState(NamedTuple):
    """The last step, and the objective at the point where it ended."""

    learning_rate: jax.Array
    value: jax.Array
    """+inf when there is no value to reuse."""
    grad: PyTree
    info: LineSearchInfo
    history: History
    """What this search leaves to the next, by name."""


def value_and_grad_from_state(value_fn: Callable[..., Any]) -> Callable[..., tuple[Any, PyTree]]:
    """Like `jax.value_and_grad`, but reuses what the last line search left in the state.

    Returns a function `(params, *args, state, **kwargs) -> (value, grad)`. It does the job of
    `optax.value_and_grad_from_state`, but also saves the evaluation under `jax.vmap`, where a
    `lax.cond` runs both branches. It is for an objective that stays the same from step to step.
    It evaluates afresh once an adaptive search has noticed minibatches, and after a search that
    stores no gradient.

    Args:
        value_fn: The objective that `update` is given.

    Examples:
        >>> loss = lambda x: jnp.sum(x**2)
        >>> params = jnp.ones(2)
        >>> state = jaxwolfe.lbfgs().init(params)
        >>> value, grad = jaxwolfe.value_and_grad_from_state(loss)(params, state=state)
        >>> float(value)
        2.0
    """

    def value_and_grad(params: PyTree, *args: Any, state: PyTree, **kwargs: Any) -> Any:
        search = _search_in(state)
        value, grad = search.value, search.grad
        leaves, skeleton = trees.split_params(params, promote_integers=False)
        call = Call(value_fn, args, kwargs, has_aux=None, name="value_fn")
        objective, leaves, _ = trace_objective(call, leaves, skeleton, value)
        if grad is None:
            point = objective.evaluate(leaves)
            return point.value, skeleton.fill_only(vectors.conj(point.grad))
        if not trees.is_array(value):  # An `nnx.Optimizer` wraps each array in a variable.
            (value,), grad = jax.tree.leaves(value), _unwrapped(grad, leaves, skeleton)
        for is_noisy in jax.tree.leaves(getattr(search, "history", {}).get("is_noisy")):
            value = jnp.where(is_noisy > 0, jnp.inf, value)
        stored = trees.align("the state's grad", grad, leaves, skeleton)
        value, grad = _stored_or_fresh(objective, leaves, value, stored)
        return value, skeleton.fill_only(grad)

    return value_and_grad


def _search_in(state: PyTree) -> Any:
    """The state of the search in `state`, ours or Optax's.

    `optax.tree.get` goes by a field's name alone, which a parameter may have too.
    """

    def is_search(node: Any) -> bool:
        return {"learning_rate", "value", "grad", "info"} <= {*getattr(node, "_fields", ())}

    searches = list(filter(is_search, jax.tree.leaves(state, is_leaf=is_search)))
    if len(searches) != 1:
        raise ValueError(
            "state holds no value, or several. It must come from a chain with one line search, "
            f"and has {len(searches)}."
        )
    return searches[0]


def _unwrapped(grad: PyTree, params: Leaves, skeleton: trees.Skeleton) -> PyTree:
    arrays = jax.tree.leaves(grad)
    return skeleton.fill_only(arrays) if len(arrays) == len(params) else grad


@differentiable()
def _stored_or_fresh(objective: Objective, params: Leaves, value: jax.Array, grad: Any) -> Any:
    value, grad = _reuse(*jax.lax.stop_gradient((objective, params, value, grad)))
    point = as_evaluated(objective, Point(params, value, grad, []))
    return point.value, vectors.conj(point.grad)


@compiled()
def _reuse(objective: Objective, params: Leaves, value: jax.Array, grad: Any) -> Any:
    def evaluate(carry: Any) -> Any:
        # Tied to the carry, or XLA would hoist the evaluation out of the loop and always run it.
        at, _ = jax.lax.optimization_barrier((params, carry[0]))
        point = objective.evaluate(at)
        return jnp.zeros((), bool), point.value, point.grad

    is_missing = objective.on_any_device(~jnp.isfinite(value))
    stored = (is_missing, value.astype(objective.value_type.dtype), vectors.conj(grad))
    return mesh_axes.while_loop(lambda carry: carry[0], evaluate, stored, objective.axes)[1:]

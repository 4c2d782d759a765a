"""A line search as an Optax transformation."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxwolfe.api import arguments, by_hand
from jaxwolfe.api.state import LineSearchInfo, LineSearchState
from jaxwolfe.backend import collectives, mesh_axes
from jaxwolfe.common import Leaves, PyTree, Scalar, select
from jaxwolfe.inputs import conversion, trees
from jaxwolfe.inputs.bounds import read_box
from jaxwolfe.inputs.trees import Skeleton
from jaxwolfe.linalg import vectors
from jaxwolfe.linalg.box import Box
from jaxwolfe.loops.search import run_search
from jaxwolfe.loops.training import TrainingSearch
from jaxwolfe.objective.calls import Call, trace_in_any_form
from jaxwolfe.objective.objective import Objective
from jaxwolfe.searches import first_trial
from jaxwolfe.searches.first_trial import History
from jaxwolfe.searches.method import Method
from jaxwolfe.searches.standstill import Note
from jaxwolfe.searches.status import Status, code
from jaxwolfe.tracing.reuse import differentiable
from jaxwolfe.tracing.structure import key_of

SAME_SLOPE = 0.05
"""Two slopes within this share of each other are taken for those of one gradient."""


class Request(NamedTuple):
    """The arrays of one call of `update`."""

    objective: Objective
    method: Method
    params: Leaves
    updates: Leaves
    value: Scalar | None
    grad: Leaves | None
    box: Box | None


Bounds = tuple[PyTree, PyTree]
"""`lower` and `upper`, as the user gave them."""


class Bound(functools.partial[Any]):
    """A partial that compares by its arguments, so that equal searches share JAX's caches."""

    @functools.cached_property
    def _key(self) -> Any:
        leaves, structure = jax.tree.flatten(self.args)
        return self.func, structure, key_of([float(x) if type(x) is int else x for x in leaves])

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Bound) and self._key == other._key

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.func, *self.args)


@jax.tree_util.register_pytree_node_class
class LineSearch(optax.GradientTransformationExtraArgs):
    """A line search: an Optax transformation, the `linesearch=` argument, and a pytree.

    Its numeric options are its leaves, so they can be traced, vmapped and scheduled. Make one
    with a factory such as `strong_wolfe`. There φ(α) is the loss at a step α along the direction.
    Concrete options are checked at once; traced ones out of range give `STALLED`.
    """

    _method: Method
    # After `_replace`, only a plain transformation is left.
    _make = optax.GradientTransformationExtraArgs._make

    def __new__(cls, method: Method) -> Self:
        init, update = Bound(init_state, method), Bound(_update, method)
        self = super().__new__(cls, init, update)
        self._method = method
        return self

    def start(self, value: Any, slope: Any) -> by_hand.TrialState:
        """Begin a search whose φ you evaluate yourself, so that JAX need not trace it.

        While the state is `running`, evaluate φ and φ' at its `step` and pass them to `advance`.
        At the end `step` is the one found, and the state has `success`, `status` and `num_evals`.

        Args:
            value: φ(0), as a number or a tracer.
            slope: φ'(0).

        Examples:
            >>> phi = lambda step: ((step - 0.25) ** 2, 2 * (step - 0.25))
            >>> search = jaxwolfe.strong_wolfe()
            >>> state = search.start(*phi(0.0))
            >>> while state.running:
            ...     state = search.advance(state, *phi(float(state.step)))
            >>> print(state.step, state.success)
            0.25 True
        """
        return by_hand.start(self._method.without_adapting(), value, slope)

    def advance(self, state: by_hand.TrialState, value: Any, slope: Any) -> by_hand.TrialState:
        """The state after a trial with φ = `value` and φ' = `slope` at `state.step`.

        A state that has ended stays as it is.
        """
        return by_hand.advance(state, value, slope)

    def tree_flatten(self) -> tuple[tuple[Method], None]:
        return (self._method,), None

    @classmethod
    def tree_unflatten(cls, _: None, children: tuple[Method]) -> Self:
        return cls(*children)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._method,)

    def __repr__(self) -> str:
        return f"LineSearch({self._method})"


def init_state(method: Method, params: PyTree, with_note: bool = True) -> LineSearchState:
    """The state before any search. A loop whose line is never the same twice needs no note."""
    leaves, skeleton = split_masked(params)
    dtype, no_count = vectors.scalar_dtype(leaves), jnp.zeros((), jnp.int32)

    def infinity() -> Scalar:  # A buffer each, so that the state can be donated.
        return jnp.full((), jnp.inf, dtype)

    state = LineSearchState(
        learning_rate=jnp.ones((), dtype),
        value=infinity(),
        grad=skeleton.fill_only(vectors.zeros_like(leaves)) if method.store_grad else None,
        info=LineSearchInfo(jnp.asarray(code(Status.SUCCESS)), no_count, infinity(), infinity()),
        history=method.blank_history(dtype) | (_blank_note(dtype) if with_note else {}),
    )
    return mesh_axes.vary(state, mesh_axes.varying_axes(leaves))


def _blank_note(dtype: np.dtype) -> History:
    return {key: jnp.zeros((), dtype) for key in Note._fields}


def check_format(method: Method, state: LineSearchState) -> None:
    """Raise if `state` lacks a field that `method` needs."""
    needed = [*Note._fields, *first_trial.keys_of(method.first_trial_rule)]
    if missing := [key for key in needed if key not in state.history]:
        raise ValueError(
            f"This state has no {missing[0]!r}, so it comes from another search, or from jaxwolfe "
            "0.4 or earlier. Convert a stored state once: "
            "state = jaxwolfe.upgrade(state, opt.init(params))."
        )


def _update(method: Method, /, *args: Any, **kwargs: Any) -> tuple[PyTree, LineSearchState]:
    return update_within(method, (None, None), *args, **kwargs)


def update_within(
    method: Method,
    bounds: Bounds,
    /,
    updates: PyTree,
    state: LineSearchState,
    params: PyTree = None,
    *,
    value: Any = None,
    grad: PyTree = None,
    value_fn: Callable[..., Any] | None = None,
    **extra: Any,
) -> tuple[PyTree, LineSearchState]:
    request, skeleton = read_request(method, bounds, updates, params, value, grad, value_fn, extra)
    check_format(method, state)
    scaled, state = scale_by_search(request, flatten_state(state))
    return restore_updates(scaled, updates, skeleton, request), restore_state(state, skeleton)


def split_masked(params: PyTree) -> tuple[Leaves, Skeleton]:
    """The floating-point leaves of `params`. Under `optax.masked` there may be none."""
    if not jax.tree.leaves(params) and _is_masked(params):
        raise ValueError(
            "Every leaf of params is masked, so the line search has nothing to move. "
            "Put it after optax.masked or optax.partition in the chain."
        )
    return trees.split_params(params, promote_integers=False)


def read_request(
    method: Method,
    bounds: Bounds,
    updates: PyTree,
    params: PyTree,
    value: Any,
    grad: PyTree,
    value_fn: Callable[..., Any] | None,
    extra: dict[str, Any],
    takes_gradient: bool = False,
    with_hessian: bool = False,
) -> tuple[Request, Skeleton]:
    """Check the arguments of `update`, and trace its objective.

    `takes_gradient` says that `updates` are a gradient, not a direction.
    """
    if params is None:
        raise ValueError(
            "A line search needs params: call update(updates, state, params, value_fn=loss)."
        )
    if value_fn is None:
        raise TypeError(
            "A line search needs value_fn, the loss as a function of params: call "
            "update(updates, state, params, value_fn=loss). Flax's TrainState.apply_gradients "
            "forwards no keywords, so call its tx.update yourself."
        )
    leaves, skeleton = split_masked(params)
    along = trees.align("updates", updates, leaves, skeleton)
    masked = _is_masked(params)
    if grad is not None:
        if masked:  # Optax masks params and updates, but hands on keywords whole.
            grad = jax.tree.map(
                lambda p, g: p if _is_mask(p) else g, params, grad, is_leaf=_is_mask
            )
        grad = trees.align("grad", grad, leaves, skeleton)
    value = arguments.start_value(value)

    box = read_box(*bounds, leaves, skeleton)
    order = 2 if with_hessian else int(method.store_grad or grad is None or box is not None)
    call = Call(value_fn, (), _keywords_of(value_fn, extra), None, "value_fn", order)
    own_axes = mesh_axes.varying_axes((leaves, along if takes_gradient else None, grad))
    try:
        objective, leaves, _ = trace_in_any_form(
            call, leaves, skeleton, (along, value, grad, method, box)
        )
    except Exception as error:
        if masked:
            error.add_note(
                "Inside optax.masked or optax.partition, value_fn gets MaskedNode in place of the "
                "other parameters. Put the line search after the mask: "
                "optax.chain(optax.partition(...), jaxwolfe.strong_wolfe())."
            )
        raise
    if takes_gradient or grad is not None:
        _check_is_averaged(objective, own_axes)
    data_axes = objective.data_parallel_axes(leaves)
    along, value, grad = collectives.mean((along, value, grad), data_axes)
    method = method.resolve(*objective.precision(leaves))
    return Request(objective, method, leaves, along, value, grad, box), skeleton


def _check_is_averaged(objective: Objective, gradient_axes: mesh_axes.Axes) -> None:
    """Raise if all devices share a gradient, but each has a loss on its own data."""
    if axes := (objective.axes & mesh_axes.varying_axes(objective.data)) - gradient_axes:
        names = ", ".join(sorted(map(repr, axes)))
        raise ValueError(
            f"The gradient is the same on all devices of the mesh axis {names}, but value_fn is "
            f"not. For data-parallel training, return jax.lax.pmean(loss, {names}) from value_fn. "
            "For a separate problem on each device, give each its own params."
        )


@differentiable()
def scale_by_search(request: Request, state: LineSearchState) -> tuple[Leaves, LineSearchState]:
    """Search along `request.updates`. Returns them times the step, and the new state."""
    method, dtype = request.method, request.method.c1.dtype
    history = jax.tree.map(lambda leaf: leaf.astype(dtype), state.history)
    stored_slope, doubts_grad = None, None
    if state.grad and method.store_grad:
        stored_slope = vectors.dot(vectors.conj(state.grad), request.updates).astype(dtype)
        if request.grad is not None:
            slope = vectors.dot(request.grad, request.updates).astype(dtype)
            doubts_grad = ~(jnp.abs(stored_slope - slope) <= SAME_SLOPE * jnp.abs(slope))
    problem = TrainingSearch(
        objective=request.objective,
        params=request.params,
        box=request.box,
        direction=request.updates,
        method=method,
        history={key: history[key] for key in history if key not in Note._fields},
        value=request.value,
        grad=request.grad,
        doubts_grad=doubts_grad,
        is_contradicted=jnp.isfinite(state.value) & (False if doubts_grad is None else doubts_grad),
        note=first_trial.record_in(_blank_note(dtype) | history, Note),
        stored_value=state.value.astype(dtype),
        stored_slope=stored_slope,
    )
    point, outcome = run_search(problem, None)
    origin, taken, step = outcome.origin, outcome.taken, outcome.step
    updates = select(step != 0, request.updates, vectors.zeros_like(request.updates))
    scaled = vectors.cast_like(vectors.scale(step, updates), updates)
    if request.box is not None:
        scaled = request.box.update_to(request.params, point.params)

    # After a bad start, store nothing that the next step could reuse.
    sound = jnp.isfinite(origin.value) & jnp.isfinite(origin.slope)
    grad = select(sound, vectors.conj(point.grad), vectors.zeros_like(point.grad))
    stored = vectors.scalar_dtype(request.params)

    def if_sound(number: Scalar) -> Scalar:
        return jnp.where(sound, number, jnp.inf).astype(stored)

    info = LineSearchInfo(
        status=outcome.status,
        num_linesearch_steps=outcome.num_evals,
        decrease_error=if_sound(jnp.maximum(method.decrease_error(origin, taken), 0)),
        curvature_error=if_sound(jnp.maximum(method.curvature_error(origin, taken), 0)),
    )
    assert outcome.history is not None
    history = {key: outcome.history[key] for key in history}
    history = jax.lax.stop_gradient(vectors.cast_like(history, state.history))
    info = jax.lax.stop_gradient(info)
    return scaled, LineSearchState(step.astype(stored), if_sound(point.value), grad, info, history)


def restore_updates(
    scaled: Leaves, updates: PyTree, skeleton: Skeleton, request: Request
) -> PyTree:
    """`updates` with `scaled` in place of the leaves that were searched along."""
    given = list(zip(skeleton.structure.flatten_up_to(updates), skeleton.taken, strict=True))
    moved = [conversion.as_inexact(leaf) for leaf, taken in given if taken]
    # Any further rounding could leave the box.
    scaled = vectors.cast_like(scaled, moved) if request.box is None else scaled
    return skeleton.fill(scaled, [x for x, taken in given if not taken])


def flatten_state(state: LineSearchState) -> LineSearchState:
    """`state` with its gradient as a list of leaves."""
    return state._replace(grad=jax.tree.leaves(state.grad))


def restore_state(state: LineSearchState, skeleton: Skeleton) -> LineSearchState:
    """`state` with its gradient in the structure of params."""
    return state if state.grad is None else state._replace(grad=skeleton.fill_only(state.grad))


def _is_mask(node: Any) -> bool:
    return isinstance(node, optax.MaskedNode)


def _is_masked(params: PyTree) -> bool:
    return any(map(_is_mask, jax.tree.leaves(params, is_leaf=_is_mask)))


def _keywords_of(value_fn: Callable[..., Any], extra: dict[str, Any]) -> dict[str, Any]:
    """Those of `extra` that `value_fn` takes. The rest are meant for other links of the chain."""
    if not extra or not callable(value_fn):
        return {}
    _, *others = inspect.signature(value_fn).parameters.values()
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in others):
        return extra
    return {
        parameter.name: extra[parameter.name] for parameter in others if parameter.name in extra
    }

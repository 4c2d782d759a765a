"""A line search as an Optax transformation."""

import functools
import inspect
import pkgutil
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxwolfe.api import arguments, by_hand
from jaxwolfe.api.arguments import Bounds, Request
from jaxwolfe.api.state import LineSearchInfo, LineSearchState
from jaxwolfe.backend import collectives, mesh_axes
from jaxwolfe.backend.branches import seldom
from jaxwolfe.common import Flag, Leaves, PyTree, Scalar, select
from jaxwolfe.inputs import conversion, trees
from jaxwolfe.inputs.trees import Skeleton
from jaxwolfe.linalg import vectors
from jaxwolfe.loops.search import run_search
from jaxwolfe.loops.training import TrainingSearch
from jaxwolfe.objective.calls import Call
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


def remade(factory: str, options: dict[str, Any]) -> Any:
    """The result of a public factory. Every optimizer pickles as this call, so it never moves."""
    return _factory(factory)(**options)


def _factory(name: str) -> Callable[..., Any]:
    return pkgutil.resolve_name(f"jaxwolfe:{name}")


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
        method = self._method
        names = inspect.signature(_factory(method.name)).parameters
        options = {name: getattr(method, name) for name in names}
        if method.first_trial_rule is not None:
            options["initial_step"] = method.first_trial_rule
        return remade, (method.name, options)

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
    **keywords: Any,
) -> tuple[PyTree, LineSearchState]:
    request, skeleton = read_request(method, bounds, updates, params, keywords)
    check_format(method, state)
    scaled, state = scale_by_search(request, state)
    return restore_updates(scaled, updates, skeleton, request), state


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
    keywords: dict[str, Any],
    takes_gradient: bool = False,
    order: int = 1,
) -> tuple[Request, Skeleton]:
    """Check the arguments of `update`, and trace its objective for derivatives up to `order`.

    `takes_gradient` says that `updates` are a gradient, not a direction.
    """
    extra = dict(keywords)
    value, grad, value_fn = (extra.pop(name, None) for name in ("value", "grad", "value_fn"))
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
    call = Call(value_fn, (), _keywords_of(value_fn, extra), None, "value_fn", order)
    try:
        request, _ = arguments.trace_request(
            call, leaves, skeleton, along, method, value, grad, bounds
        )
    except (TypeError, ValueError, AttributeError) as error:
        if masked:
            error.add_note(
                "Inside optax.masked or optax.partition, value_fn gets MaskedNode in place of the "
                "other parameters. Put the line search after the mask: "
                "optax.chain(optax.partition(...), jaxwolfe.strong_wolfe())."
            )
        raise
    if takes_gradient or grad is not None:
        own_axes = mesh_axes.varying_axes((leaves, along if takes_gradient else None, grad))
        _check_is_averaged(request.objective, own_axes)
    return request, skeleton


def _check_is_averaged(objective: Objective, gradient_axes: mesh_axes.Axes) -> None:
    """Raise if all devices share a gradient, but each has a loss on its own data."""
    if axes := (objective.axes & mesh_axes.varying_axes(objective.data)) - gradient_axes:
        names = ", ".join(sorted(map(repr, axes)))
        raise ValueError(
            f"The gradient is the same on all devices of the mesh axis {names}, but value_fn is "
            f"not. For data-parallel training, return jax.lax.pmean(loss, {names}) from value_fn. "
            "For a separate problem on each device, give each its own params."
        )


def _unless_foreign(request: Request, is_first: Flag) -> Leaves:
    """The direction, or NaN if at a first step the given gradient is not that of the loss.

    Under `pmap`, that is the only sign of a gradient that is averaged while the loss is not.
    """
    fixed = jax.lax.stop_gradient(request)
    inside = fixed.params if fixed.box is None else fixed.box.clip(fixed.params)
    is_first &= vectors.distance(inside, fixed.params) == 0

    def differs() -> Flag:
        own = fixed.objective.evaluate(inside).grad
        most = 4 * vectors.epsilon([own, fixed.objective.value_type]) ** 0.5 * vectors.norm(own)
        return vectors.norm(vectors.subtract(own, fixed.grad)) > most

    is_foreign = seldom(fixed.objective.on_any_device(is_first), differs, jnp.zeros((), bool))
    return [jnp.where(is_foreign & is_first, jnp.nan, leaf) for leaf in request.direction]


@differentiable()
def scale_by_search(request: Request, state: LineSearchState) -> tuple[Leaves, LineSearchState]:
    """Search along `request.direction`. Returns them times the step, and the new state."""
    method, dtype = request.method, request.method.c1.dtype
    history = jax.tree.map(lambda leaf: leaf.astype(dtype), state.history)
    if request.grad is not None and collectives.users_unchecked_axes():
        request = request._replace(direction=_unless_foreign(request, jnp.isinf(state.value)))
    stored_slope, doubts_grad = None, None
    stored_grad, structure = jax.tree.flatten(state.grad)
    if stored_grad and method.store_grad:
        stored_slope = vectors.dot(vectors.conj(stored_grad), request.direction).astype(dtype)
        if request.grad is not None:
            slope = vectors.dot(request.grad, request.direction).astype(dtype)
            doubts_grad = ~(jnp.abs(stored_slope - slope) <= SAME_SLOPE * jnp.abs(slope))
    problem = TrainingSearch(
        **request._asdict(),
        history={key: history[key] for key in history if key not in Note._fields},
        doubts_grad=doubts_grad,
        is_contradicted=jnp.isfinite(state.value) & (False if doubts_grad is None else doubts_grad),
        note=first_trial.record_in(_blank_note(dtype) | history, Note),
        stored_value=state.value.astype(dtype),
        stored_slope=stored_slope,
    )
    point, outcome = run_search(problem, None)
    origin, taken, step = outcome.origin, outcome.taken, outcome.step
    updates = select(step != 0, request.direction, vectors.zeros_like(request.direction))
    scaled = vectors.cast_like(vectors.scale(step, updates), updates)
    if request.box is not None:
        scaled = request.box.update_to(request.params, point.params)

    # After a bad start, store nothing that the next step could reuse.
    sound = jnp.isfinite(origin.value) & jnp.isfinite(origin.slope)
    grad = select(sound, vectors.conj(point.grad), vectors.zeros_like(point.grad))
    grad = jax.tree.unflatten(structure, grad) if stored_grad and method.store_grad else None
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

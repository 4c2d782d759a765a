"""An Optax optimizer for minibatches: Adam's direction, a searched length, momentum and decay."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from jaxwolfe.api import transformation
from jaxwolfe.api.arguments import Request
from jaxwolfe.api.linesearches import method_of, stochastic_armijo
from jaxwolfe.api.state import LineSearchState
from jaxwolfe.api.transformation import Bound, remade
from jaxwolfe.backend import mesh_axes
from jaxwolfe.backend.branches import seldom
from jaxwolfe.common import Flag, Leaves, Option, PyTree, Scalar, select
from jaxwolfe.directions import momentum
from jaxwolfe.directions.momentum import Gauges
from jaxwolfe.inputs import conversion
from jaxwolfe.linalg import vectors
from jaxwolfe.searches.options import (
    Requirement,
    as_scalar,
    at_least,
    check_concrete,
    check_rounded,
)
from jaxwolfe.searches.status import Status, code
from jaxwolfe.tracing.reuse import differentiable

_EPSILON = 1e-8
_METHOD = method_of(stochastic_armijo())
_REQUIREMENTS = (
    at_least("num_steps", 1),
    Requirement(("b1",), "0 <= b1 < 1", lambda b1: (b1 >= 0) & (b1 < 1)),
    Requirement(("b2",), "0 <= b2 < 1", lambda b2: (b2 >= 0) & (b2 < 1)),
)


class ArmijoAdamState(NamedTuple):
    """The Optax state of `armijo_adam`. Its vectors are lists, in the order of params' leaves."""

    count: jax.Array  # type: ignore[assignment]  # Optax's name, which hides tuple.count.
    """The steps taken. A skipped batch is none."""
    nu: Leaves
    """Adam's mean square of the gradients."""
    grad_scale: Scalar
    """The largest component of any gradient so far. `nu` is in this unit, so that the squares stay
    in range and Adam's epsilon is free of the loss's scale."""
    velocity: Leaves
    """The last update, before its decay."""
    last_step: Leaves
    """The last searched step."""
    last_curvature: Scalar
    gauges: Gauges
    search: LineSearchState


def armijo_adam(
    num_steps: Option = None, *, b1: Option = 0.9, b2: Option = 0.999
) -> optax.GradientTransformationExtraArgs:
    """A whole Optax optimizer for minibatches, with no learning rate.

    It takes Adam's direction, finds its length on each batch by `stochastic_armijo`, and averages
    those steps with momentum. The scale of the loss does not matter. Its `update` takes what a
    search's does. Because of the momentum, the loss of a batch can rise in a step. A batch with a
    NaN or infinite loss or gradient is skipped, with the status `NON_FINITE`.

    Args:
        num_steps: The length of the run. The steps fall linearly to 0 over that many. Later ones
            are 0, with the status `MAX_ITERS`. Without this decay, noise keeps the loss higher.
        b1: The decay rate of the momentum.
        b2: The decay rate of the mean square of the gradients, as in Adam.

    Examples:
        >>> loss = lambda w, batch: jnp.mean((batch - w) ** 2)
        >>> opt, w, batch = jaxwolfe.armijo_adam(200), jnp.array(0.0), jnp.array([1.0, 3.0])
        >>> state = opt.init(w)
        >>> for _ in range(200):
        ...     value, grad = jax.value_and_grad(loss)(w, batch)
        ...     updates, state = opt.update(
        ...         grad, state, w, value=value, grad=grad, value_fn=loss, batch=batch
        ...     )
        ...     w = optax.apply_updates(w, updates)
        >>> print(f"{w:.1f}")
        2.0
    """
    given = {"num_steps": num_steps, "b1": b1, "b2": b2}
    for name in "b1", "b2":
        if given[name] is None:
            raise TypeError(f"{name} must be a number, got None.")
    check_concrete(_REQUIREMENTS, given)
    given["num_steps"] = math.inf if num_steps is None else num_steps
    options = {name: conversion.copied(name, option) for name, option in given.items()}
    return _ArmijoAdam(Bound(_init), Bound(_update, options))


class _ArmijoAdam(optax.GradientTransformationExtraArgs):
    def __reduce__(self) -> tuple[Any, ...]:
        return remade, ("armijo_adam", *self.update.args)


def _init(params: PyTree) -> ArmijoAdamState:
    leaves = vectors.widen(transformation.split_masked(params)[0])
    dtype = vectors.scalar_dtype(leaves)
    state = ArmijoAdamState(
        count=jnp.zeros((), jnp.int32),
        nu=[jnp.zeros_like(leaf.real) for leaf in leaves],
        grad_scale=jnp.zeros((), dtype),
        velocity=vectors.zeros_like(leaves),
        last_step=vectors.zeros_like(leaves),
        last_curvature=jnp.zeros((), dtype),
        gauges=Gauges.blank(dtype),
        search=transformation.init_state(_METHOD, params, with_note=False),
    )
    return mesh_axes.vary(state, mesh_axes.varying_axes(leaves))


def _update(
    options: dict[str, Option],
    /,
    updates: PyTree,
    state: ArmijoAdamState,
    params: PyTree = None,
    **keywords: Any,
) -> tuple[PyTree, ArmijoAdamState]:
    request, skeleton = transformation.read_request(
        _METHOD, (None, None), updates, params, keywords, takes_gradient=True
    )
    dtype = state.grad_scale.dtype
    scalars = {name: as_scalar(name, option, dtype) for name, option in options.items()}
    check_rounded(_REQUIREMENTS, options, dtype)
    step, state = _step(request, scalars, state)
    return transformation.restore_updates(step, updates, skeleton, request), state


@differentiable()
def _step(
    request: Request, options: dict[str, Scalar], state: ArmijoAdamState
) -> tuple[Leaves, ArmijoAdamState]:
    request, dtype = _with_value_and_grad(request), state.grad_scale.dtype
    b1, count = options["b1"], state.count.astype(dtype)
    assert request.value is not None
    value = request.value.astype(dtype)

    def curvature(step: Leaves, end_value: Scalar) -> Scalar:
        return end_value.astype(dtype) - value - vectors.dot(request.grad, step).astype(dtype)

    direction, nu, grad_scale = _adam_direction(request.direction, state, options["b2"])
    step, search = transformation.scale_by_search(
        request._replace(direction=direction), state.search
    )
    in_range = jnp.all(jnp.stack([needed.is_met(options) for needed in _REQUIREMENTS]))
    is_sound = in_range & jnp.isfinite(search.value) & jnp.isfinite(grad_scale)

    # One evaluation has two uses. After a NaN, it tells whether the last update is to blame.
    is_due = is_sound & (state.count % momentum.PERIOD == 1)
    way_back = vectors.scale(-_decay(count - 1, options), state.velocity)
    probed = _value_after(select(is_sound, state.last_step, way_back), request, is_due | ~is_sound)
    other = curvature(state.last_step, probed)
    gauges = state.gauges.with_curvatures(state.last_curvature, other, is_due & jnp.isfinite(other))
    gauges = jax.lax.stop_gradient(gauges.with_value(value, count))

    share = (1 - b1) * gauges.multiplier(b1, count)
    velocity = vectors.add_scaled(vectors.scale(b1, state.velocity), share, step)
    own = curvature(step, search.value)
    status = jnp.where(count >= options["num_steps"], code(Status.MAX_ITERS), search.info.status)
    search = search._replace(info=search.info._replace(status=status))
    onward = ArmijoAdamState(
        count=optax.safe_increment(state.count),
        nu=nu,
        grad_scale=grad_scale,
        velocity=velocity,
        last_step=step,
        last_curvature=own,
        gauges=gauges,
        search=search,
    )
    forward = vectors.scale(_decay(count, options), velocity)

    # A skipped batch changes only the status. A step back also costs the momentum.
    has_strayed, zeros = ~jnp.isfinite(value) & jnp.isfinite(probed), vectors.zeros_like(velocity)
    back, kept = select(has_strayed, (way_back, zeros), (zeros, state.velocity))
    status = jnp.where(in_range, code(Status.NON_FINITE), code(Status.STALLED))
    news = search._replace(info=search.info._replace(status=status), history=state.search.history)
    skipped = back, state._replace(velocity=kept, search=news)
    return jax.tree.map(lambda a, b: jnp.where(is_sound, a, b), (forward, onward), skipped)


def _with_value_and_grad(request: Request) -> Request:
    if request.value is not None and request.grad is not None:
        return request
    point = request.objective.evaluate(request.params, with_grad=request.grad is None)
    return request._replace(
        value=point.value if request.value is None else request.value,
        grad=point.grad if request.grad is None else request.grad,
    )


def _adam_direction(
    grad: Leaves, state: ArmijoAdamState, b2: Scalar
) -> tuple[Leaves, Leaves, Scalar]:
    """Adam's direction without momentum, which is always downhill; and `nu` and `grad_scale`."""
    scale = jnp.maximum(state.grad_scale, vectors.largest(grad).astype(b2.dtype))
    scale = jax.lax.stop_gradient(scale)
    unit = vectors.reciprocal(scale)

    def of_leaf(downhill: jax.Array, nu: jax.Array) -> tuple[jax.Array, jax.Array]:
        decay, count = b2.astype(nu.dtype), state.count.astype(nu.dtype) + 1
        nu = optax.tree.update_moment(abs(downhill).astype(nu.dtype), nu, decay, 2)
        root = jnp.sqrt(optax.tree.bias_correction(nu, decay, count) + _EPSILON**2)
        return downhill / root.astype(downhill.dtype), nu

    rescaled = vectors.scale(jnp.square(state.grad_scale * unit), state.nu)
    direction, nu = zip(*map(of_leaf, vectors.scale(-unit, grad), rescaled), strict=True)
    return list(direction), list(nu), scale


def _value_after(step: Leaves, request: Request, is_needed: Flag) -> Scalar:
    """The loss after `step`. It is NaN, and not evaluated, unless on some device it `is_needed`."""
    objective, params = jax.lax.stop_gradient((request.objective, request.params))

    def evaluate() -> Scalar:
        moved = vectors.move(params, jnp.ones(()), jax.lax.stop_gradient(step))
        return objective.evaluate(moved, with_grad=False).value

    is_needed = objective.on_any_device(is_needed)
    return seldom(is_needed, evaluate, objective.placeholder(params, False).value + jnp.nan)


def _decay(count: Scalar, options: dict[str, Scalar]) -> Scalar:
    return jnp.maximum(1 - count / options["num_steps"], 0)

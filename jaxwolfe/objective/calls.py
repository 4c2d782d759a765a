"""From the user's function, arguments and pytree to an `Objective`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxwolfe.backend import collectives, mesh_axes
from jaxwolfe.common import Leaves, PyTree, Scalar, check_function
from jaxwolfe.inputs import conversion, trees
from jaxwolfe.inputs.trees import Skeleton
from jaxwolfe.objective.objective import Objective
from jaxwolfe.tracing.program import stage


class Call(NamedTuple):
    """A user's function and its arguments besides the parameters."""

    fun: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    has_aux: bool | None
    """`None` allows an aux output and drops it."""
    name: str = "fun"
    order: int = 1
    """The highest derivative that the loop will take."""


def trace_objective(
    call: Call, params: Leaves, skeleton: Skeleton, others: PyTree = ()
) -> tuple[Objective, Leaves, Skeleton]:
    """Trace `call`. Returns the objective, the params to use with it, and the skeleton of aux.

    Inside `shard_map`, the params come back varying wherever the value or `others` do.
    Otherwise JAX would sum the gradients of the separate problems. Along any other named axis, a
    data-parallel loss gets the value and the gradient of its mean.
    """
    check_function(call.name, call.fun)
    args, kwargs = conversion.readable((call.args, call.kwargs))
    call = call._replace(args=args, kwargs=kwargs)
    params = mesh_axes.vary(params, mesh_axes.varying_axes((params, others)))
    objective, aux = _trace(call, params, skeleton)
    if objective.axes - mesh_axes.varying_axes(params):
        params = mesh_axes.vary(params, objective.axes)
        objective, aux = _trace(call, params, skeleton)
    if data_axes := objective.data_parallel_axes(params):
        objective = _averaged(objective, params, data_axes)
    if split_axes := mesh_axes.varying_axes(params) - objective.axes:
        raise ValueError(
            f"params or their direction differ along the mesh axes {set(split_axes)}, but the "
            f"value of {call.name} does not. Inside shard_map each device needs a whole problem; "
            "to split one model over devices, use jax.jit with sharded params."
        )
    return objective.tagged(params, call.order), params, aux


def _averaged(objective: Objective, params: Leaves, axes: mesh_axes.Axes) -> Objective:
    """The mean over `axes`. It is NaN unless they share their parameters, as a mean assumes."""

    def mean(params: Leaves) -> tuple[Leaves, None]:
        value, aux = objective(collectives.replicated(params, axes))
        is_shared = collectives.are_shared(params, axes)
        return [jnp.where(is_shared, collectives.mean(value, axes), jnp.nan), *aux], None

    program, data, _ = stage(mean, params)
    return Objective(data=data, program=program)


def _trace(call: Call, params: Leaves, skeleton: Skeleton) -> tuple[Objective, Skeleton]:
    def flat(params: Leaves) -> tuple[Leaves, Skeleton]:
        output = call.fun(skeleton.fill(params), *call.args, **call.kwargs)
        value, aux = _check_output(output, call.has_aux, call.name)
        arrays, aux_skeleton = trees.split(aux, trees.is_array)
        return [value, *map(_strong, arrays)], aux_skeleton

    try:
        program, data, aux = stage(flat, params)
    except jax.errors.TracerBoolConversionError as error:
        error.add_note(
            f"{call.name} runs in a compiled loop, so Python cannot branch on params or on any "
            "result of JAX. Use jnp.where or jax.lax.cond, or test the data with NumPy."
        )
        raise
    except jax.errors.TracerArrayConversionError as error:
        error.add_note(
            f"{call.name} gets its data as you gave them, and NumPy and pandas cannot compute with "
            "params. Write series.to_numpy() for a Series, and jnp.asarray(table)[index]."
        )
        raise
    return Objective(data=data, program=program), aux


def _strong(array: Any) -> jax.Array:
    array = jnp.asarray(array)
    return array.astype(array.dtype) if jax.typeof(array).weak_type else array


def check_pair(output: Any, has_aux: bool | None, name: str, first: str) -> bool:
    """Whether `output` is a pair, as it must be with `has_aux`. `first` names its first half."""
    is_pair = isinstance(output, tuple | list) and len(output) == 2
    if has_aux and not is_pair:
        raise TypeError(
            f"With has_aux=True, {name} must return ({first}, aux), got {type(output).__name__}."
        )
    return is_pair


def _check_output(output: Any, has_aux: bool | None, name: str) -> tuple[Scalar, PyTree]:
    is_pair = check_pair(output, has_aux, name, "value")
    if is_pair and has_aux is False:
        raise TypeError(f"{name} must return a scalar, got a pair. For aux, pass has_aux=True.")
    value, aux = output if is_pair else (output, None)
    if not (trees.is_array(value) or isinstance(value, float)):
        raise TypeError(f"{name} must return a scalar, got {type(value).__name__}.")
    value = _strong(value)
    if value.shape:
        raise ValueError(
            f"{name} must return a scalar, got shape {value.shape}. "
            "Reduce it, for example with .mean()."
        )
    if not jnp.issubdtype(value.dtype, jnp.floating):
        raise TypeError(f"{name} must return a real floating-point scalar, got {value.dtype}.")
    return value, aux if has_aux else None

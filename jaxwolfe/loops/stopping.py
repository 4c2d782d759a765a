"""The user's own test of whether a solve should end."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxwolfe.backend import mesh_axes
from jaxwolfe.common import Flag, Leaves, PyTree, Scalar, check_function, pytree_class, static
from jaxwolfe.inputs import trees
from jaxwolfe.inputs.trees import Skeleton
from jaxwolfe.linalg import vectors
from jaxwolfe.objective.calls import Call, trace_objective
from jaxwolfe.objective.objective import Objective, Point
from jaxwolfe.objective.packing import unpacked
from jaxwolfe.tracing.program import Program, stage


class StopInfo(NamedTuple):
    """What `stop` gets: the state after a step, as traced arrays."""

    num_iters: jax.Array
    params: PyTree
    value: jax.Array
    last_value: jax.Array
    """The value before the step."""
    grad: PyTree
    aux: PyTree


@pytree_class
class Stop:
    """`stop` as a program. Its leaves are the data that it reads, which a lane must be handed."""

    data: list[Any]
    program: Program = static()
    shapes: tuple[tuple[int, ...], ...] = static()

    def says_yes(self, num_iters: Scalar, point: Point, last_value: Scalar) -> Flag:
        assert point.grad is not None
        params, grad = unpacked(point.params, self.shapes), unpacked(point.grad, self.shapes)
        info = *params, point.value, *grad, *point.aux, last_value, num_iters
        return self.program(*info, *self.data)[0]


def trace_with_stop(
    call: Call,
    stop: Callable[[StopInfo], Any] | None,
    params: Leaves,
    skeleton: Skeleton,
    others: PyTree,
) -> tuple[Objective, Leaves, Skeleton, Stop | None]:
    """The results of `trace_objective`, and `stop` as a program for the points of that solve."""
    objective, params, aux = trace_objective(call, params, skeleton, others)
    if stop is None:
        return objective, params, aux, None
    check_function("stop", stop)
    test = _trace_stop(stop, objective.placeholder(params), skeleton, aux)
    if mesh_axes.varying_axes(test) - objective.axes:  # Then the solve varies there too.
        return trace_with_stop(call, stop, params, skeleton, test)
    return objective, params, aux, test


def _trace_stop(
    stop: Callable[[StopInfo], Any], blank: Point, skeleton: Skeleton, aux: Skeleton
) -> Stop:
    def flat(state: tuple[Point, Scalar, Scalar]) -> tuple[Leaves, None]:
        point, last_value, num_iters = state
        info = StopInfo(
            num_iters=num_iters,
            params=skeleton.fill(point.params),
            value=point.value,
            last_value=last_value,
            grad=skeleton.fill_only(vectors.conj(point.grad)),
            aux=aux.fill(point.aux),
        )
        return [_checked(stop(info))], None

    state = blank, blank.value, jnp.zeros((), jnp.int32)
    try:
        program, data, _ = stage(flat, state)
    except jax.errors.ConcretizationTypeError as error:
        error.add_note(
            "stop is traced, not called. Combine its tests with & and |, not and and or."
        )
        raise
    return Stop(data=data, program=program, shapes=tuple(leaf.shape for leaf in blank.params))


def _checked(answer: Any) -> Flag:
    is_flag = isinstance(answer, bool) or (trees.is_array(answer) and answer.dtype == bool)
    if not is_flag or jnp.ndim(answer):
        found = jax.typeof(answer).str_short() if trees.is_array(answer) else type(answer).__name__
        raise TypeError(f"stop must return one boolean, such as info.value < 1e-9, got {found}.")
    return jnp.asarray(answer)

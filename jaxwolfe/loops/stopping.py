"""The user's own test of whether a solve should end."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxwolfe.common import Flag, PyTree, Scalar, check_function, pytree_class, static
from jaxwolfe.linalg import vectors
from jaxwolfe.objective import trees
from jaxwolfe.objective.layout import unpacked
from jaxwolfe.objective.objective import Objective, Point
from jaxwolfe.objective.program import Program, stage
from jaxwolfe.objective.trees import Leaves, Skeleton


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


def trace_stop(
    stop: Callable[[StopInfo], Any] | None,
    objective: Objective,
    params: Leaves,
    skeleton: Skeleton,
    aux: Skeleton,
) -> Stop | None:
    if stop is None:
        return None
    check_function("stop", stop)
    fixed, settings = trees.split(list(skeleton.rest), trees.is_array)
    shell = dataclasses.replace(skeleton, rest=())

    def flat(state: tuple[Point, Scalar, Scalar], fixed: Leaves) -> tuple[Leaves, None]:
        point, last_value, num_iters = state
        found = shell.fill(point.params, settings.fill(fixed)), point.value, last_value
        grad = skeleton.fill_only(vectors.conj(point.grad))
        return [_checked(stop(StopInfo(num_iters, *found, grad, aux.fill(point.aux))))], None

    blank = objective.placeholder(params)
    try:
        program, data, _ = stage(flat, (blank, blank.value, jnp.zeros((), jnp.int32)), fixed)
    except jax.errors.ConcretizationTypeError as error:
        error.add_note(
            "stop is traced, not called. Combine its tests with & and |, not and and or."
        )
        raise
    return Stop(data=data, program=program, shapes=tuple(leaf.shape for leaf in params))


def _checked(answer: Any) -> Flag:
    is_flag = isinstance(answer, bool) or (trees.is_array(answer) and answer.dtype == bool)
    if not is_flag or jnp.ndim(answer):
        found = jax.typeof(answer).str_short() if trees.is_array(answer) else type(answer).__name__
        raise TypeError(f"stop must return one boolean, such as info.value < 1e-9, got {found}.")
    return jnp.asarray(answer)

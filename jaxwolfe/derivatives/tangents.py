"""The derivative of a point that a loop has evaluated, and helpers for symbolic zeros."""

from collections.abc import Callable
from typing import Any

import jax
from jax.custom_derivatives import SymbolicZero

from jaxwolfe.common import Leaves, PyTree
from jaxwolfe.inputs import trees
from jaxwolfe.objective.objective import Objective, Point


def perturbed_part(
    function: Callable[..., PyTree], primals: tuple[Any, ...], tangents: tuple[Any, ...]
) -> tuple[Callable[[list[Any]], PyTree], list[Any], list[Any]]:
    """`function` of only those leaves that have a tangent, with the leaves and their tangents.

    Differentiating by the others, such as a data set, would waste work and could give 0·∞.
    """
    changes = jax.tree.leaves(tangents)
    flags = [not isinstance(t, SymbolicZero) and t.dtype != jax.dtypes.float0 for t in changes]
    inputs, skeleton = trees.split(primals, flags)
    changes = [change for change, flag in zip(changes, flags, strict=True) if flag]
    return lambda inputs: function(*skeleton.fill(inputs)), inputs, changes


def tangent(
    function: Callable[..., PyTree], primals: tuple[Any, ...], tangents: tuple[Any, ...]
) -> PyTree:
    """The change of `function` for `tangents`, some of which may be symbolic zeros."""
    partial, inputs, changes = perturbed_part(function, primals, tangents)
    return jax.jvp(partial, (inputs,), (changes,))[1]


@jax.custom_jvp
def as_evaluated(objective: Objective, point: Point) -> Point:
    """`point`, with the derivative of `objective.evaluate(point.params)`."""
    return point


def _as_evaluated_jvp(primals: Any, tangents: Any) -> tuple[Point, Point]:
    objective, point = primals

    def evaluate(objective: Objective, params: Leaves) -> Point:
        return objective.evaluate(params, with_grad=point.grad is not None)

    change = tangent(evaluate, (objective, point.params), (tangents[0], tangents[1].params))
    return as_evaluated(objective, point), change


as_evaluated.defjvp(_as_evaluated_jvp, symbolic_zeros=True)

"""Keeps the points that a fit drops out of its derivatives.

A dropped residual is set to 0, but reverse mode multiplies that 0 by the model's slope there, which
may be infinite or NaN. So the data of a dropped point are replaced by those of a point that counts.
That is harmless only if they reach no other point, as they do in a convolution. The jaxpr tells.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp

from jaxwolfe.backend import jaxprs, mesh_axes, primitives
from jaxwolfe.backend.jaxprs import Jaxpr, JaxprEqn, Var

MIXED = -1
"""In place of an axis: an entry of the data reaches several places of the array."""


def without_dropped(jaxpr: Jaxpr, data: list[Any], keep: Any) -> list[Any]:
    """`data`, the last inputs of `jaxpr`, with nothing left that only dropped points read.

    `keep` has the shape of the last output, and is true for the points that count.
    """

    def replaced(variable: Any, leaf: Any) -> Any:
        keeps_its_type = mesh_axes.varying_axes(keep) <= mesh_axes.varying_axes(leaf)
        if not (keeps_its_type and jnp.issubdtype(variable.aval.dtype, jnp.inexact)):
            return leaf
        long = [axis for axis, size in enumerate(variable.aval.shape) if size != 1]
        found = {axis: _follow(jaxpr, variable, axis) for axis in long}
        ends = {axis: end for axis, end in found.items() if end is not None and end != MIXED}
        if not 0 < len(ends) == len({*ends.values()}):
            return leaf
        return mesh_axes.sharded_like(_filled(mesh_axes.gathered(leaf), ends, keep), leaf)

    return list(map(replaced, jaxpr.invars[len(jaxpr.invars) - len(data) :], data))


def _filled(leaf: Any, ends: dict[int, int], keep: Any) -> jax.Array:
    """`ends` gives, for some axes of `leaf`, the axis of `keep` that each of them becomes."""
    front = range(len(ends))
    rows = jnp.moveaxis(leaf, list(ends), front)
    used = jnp.moveaxis(keep, list(ends.values()), front)
    count = math.prod(rows.shape[: len(ends)])
    table, used = rows.reshape(count, -1), used.reshape(count, -1).any(1)
    table = jnp.where(used[:, None], table, table[jnp.argmax(used)][None])
    return jnp.moveaxis(table.reshape(rows.shape), front, list(ends))


def _follow(jaxpr: Jaxpr, variable: Var, axis: int) -> int | None:
    """Where an `axis` of the input `variable` is in the last output. `None` if that ignores it."""

    def transfer(equation: JaxprEqn, axes: list[int | None]) -> int:
        found = {_carried(equation, i, axis) for i, axis in enumerate(axes) if axis is not None}
        return found.pop() if len(found) == 1 else MIXED

    facts = [axis if each is variable else None for each in jaxpr.invars]
    return jaxprs.propagate(jaxpr, facts, transfer)[-1]


def _carried(equation: Any, place: int, axis: int) -> int:
    """The axis of the results that `axis` of an operand becomes, entry for entry."""
    if axis == MIXED:
        return MIXED
    end, size = _moved(equation, place, axis), equation.invars[place].aval.shape[axis]
    is_whole = end != MIXED and all(v.aval.shape[end] == size for v in equation.outvars)
    return end if is_whole else MIXED


def _moved(equation: Any, place: int, axis: int) -> int:
    name, params = equation.primitive.name, equation.params
    before, after = (atom.aval.shape for atom in (equation.invars[place], equation.outvars[0]))

    def after_removing(gone: Any) -> int:
        return MIXED if axis in gone else axis - sum(other < axis for other in gone)

    match name:
        case "slice" | "dynamic_slice" | "split" | "concatenate":
            return axis  # Along the axis itself the size changes, which the caller sees.
        case "broadcast_in_dim":
            return params["broadcast_dimensions"][axis]
        case "transpose":
            return list(params["permutation"]).index(axis)
        case "stack":
            return axis + (params["axis"] <= axis)
        case "unstack":
            return after_removing([params["axis"]])
        case "squeeze":
            return after_removing(params["dimensions"])
        case "reduce_sum" | "reduce_prod" | "reduce_max" | "reduce_min":
            return after_removing(params["axes"])
        case "reshape" if params["dimensions"] is None:
            lead = math.prod(before[:axis])
            fits = [i for i, size in enumerate(after) if size == before[axis]]
            return next((i for i in fits if math.prod(after[:i]) == lead), MIXED)
        case "dot_general":
            summed, batch = (pair[place] for pair in params["dimension_numbers"])
            if axis in batch:
                return list(batch).index(axis)
            free = len(before) - len(summed) - len(batch)
            end = after_removing([*summed, *batch])
            return MIXED if end == MIXED else end + (len(after) - free if place else len(batch))
    return axis if name in primitives.ELEMENTWISE else MIXED

"""Losses that communicate between devices, inside `pmap` or `shard_map`.

A collective waits for every device of its axis. So those devices must evaluate the loss equally
often, or they wait for each other for ever. The named axes of `vmap` need none of this.
"""

import functools
from collections.abc import Sequence
from typing import Any, cast

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Jaxpr, JaxprEqn, Literal, jaxprs_in_params

from jaxwolfe.backend.mesh_axes import Axes, varying_axes
from jaxwolfe.common import Flag, T

Reach = Axes | None
"""The axes over which collectives lie between the parameters and a variable. It is `None` for a
variable that does not depend on the parameters."""


def data_parallel_axes(jaxpr: Jaxpr, num_params: int) -> Axes:
    """The unchecked axes over which the first output combines the first `num_params` inputs."""
    if not (unchecked := _unchecked(_axes_inside(jaxpr))):
        return frozenset()
    num_data = len(jaxpr.invars) - num_params
    reaches: list[Reach] = [*[frozenset()] * num_params, *[None] * num_data]
    return unchecked & (_reaches(jaxpr, reaches)[0] or frozenset())


def lockstep_axes(jaxpr: Jaxpr) -> Axes:
    """The axes of its collectives, but for those over which JAX knows the first output to agree."""
    axes, value_type = _axes_inside(jaxpr), cast(Any, jaxpr.outvars[0].aval)
    return _unchecked(axes) | (axes & value_type.manual_axis_type.varying)


def mean(tree: T, axes: Axes) -> T:
    return lax.pmean(tree, _in_order(axes)) if axes else tree


def on_any_device(flag: Flag, axes: Axes) -> Flag:
    return lax.psum(flag.astype(jnp.int32), _in_order(axes)) > 0 if axes else flag


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def replicated(params: T, axes: Axes) -> T:
    """`params` unchanged, but a gradient by them is averaged over `axes`."""
    return params


@replicated.defjvp
def _replicated_jvp(axes: Axes, primals: tuple[T], tangents: tuple[T]) -> tuple[T, T]:
    return replicated(*primals, axes), mean(*tangents, axes)


def _unchecked(axes: Axes) -> Axes:
    """Those of `axes` that belong to `pmap`, or to a `shard_map` with `check_vma=False`."""
    return frozenset(axis for axis in _in_order(axes) if not varying_axes(lax.axis_index(axis)))


def _in_order(axes: Axes) -> tuple[str, ...]:
    """The device axes among `axes`, in the mesh's order, so that all hosts compile one program."""
    return tuple(axis for axis in jax.sharding.get_abstract_mesh().manual_axes if axis in axes)


def _own_axes(equation: JaxprEqn) -> Axes:
    if not (equation.effects and equation.invars):
        return frozenset()
    names = equation.params.get("axes", equation.params.get("axis_name", ()))
    return frozenset(names if isinstance(names, tuple) else [names])


def _axes_inside(jaxpr: Jaxpr) -> Axes:
    if not jaxpr.effects:
        return frozenset()
    inner = [each for equation in jaxpr.eqns for each in jaxprs_in_params(equation.params)]
    return frozenset().union(*map(_own_axes, jaxpr.eqns), *map(_axes_inside, inner))


def _joined(reaches: Sequence[Reach]) -> Reach:
    found = [reach for reach in reaches if reach is not None]
    return frozenset().union(*found) if found else None


def _reaches(jaxpr: Jaxpr, of_inputs: Sequence[Reach]) -> list[Reach]:
    """The reach of each output of `jaxpr`."""
    known = dict(zip(jaxpr.invars, of_inputs, strict=True))

    def read(atoms: Sequence[Any]) -> list[Reach]:
        return [None if isinstance(atom, Literal) else known.get(atom) for atom in atoms]

    for equation in jaxpr.eqns:
        operands = read(equation.invars)
        if (reach := _joined(operands)) is None:
            continue
        inner = list(jaxprs_in_params(equation.params))
        if equation.primitive.name == "jit":
            results = _reaches(inner[0], operands)
        else:  # In a loop or a branch, any operand may meet any collective.
            reach = reach.union(_own_axes(equation), *map(_axes_inside, inner))
            results = [reach] * len(equation.outvars)
        known.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars)

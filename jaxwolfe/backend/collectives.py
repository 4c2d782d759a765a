"""Losses that communicate between devices, inside `pmap` or `shard_map`.

A collective waits for every device of its axis. So those devices must evaluate the loss equally
often, or they wait for each other for ever. The named axes of `vmap` need none of this.
"""

import functools
from collections.abc import Iterable
from typing import Any, cast

import jax
import jax.numpy as jnp
from jax import lax

from jaxwolfe.backend import jaxprs
from jaxwolfe.backend.jaxprs import Jaxpr, JaxprEqn
from jaxwolfe.backend.mesh_axes import Axes, varying_axes
from jaxwolfe.common import Flag, T


def data_parallel_axes(jaxpr: Jaxpr, num_params: int) -> Axes:
    """The unchecked axes over which the first output combines the first `num_params` inputs."""
    if not (unchecked := _unchecked(_axes_inside(jaxpr))):
        return frozenset()

    def with_own_axes(equation: JaxprEqn, operands: list[Axes | None]) -> Axes:
        """The axes of the collectives between the parameters and the results of `equation`."""
        # In a loop or a branch, any operand may meet any collective.
        return _axes_of(jaxprs.within(equation)).union(*filter(None, operands))

    facts: list[Axes | None] = [frozenset()] * num_params
    facts += [None] * (len(jaxpr.invars) - num_params)
    return unchecked & (jaxprs.propagate(jaxpr, facts, with_own_axes)[0] or frozenset())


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


def _axes_of(equations: Iterable[JaxprEqn]) -> Axes:
    return frozenset().union(*map(_own_axes, equations))


def _axes_inside(jaxpr: Jaxpr) -> Axes:
    return _axes_of(jaxprs.equations(jaxpr) if jaxpr.effects else [])

"""Functions that communicate along a named axis of `pmap`, `shard_map` or `vmap`.

A collective waits for every device of its axis. So those devices must run it equally often, in
lockstep, or they wait for each other for ever.
"""

import functools
import weakref
from collections.abc import Sequence
from typing import Any, cast

import jax
import jax.numpy as jnp
from jax import lax

from jaxwolfe.backend import jaxprs
from jaxwolfe.backend.jaxprs import Jaxpr, JaxprEqn
from jaxwolfe.backend.mesh_axes import Axes, varying_axes
from jaxwolfe.common import Flag, Leaves, T

SWEEP_AXIS = "jaxwolfe_sweep"

_named: weakref.WeakKeyDictionary[Jaxpr, Axes] = weakref.WeakKeyDictionary()


def named_axes(jaxpr: Jaxpr) -> Axes:
    """The axes outside `jaxpr` that its collectives name. Not every collective has an effect."""
    if (axes := _named.get(jaxpr)) is None:
        axes = _named[jaxpr] = frozenset().union(*map(_axes_of, jaxpr.eqns))
    return axes


def data_parallel_axes(jaxpr: Jaxpr, num_params: int) -> Axes:
    """The unchecked axes over which the first output combines the first `num_params` inputs."""
    if not (unchecked := _unchecked(named_axes(jaxpr))):
        return frozenset()

    def with_own_axes(equation: JaxprEqn, operands: list[Axes | None]) -> Axes:
        """The axes of the collectives between the parameters and the results of `equation`."""
        if any(inner.params.get("axis_index_groups") for inner in jaxprs.within(equation)):
            raise ValueError(
                "The loss combines params over axis_index_groups, which is not supported. Give "
                "the groups an axis of their own, by a nested pmap or a mesh with two axes."
            )
        # In a loop or a branch, any operand may meet any collective.
        return _axes_of(equation).union(*filter(None, operands))

    facts: list[Axes | None] = [frozenset()] * num_params
    facts += [None] * (len(jaxpr.invars) - num_params)
    return unchecked & (jaxprs.propagate(jaxpr, facts, with_own_axes)[0] or frozenset())


def lockstep_axes(loss: Jaxpr, others: Sequence[Jaxpr] = ()) -> Axes:
    """The axes that any of these name, but for those over which JAX knows the `loss` to agree."""
    axes = named_axes(loss).union(*map(named_axes, others))
    return _unchecked(axes) | (axes & cast(Any, loss.outvars[0].aval).manual_axis_type.varying)


def users_unchecked_axes() -> Axes:
    """The device axes along which the user could have averaged without JAX's knowing."""
    return _unchecked(frozenset(jax.sharding.get_abstract_mesh().manual_axes) - {SWEEP_AXIS})


def mean(tree: T, axes: Axes) -> T:
    return lax.pmean(tree, _in_order(axes)) if axes else tree


def on_any_device(flag: Flag, axes: Axes) -> Flag:
    return lax.psum(flag.astype(jnp.int32), _in_order(axes)) > 0 if axes else flag


def are_shared(params: Leaves, axes: Axes) -> Flag:
    """Whether all devices have the same `params`, as far as one projection of them shows."""
    parts = [part(x).astype(float).ravel() for x in params for part in (jnp.real, jnp.imag)]
    whole = lax.stop_gradient(jnp.concatenate(parts))
    own = jnp.sum(whole * jnp.cos(jnp.arange(whole.size, dtype=whole.dtype)))
    return ~on_any_device(abs(own - mean(own, axes)) > 1e-4 * jnp.linalg.norm(whole), axes)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def replicated(params: T, axes: Axes) -> T:
    """`params` unchanged, but a gradient by them is averaged over `axes`."""
    return params


@replicated.defjvp
def _replicated_jvp(axes: Axes, primals: tuple[T], tangents: tuple[T]) -> tuple[T, T]:
    return replicated(*primals, axes), mean(*tangents, axes)


def _unchecked(axes: Axes) -> Axes:
    """All of `axes` but those of a `shard_map` that checks what varies."""
    return frozenset(axis for axis in _in_order(axes) if not varying_axes(lax.axis_index(axis)))


def _in_order(axes: Axes) -> tuple[Any, ...]:
    """Sorted, so that all hosts compile one program."""
    return tuple(sorted(axes, key=str))


def _axes_of(equation: JaxprEqn) -> Axes:
    name, params = equation.primitive.name, equation.params
    if bodies := jaxprs.bodies(equation):
        bound = params["mesh"].axis_names if name == "shard_map" else ()
        return frozenset().union(*map(named_axes, bodies)).difference(bound)
    if name in ("axis_index", "pvary"):  # These send nothing.
        return frozenset()
    axes = jax.tree.leaves(params.get("axis_name", params.get("axes")))
    return frozenset(axis for axis in axes if not hasattr(axis, "__index__"))

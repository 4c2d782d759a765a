"""Two ways to choose between values: a lone problem can skip work, and a lane cannot."""

from collections.abc import Callable

import jax
from jax import lax

from jaxwolfe.common import Flag, T, select
from jaxwolfe.engine import mesh_axes
from jaxwolfe.engine.mesh_axes import Axes


def choose(flag: Flag, compute: Callable[[], T], otherwise: T, alone: bool) -> T:
    """`compute() if flag else otherwise`."""
    return either(flag, compute, lambda: otherwise, alone, mesh_axes.varying_axes(otherwise))


def either(
    flag: Flag, yes: Callable[[], T], no: Callable[[], T], alone: bool, axes: Axes = frozenset()
) -> T:
    """`yes() if flag else no()`. Inside `shard_map`, it varies over `axes` and those of `flag`."""
    if not alone:
        # Without the barrier, XLA repeats the work in the kernel of every array that depends on it.
        return jax.tree.map(lax.optimization_barrier, select(flag, yes(), no()))
    axes |= mesh_axes.varying_axes(flag)
    return lax.cond(flag, lambda: mesh_axes.vary(yes(), axes), lambda: mesh_axes.vary(no(), axes))

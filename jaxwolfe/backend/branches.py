"""Ways to choose between values: an unbatched problem can skip work, and a lane cannot."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from jaxwolfe.backend import mesh_axes, platforms
from jaxwolfe.backend.mesh_axes import Axes
from jaxwolfe.common import Flag, T


def choose(flag: Flag, compute: Callable[[], T], otherwise: T, unbatched: bool) -> T:
    """`compute() if flag else otherwise`."""
    return either(flag, compute, lambda: otherwise, unbatched, mesh_axes.varying_axes(otherwise))


def if_needed(flag: Flag, compute: Callable[[], T], unused: T, unbatched: bool) -> T:
    """`compute()`, where `unused` does as well unless `flag`. So a lane need not choose."""
    return choose(flag, compute, unused, unbatched) if unbatched else compute()


def either(
    flag: Flag, yes: Callable[[], T], no: Callable[[], T], unbatched: bool, axes: Axes = frozenset()
) -> T:
    """`yes() if flag else no()`. Inside `shard_map`, it varies over `axes` and those of `flag`."""
    if not unbatched:
        # Without the barrier, XLA repeats the work in the kernel of every array that depends on it.
        return jax.tree.map(
            lambda a, b: a if a is b else platforms.barrier_on_cpu(lax.select(flag, a, b)),
            yes(),
            no(),
        )
    axes |= mesh_axes.varying_axes(flag)
    return lax.cond(flag, lambda: mesh_axes.vary(yes(), axes), lambda: mesh_axes.vary(no(), axes))


def computed_once(tree: T, unbatched: bool) -> T:
    """`tree`, which in lanes XLA would otherwise work out again in each kernel that needs it.

    Those kernels would read a loop's old state, and an accelerator would have to copy that first.
    """
    return tree if unbatched else jax.tree.map(lax.optimization_barrier, tree)


def seldom(flag: Flag, compute: Callable[[], T], otherwise: T) -> T:
    """`compute() if flag else otherwise`, where even a batch skips the work if no lane needs it."""

    def chosen() -> T:
        return jax.tree.map(lambda a, b: jnp.where(flag, a, b), compute(), otherwise)

    return choose(_in_any_lane(flag), chosen, otherwise, unbatched=True)


@jax.jit
def _in_any_lane(flag: Flag) -> Flag:
    """Jitted, since each trace of a `custom_vmap` is new, and so would be every program with it."""
    same = jax.custom_batching.custom_vmap(lambda flag: flag)
    same.def_vmap(lambda _size, _batched, flags: (_in_any_lane(jnp.any(flags)), False))
    return same(flag)

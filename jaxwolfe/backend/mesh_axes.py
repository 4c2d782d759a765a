"""What `shard_map` and explicit sharding record in the type of an array."""

from collections.abc import Callable, Hashable

import jax
from jax import lax
from jax.sharding import AbstractMesh

from jaxwolfe.common import Flag, PyTree, T

Axes = frozenset[Hashable]


def varying_axes(tree: PyTree) -> Axes:
    """The mesh axes over which any leaf varies. Empty outside `shard_map`."""
    types = (jax.typeof(leaf) for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array))
    return frozenset().union(*(kind.manual_axis_type.varying for kind in types))


def vary(tree: T, axes: Axes) -> T:
    """Mark every leaf as varying over `axes`."""

    def mark(leaf: jax.Array) -> jax.Array:
        missing = axes - varying_axes(leaf)
        return lax.pcast(leaf, tuple(missing), to="varying") if missing else leaf

    return jax.tree.map(mark, tree) if axes else tree


def while_loop(going: Callable[[T], Flag], body: Callable[[T], T], init: T, axes: Axes) -> T:
    """`lax.while_loop` with a carry that varies over `axes`, as `shard_map`'s checks require."""
    return lax.while_loop(going, lambda carry: vary(body(carry), axes), vary(init, axes))


def explicit_mesh(tree: PyTree) -> AbstractMesh | None:
    """The mesh over which some leaf is split according to its type, if there is one."""
    for leaf in jax.tree.leaves(tree):
        sharding = jax.typeof(leaf).sharding
        if any(axis is not None for axis in sharding.spec):
            return sharding.mesh
    return None

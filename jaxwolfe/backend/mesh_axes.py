"""What `shard_map` and explicit sharding record in the type of an array."""

from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import jax
from jax import lax
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec

from jaxwolfe.common import Flag, PyTree, T, is_traced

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


def gathered(tree: T) -> T:
    """`tree` with each leaf that is split by its type whole on every device."""

    def whole(leaf: jax.Array) -> jax.Array:
        if explicit_mesh(leaf) is None:
            return leaf
        sharding: Any = (jax.typeof(leaf) if is_traced(leaf) else leaf).sharding
        return jax.sharding.reshard(leaf, NamedSharding(sharding.mesh, PartitionSpec()))

    return jax.tree.map(whole, tree)


def sharded_like(array: jax.Array, like: jax.Array) -> jax.Array:
    """The way back from `gathered(like)`, inside a trace."""
    is_whole = explicit_mesh(like) is None
    return array if is_whole else jax.sharding.reshard(array, jax.typeof(like).sharding)


def on_mesh_of(tree: PyTree) -> AbstractContextManager[None]:
    """Trace as if the mesh over which `tree` is split had been set, so that new arrays join it."""
    mesh = explicit_mesh(tree)
    return nullcontext() if mesh is None else jax.sharding.use_abstract_mesh(mesh)

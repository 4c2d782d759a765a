"""The problems of one or more nested `vmap`s, numbered in a single queue."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import NamedSharding, PartitionSpec

from jaxwolfe.backend import mesh_axes
from jaxwolfe.common import PyTree, pytree_class, static
from jaxwolfe.engine.problem import Problem


@pytree_class
class Batch:
    """The leaves of a `Problem`, each with a leading axis for every `vmap` that maps it.

    Nothing is broadcast: data shared along an axis is stored once.
    """

    leaves: list[jax.Array]
    structure: Any = static()
    shape: tuple[int, ...] = static()
    """The size of each `vmap`, outermost first."""
    mapped: tuple[tuple[bool, ...], ...] = static()
    """For each leaf, which of the `vmap`s map it."""

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def axes(self) -> mesh_axes.Axes:
        """The `shard_map` axes over which the problems vary."""
        return self.structure.unflatten(self.leaves).objective.axes

    def widened(self, size: int, is_mapped: list[bool], leaves: list[jax.Array]) -> "Batch":
        """This batch inside one more `vmap`, which hands over these `leaves`.

        JAX batches a loop's body again whenever more of its carry proves to be mapped. With the
        same leaves mapped each time, the pool is traced once.
        """
        places, is_mapped = self.structure.unflatten(range(len(leaves))), list(is_mapped)
        leaves = list(leaves)
        for place in jax.tree.leaves([getattr(places, name) for name in places.always_mapped]):
            if not is_mapped[place] and mesh_axes.explicit_mesh(leaves) is None:
                leaves[place], is_mapped[place] = lax.broadcast(leaves[place], (size,)), True
        mapped = tuple((new, *old) for new, old in zip(is_mapped, self.mapped, strict=True))
        return dataclasses.replace(self, leaves=leaves, shape=(size, *self.shape), mapped=mapped)

    def take(self, index: jax.Array) -> Problem:
        """The problem at a scalar `index`, or those at a vector of indices."""
        coordinates = []
        for extent in reversed(self.shape[1:]):
            coordinates.append(index % extent)
            index = index // extent
        coordinates = [index, *reversed(coordinates)]

        def pick(leaf: jax.Array, mapped: tuple[bool, ...]) -> jax.Array:
            where = tuple(c for c, is_mapped in zip(coordinates, mapped, strict=True) if is_mapped)
            return jnp.asarray(leaf).at[where].get(mode="clip") if where else leaf

        return self.structure.unflatten(map(pick, self.leaves, self.mapped))

    def over_lanes(self, function: Callable[..., PyTree], lanes: Problem, *args: PyTree) -> PyTree:
        """Map `function(problem, *args)` over the problems that `take` returned."""
        axes = [0 if any(mapped) else None for mapped in self.mapped]

        def flat(leaves: list[jax.Array], *args: PyTree) -> PyTree:
            return function(self.structure.unflatten(leaves), *args)

        return jax.vmap(flat, (axes, *[0] * len(args)))(jax.tree.leaves(lanes), *args)

    def over_all(self, function: Callable[..., PyTree], *args: PyTree) -> PyTree:
        """Map `function(problem, *args)` over every problem with plain `vmap`s."""

        def flat(leaves: list[jax.Array], *args: PyTree) -> PyTree:
            return function(self.structure.unflatten(leaves), *args)

        for level in reversed(range(len(self.shape))):
            axes = [0 if mapped[level] else None for mapped in self.mapped]
            flat = jax.vmap(flat, (axes, *[0] * len(args)))
        return jax.tree.map(self._shard_like_problems, flat(self.leaves, *args))

    def _shard_like_problems(self, result: jax.Array) -> jax.Array:
        """Under explicit sharding, `vmap` leaves a result that is the same for all unsharded."""
        if (mesh := mesh_axes.explicit_mesh(self.leaves)) is None:
            return result
        by_level: dict[int, Any] = {}
        for leaf, mapped in zip(self.leaves, self.mapped, strict=True):
            levels = [level for level, is_mapped in enumerate(mapped) if is_mapped]
            by_level |= dict(zip(levels, jax.typeof(leaf).sharding.spec, strict=False))
        own = jax.typeof(result).sharding.spec[len(self.shape) :]
        spec = PartitionSpec(*(by_level[level] for level in range(len(self.shape))), *own)
        return jax.sharding.reshard(result, NamedSharding(mesh, spec))

"""A program for one problem, mapped over chunks on a ring of devices by `shard_map`."""

import math
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding, PartitionSpec

from jaxwolfe.backend import mesh_axes
from jaxwolfe.backend.collectives import SWEEP_AXIS
from jaxwolfe.common import PyTree, is_traced
from jaxwolfe.engine import shares
from jaxwolfe.tracing.program import Program
from jaxwolfe.tracing.reuse import Whole, differentiable

_DEALT = PartitionSpec(None, SWEEP_AXIS)
"""The sharding of an array of shape (rounds, devices, ...)."""


def ring_of(mesh: Mesh | None) -> Mesh:
    return Mesh(np.ravel(jax.devices() if mesh is None else mesh.devices), (SWEEP_AXIS,))


def inside(ring: Mesh) -> AbstractMesh:
    """The mesh as a program on one of its devices sees it."""
    return ring.abstract_mesh.update(axis_types=(AxisType.Manual,))


def unsplit(tree: PyTree, ring: Mesh) -> PyTree:
    """An array that is split by its type refuses to be indexed, or to enter another mesh."""

    def whole(leaf: Any) -> Any:
        is_split = isinstance(leaf, jax.Array) and mesh_axes.explicit_mesh(leaf) is not None
        return jax.device_put(leaf, _everywhere(ring)) if is_split and not is_traced(leaf) else leaf

    return jax.tree.map(whole, tree)


def run(
    program: Program,
    mapped: list[Any],
    data: list[Any],
    chunks: Iterable[np.ndarray],
    size: int,
    ring: Mesh,
) -> list[jax.Array]:
    """The first `size` results. A chunk is a matrix of indices, with a column for each device."""
    whole, placed, found = Whole(program=program), _place(data, _everywhere(ring)), []
    for chunk in chunks:
        rows, is_real = shares.take(mapped, chunk, size)
        *rows, is_real = _place([*rows, is_real], NamedSharding(ring, _DEALT))
        # Waiting keeps one chunk in memory at a time, and the progress bar honest.
        found.append(jax.block_until_ready(_run_chunk(whole, ring, rows, is_real, placed)))
    return [jnp.concatenate(parts)[:size] for parts in zip(*found, strict=True)]


def run_traced(
    program: Program, mapped: list[Any], data: list[Any], offsets: Any, size: int, ring: Mesh
) -> list[jax.Array]:
    """`run` under a JAX transformation. `offsets` is the first chunk."""
    return _run_all(Whole(program=program), ring, size, offsets.shape, mapped, data)


@differentiable(1, 2, 3)
def _run_all(
    whole: Whole, ring: Mesh, size: int, shape: tuple[int, int], mapped: list[Any], data: list[Any]
) -> list[jax.Array]:
    offsets, mapped = np.arange(math.prod(shape)).reshape(shape), list(map(jnp.asarray, mapped))

    def results(start: Any) -> list[jax.Array]:
        return _run_chunk(whole, ring, *shares.take(mapped, start + offsets, size), data)

    if size <= offsets.size:
        return [leaf[:size] for leaf in results(0)]
    stacked = jax.lax.map(results, np.arange(0, size, offsets.size))
    return [_merge_leading(leaf)[:size] for leaf in stacked]


@differentiable(1)
def _run_chunk(
    whole: Whole, ring: Mesh, rows: list[Any], is_real: Any, data: list[Any]
) -> list[jax.Array]:
    """The results of a dealt chunk, on every device."""

    def on_device(dealt: Any, data: list[Any]) -> list[jax.Array]:
        rows, is_real = jax.tree.map(lambda leaf: leaf[:, 0], dealt)
        return [leaf[:, None] for leaf in shares.run(whole.program, rows, is_real, data)]

    def on_ring(dealt: Any, data: list[Any]) -> list[jax.Array]:
        # Unchecked, so that the program needs no more care than under `vmap`.
        specs: dict[str, Any] = {"in_specs": (_DEALT, PartitionSpec()), "out_specs": _DEALT}
        results = jax.shard_map(on_device, mesh=ring, check_vma=False, **specs)(dealt, data)
        return list(map(_merge_leading, results))

    return jax.jit(on_ring, out_shardings=_everywhere(ring))((rows, is_real), data)


def _everywhere(ring: Mesh) -> NamedSharding:
    return NamedSharding(ring, PartitionSpec())


def _place(leaves: list[Any], sharding: NamedSharding) -> list[jax.Array]:
    """Put `leaves` on the devices. With several processes, each sends its own part."""

    def place(leaf: Any) -> jax.Array:
        is_global = isinstance(leaf, jax.Array) and not leaf.is_fully_addressable
        if sharding.is_fully_addressable or is_global:
            return jax.device_put(leaf, sharding)
        leaf = jnp.asarray(leaf)
        return jax.make_array_from_callback(leaf.shape, sharding, lambda index: leaf[index])

    return [place(leaf) for leaf in leaves]


def _merge_leading(leaf: jax.Array) -> jax.Array:
    return leaf.reshape(leaf.shape[0] * leaf.shape[1], *leaf.shape[2:])

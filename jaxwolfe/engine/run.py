"""Runs a `Problem` as a `lax.while_loop` whose batching rule is the lane pool."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap

from jaxwolfe.backend import cache, mesh_axes, platforms
from jaxwolfe.common import PyTree
from jaxwolfe.engine import pool
from jaxwolfe.engine import width as widths
from jaxwolfe.engine.batch import Batch
from jaxwolfe.engine.problem import Problem, run_alone, run_plainly


def check_width(width: Any) -> None:
    """Raise unless `width` is `None` or a positive integer."""
    is_integer = isinstance(width, int | np.integer) and not isinstance(width, bool)
    if width is not None and not (is_integer and width >= 1):
        raise ValueError(f"width must be None or a Python integer >= 1, got width={width!r}.")


def run(problem: Problem, width: int | None) -> PyTree:
    """The result of `problem`. No derivative flows through it."""
    problem = lax.stop_gradient(problem)
    if problem.has_effects:
        # A collective needs all the problems side by side, and a callback must not see idle lanes.
        return run_plainly(problem)
    leaves, structure = jax.tree.flatten(problem)
    batch = Batch(leaves=leaves, structure=structure, shape=(), mapped=((),) * len(leaves))
    return _run_batchable(batch, width)


def _run_batchable(batch: Batch, width: int | None) -> PyTree:
    """Run `batch` so that a further `vmap` adds its problems to the same queue."""
    empty = dataclasses.replace(batch, leaves=[])

    @custom_vmap
    def call(leaves: list[jax.Array]) -> PyTree:
        return _run_batch(dataclasses.replace(empty, leaves=leaves), width)

    @call.def_vmap
    def widen_batch(size: int, is_mapped: list[Any], leaves: list[jax.Array]) -> tuple[Any, Any]:
        wider = empty.widened(size, is_mapped[0], leaves)
        results = _run_batchable(wider, width)
        return results, jax.tree.map(lambda _: True, results)

    return call(batch.leaves)


@functools.partial(cache.jit, static_argnums=(1,))
def _run_batch(batch: Batch, width: int | None) -> PyTree:
    if not batch.shape:
        return run_alone(batch.structure.unflatten(batch.leaves))

    # A queue would move sharded problems between devices, and needs a length that is known.
    if mesh_axes.explicit_mesh(batch.leaves) is not None:
        with mesh_axes.on_mesh_of(batch.leaves):
            return pool.run_side_by_side(batch)
    if not isinstance(batch.size, int) or batch.size == 0:
        return pool.run_side_by_side(batch)

    if width is not None:
        return _pooled(batch, lambda one, mapped: width, finish_singly=True)
    for_cpu = functools.partial(widths.for_cpu, size=batch.size)
    return platforms.choose(
        lambda: _pooled(batch, for_cpu, finish_singly=True), lambda: _on_accelerator(batch)
    )


def _on_accelerator(batch: Batch) -> PyTree:
    """There an iteration takes as long for one lane as for all, so none is finished singly."""
    one, mapped = _sample(batch)
    if (width := widths.for_accelerator(one, mapped)) >= batch.size:
        return pool.run_side_by_side(batch)
    return _pooled(batch, lambda one, mapped: width, finish_singly=False)


def _sample(batch: Batch) -> tuple[Problem, Problem]:
    """One problem of `batch`, and the flags for which of its leaves differ between problems."""
    return batch.take(jnp.zeros((), jnp.int32)), batch.structure.unflatten(map(any, batch.mapped))


def _pooled(batch: Batch, width: Callable[[Problem, Problem], int], finish_singly: bool) -> PyTree:
    one, mapped = _sample(batch)
    if (lanes := min(width(one, mapped), batch.size)) == 1:
        results = pool.run_in_turn(batch, one)
    else:
        results = pool.run_pooled(batch, lanes, one, finish_singly and one.has_stragglers)
    return jax.tree.map(lambda leaf: leaf.reshape(batch.shape + leaf.shape[1:]), results)

"""A program for one problem, mapped over chunks on the cores of one CPU device.

A loop that is one kernel uses one core. Threads that each call it do run side by side.
"""

import functools
import os
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxwolfe.objective.program import Program

MIN_SHARE, MAX_TURNS = 1024, 8
"""A share costs a call, and must keep a pool of lanes busy."""


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def plan(workers: int | None, problems: int) -> tuple[int, int]:
    """The numbers of threads and of shares. With several shares each, no thread waits for long."""
    crew = min(int(workers or usable_cores()), problems or 1)
    return crew, crew * min(MAX_TURNS, max(1, problems // (crew * MIN_SHARE)))


def run(
    program: Program,
    mapped: list[Any],
    data: list[Any],
    chunks: Iterable[np.ndarray],
    size: int,
    workers: int,
) -> list[jax.Array]:
    """The first `size` results. A chunk is a matrix of indices, with a column for each share."""
    mapped, x64 = list(map(_on_host, mapped)), jax.enable_x64.value
    data = [jax.device_put(leaf) if np.ndim(leaf) else leaf for leaf in data]
    compiled, found = None, []

    def work(compiled: Any, share: np.ndarray) -> list[Any]:
        with jax.enable_x64(x64):  # The setting belongs to a thread, and callbacks read it.
            results = compiled([leaf[share] for leaf in mapped], data)
            return list(map(_on_host, jax.block_until_ready(results)))

    with ThreadPoolExecutor(workers, thread_name_prefix="jaxwolfe") as pool:
        for chunk in chunks:
            # Compiled here, so that it happens once and with the caller's settings.
            compiled = compiled or _mapped(program).compile(mapped, len(chunk), data)
            parts = zip(*pool.map(functools.partial(work, compiled), chunk.T), strict=True)
            found.append([_library(leaves[0]).stack(leaves, 1) for leaves in parts])
    return jax.device_put([_joined(leaves)[:size] for leaves in zip(*found, strict=True)])


class _Mapped:
    """`program` over the rows of a share, with an executable for each of its traces."""

    def __init__(self, program: Program) -> None:
        self._jitted = jax.jit(lambda rows, data: jax.vmap(lambda row: program(*row, *data))(rows))
        self._executables: dict[Any, jax.stages.Compiled] = {}

    def compile(self, mapped: list[Any], count: int, data: list[Any]) -> jax.stages.Compiled:
        """For `count` rows. Only the later calls of one executable take JAX's quick way."""
        kinds = map(jax.typeof, mapped)
        rows = [jax.ShapeDtypeStruct((count, *kind.shape[1:]), kind.dtype) for kind in kinds]
        traced = self._jitted.trace(rows, data)
        if traced.jaxpr not in self._executables:
            self._executables[traced.jaxpr] = traced.lower().compile()
        return self._executables[traced.jaxpr]


_mapped = functools.lru_cache(maxsize=64)(_Mapped)


def _joined(chunks: tuple[Any, ...]) -> Any:
    whole = _library(chunks[0]).concatenate(chunks) if len(chunks) > 1 else chunks[0]
    return whole.reshape(whole.shape[0] * whole.shape[1], *whole.shape[2:])


def _library(leaf: Any) -> Any:
    """NumPy, which compiles nothing, for all but random keys."""
    return jnp if jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.extended) else np


def _on_host(leaf: Any) -> Any:
    return _library(leaf).asarray(leaf)

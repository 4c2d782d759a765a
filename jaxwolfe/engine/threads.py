"""A program for one problem, mapped over chunks on the cores of one CPU device.

A loop that is one kernel uses one core. Threads that each call it do run side by side.
"""

import functools
import math
import os
import sys
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxwolfe.backend import cache, host
from jaxwolfe.engine import shares, width
from jaxwolfe.tracing import cost
from jaxwolfe.tracing.program import Program

MIN_SHARE, MAX_TURNS = 1024, 8
"""A share costs a call, and must keep a pool of lanes busy."""

SLOW_WORK, SLOW_SHARE = 3e6, 32
"""Problems of this much work go in shares of at most this size, unless a pool would pay. A share
cannot be interrupted, so one that has begun runs on after Ctrl-C."""

SPLIT_PRODUCT = 1 << 15
"""XLA splits a product with so many entries over its own threads, one for each core. If loops hold
all of those, the parts that wait for them pile up, by gigabytes. So one is left free."""


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def plan(workers: int | None, problems: int, program: Program, data: list[Any]) -> tuple[int, int]:
    """The numbers of threads and of shares. With several shares each, no thread waits for long."""
    cores = max(1, usable_cores() - (cost.largest_product(program.jaxpr) >= SPLIT_PRODUCT))
    crew = min(int(workers or cores), problems or 1)
    turns = min(MAX_TURNS, problems // (crew * MIN_SHARE))
    shared = sum(np.size(leaf) * jax.typeof(leaf).dtype.itemsize for leaf in data)
    repays_pool = shared * problems >= crew * width.SHARED_READS
    # A solve seldom takes its costly branches, and they can hold a hundred times its usual work.
    if cost.work(program.jaxpr, pick=min) >= SLOW_WORK and not repays_pool:
        turns = math.ceil(problems / (crew * SLOW_SHARE))
    return crew, crew * max(1, turns)


def run(
    program: Program,
    mapped: list[Any],
    data: list[Any],
    chunks: Iterable[np.ndarray],
    size: int,
    workers: int,
) -> list[jax.Array]:
    """The first `size` results. A chunk is a matrix of indices, with a column for each share."""
    mapped, settings = list(map(_on_host, mapped)), host.settings()
    on_device = [jax.device_put(leaf) if np.ndim(leaf) else leaf for leaf in data]
    compiled, found = None, []

    def work(compiled: Any, share: np.ndarray) -> list[Any]:
        rows, is_real = shares.take(mapped, share, size)
        with settings(), jax.transfer_guard_host_to_device("allow"):
            if jax.debug_nans.value or jax.debug_infs.value:  # Only `jit` looks for the culprit.
                results = _run_share(program, rows, is_real, on_device)
            else:
                results = compiled(*rows, is_real, *on_device)
            jax.block_until_ready(results)
            jax.effects_barrier()
        return list(map(_on_host, results))

    pool = ThreadPoolExecutor(workers, thread_name_prefix="jaxwolfe")
    try:
        for chunk in chunks:
            if compiled is None:  # Here, so that it happens once.
                rows = [shares.row_type(leaf, len(chunk)) for leaf in mapped]
                traced = _run_share.trace(program, rows, chunk[:, 0] < size, on_device)
                compiled = traced.lower().compile()
            parts = zip(*pool.map(functools.partial(work, compiled), chunk.T), strict=True)
            found.append([_library(leaves[0]).stack(leaves, 1) for leaves in parts])
    finally:
        pool.shutdown(wait=not isinstance(sys.exception(), KeyboardInterrupt), cancel_futures=True)
    return jax.device_put([_joined(leaves)[:size] for leaves in zip(*found, strict=True)])


_run_share = cache.jit(shares.run, static_argnums=(0,), program_of=lambda program: program)


def _joined(chunks: tuple[Any, ...]) -> Any:
    whole = _library(chunks[0]).concatenate(chunks) if len(chunks) > 1 else chunks[0]
    return whole.reshape(whole.shape[0] * whole.shape[1], *whole.shape[2:])


def _library(leaf: Any) -> Any:
    """NumPy, which compiles nothing, for all but random keys."""
    return jnp if jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.extended) else np


def _on_host(leaf: Any) -> Any:
    return _library(leaf).asarray(leaf)

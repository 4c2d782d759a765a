"""The lane pool: a fixed number of lanes work through a queue of problems.

A lane that finishes writes out its result and takes the next problem, so the work follows the
mean number of evaluations and the working memory follows the number of lanes.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxwolfe.backend import cache, mesh_axes
from jaxwolfe.backend.cpu import kernel
from jaxwolfe.common import Flag, PyTree, select
from jaxwolfe.engine.batch import Batch
from jaxwolfe.engine.problem import Problem, is_small, run_alone, run_plainly, started

REFILL_SHARE = 8
"""Lanes are refilled once one in this many is idle: a refill costs about one iteration."""

STRAGGLER_SHARE = 8
"""With the queue empty and one lane in this many live, the rest are finished one by one."""


class Pool(NamedTuple):
    problems: jax.Array
    """Each lane's problem. Past the end of the batch, the lane is idle."""
    fresh: jax.Array
    """Which lanes have just been given their problem."""
    states: Any
    queued: jax.Array
    """The first problem that no lane has taken."""
    results: PyTree


def run_pooled(batch: Batch, width: int, one: Problem, finish_singly: bool) -> PyTree:
    """The results of `batch`, in a flat order. `one` is any of its problems."""
    size, axes, kind = batch.size, one.objective.axes, type(one)
    tail = width // STRAGGLER_SHARE if finish_singly else 0
    refill_at = width - max(1, width // REFILL_SHARE)

    def live(index: jax.Array, states: Any) -> Flag:
        return (index < size) & ~jax.vmap(one.done)(states)

    def work_and_refill(pool: Pool) -> Pool:
        lanes = batch.take(pool.problems)
        states = batch.over_lanes(
            lambda problem, fresh, state: select(fresh, started(problem), state),
            lanes,
            pool.fresh,
            pool.states,
        )
        enough = jnp.where(pool.queued < size, refill_at, tail).astype(jnp.int32)
        states = mesh_axes.while_loop(
            lambda states: jnp.sum(live(pool.problems, states), dtype=jnp.int32) > enough,
            lambda states: batch.over_lanes(_iterate, lanes, states),
            states,
            axes,
        )
        free = ~live(pool.problems, states)
        finished = batch.over_lanes(kind.result, lanes, states)
        results = _write(pool.results, jnp.where(free, pool.problems, size), finished)
        rank = jnp.cumsum(free, dtype=jnp.int32)
        index = jnp.where(free, pool.queued + rank - 1, pool.problems)
        return Pool(index, free, states, pool.queued + rank[-1], results)

    def finish_straggler(carry: tuple[Flag, PyTree]) -> tuple[Flag, PyTree]:
        waiting, results = carry
        lane = jnp.argmax(waiting)
        state = kernel.call_if_it_fits(_in_lane, pool.states, lane)
        result = run_alone(batch.take(pool.problems[lane]), state)
        return waiting.at[lane].set(False), _write(results, pool.problems[lane], result)

    state = started(one)
    pool = Pool(
        problems=jnp.arange(width, dtype=jnp.int32),
        fresh=jnp.ones(width, bool),
        states=_blank(state, width),
        queued=jnp.asarray(width, jnp.int32),
        results=_blank(one.result(state), size),
    )
    pool = mesh_axes.while_loop(
        lambda pool: jnp.any(pool.fresh & (pool.problems < size)), work_and_refill, pool, axes
    )
    if tail == 0:
        return pool.results
    carry = (~pool.fresh, pool.results)
    return mesh_axes.while_loop(lambda carry: jnp.any(carry[0]), finish_straggler, carry, axes)[1]


def run_in_turn(batch: Batch, one: Problem) -> PyTree:
    """A pool of one lane: the plain loop, on one problem after another."""
    if is_small(one):
        return kernel.call(_each, batch)
    return _each(batch, run_alone)


def _each(batch: Batch, run: Callable[..., PyTree] = run_plainly) -> PyTree:
    def solve(index: jax.Array) -> PyTree:
        return run(batch.take(index), None)

    def solve_and_write(index: jax.Array, results: PyTree) -> PyTree:
        write = functools.partial(
            lax.dynamic_update_index_in_dim, index=index, axis=0, allow_negative_indices=False
        )
        return jax.tree.map(write, results, solve(index))

    # A scan would write its results outside its body, and so outside that body's kernel.
    first = jnp.zeros((), jnp.int32)
    blank = _blank(jax.eval_shape(solve, first), batch.size)
    return mesh_axes.while_loop(
        lambda carry: carry[0] < batch.size,
        lambda carry: (carry[0] + 1, solve_and_write(*carry)),
        (first, blank),
        batch.axes,
    )[1]


def run_side_by_side(batch: Batch) -> PyTree:
    """A lane for every problem, so no queue: all step together until the last is done."""
    states = mesh_axes.while_loop(
        lambda states: ~jnp.all(batch.over_all(lambda p, state: p.done(state), states)),
        lambda states: batch.over_all(_iterate, states),
        batch.over_all(started),
        batch.axes,
    )
    return batch.over_all(lambda problem, state: problem.result(state), states)


def _iterate(problem: Problem, state: Any) -> Any:
    return problem.advance(state, problem.evaluate(state), unbatched=False)


@cache.jit
def _in_lane(states: Any, lane: jax.Array) -> Any:
    return jax.tree.map(lambda leaf: leaf[lane], states)


def _blank(tree: PyTree, count: int) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.zeros_like(leaf, shape=(count, *leaf.shape)), tree)


def _write(results: PyTree, index: jax.Array, values: PyTree) -> PyTree:
    return jax.tree.map(lambda all_, new: all_.at[index].set(new, mode="drop"), results, values)

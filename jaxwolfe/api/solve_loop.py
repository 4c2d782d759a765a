"""A whole solve as one flat loop for the engine.

A trip is one evaluation. It advances the current search; if that search ends, the same trip takes
the step, turns to a new direction and starts the next search. So in a batch, every problem is at
its own point of its own search.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxwolfe.api import derivatives, line, stopping
from jaxwolfe.api.stopping import Watch
from jaxwolfe.common import Flag, Scalar, first_match, pytree_class, select, static
from jaxwolfe.directions.rule import Move, Rule, negate
from jaxwolfe.engine import mesh_axes, vectors
from jaxwolfe.engine.objective import Point
from jaxwolfe.engine.packing import pack
from jaxwolfe.engine.problem import Problem
from jaxwolfe.engine.run import run
from jaxwolfe.engine.trees import Leaves
from jaxwolfe.searches import machine
from jaxwolfe.searches.first_trial import History
from jaxwolfe.searches.machine import SearchState
from jaxwolfe.searches.method import Method
from jaxwolfe.searches.status import RUNNING, Status, code, made_a_step


class Solution(NamedTuple):
    point: Point
    status: Scalar
    num_iters: Scalar
    num_evals: Scalar


class _State(NamedTuple):
    point: Point
    """Where the current search started."""
    lowest: Point
    anchor: Point
    """Where the last plain restart began."""
    direction: Leaves
    memory: Any
    search: SearchState
    history: History
    watch: Watch
    status: Scalar
    num_iters: Scalar
    num_evals: Scalar


@pytree_class
class SolveProblem(Problem):
    rule: Rule = static()
    method: Method
    gtol: Scalar
    max_iters: Scalar
    max_evals: Scalar

    @property
    def has_stragglers(self) -> bool:
        return True

    def start(self) -> _State:
        zero, count = jnp.zeros_like(self.gtol), jnp.zeros((), jnp.int32)
        wide = vectors.widen(self.params)
        point = self.objective.placeholder(self.params)
        history = self.method.blank_history(zero.dtype)
        return _State(
            point=point,
            lowest=point,
            anchor=point,
            # Adding −0 changes no bit, so the first trip evaluates the start itself.
            direction=negate(vectors.zeros_like(wide)),
            memory=self.rule.blank(wide),
            search=machine.start(self.method, history, zero, zero)._replace(step=zero),
            history=history,
            watch=stopping.begin(zero, zero),
            status=jnp.asarray(RUNNING),
            num_iters=count,
            num_evals=count,
        )

    def restart(self, used: _State) -> _State:
        # The first trip overwrites the rest.
        fresh = self.start()
        return fresh._replace(
            point=used.point._replace(params=self.params),
            lowest=used.lowest,
            anchor=used.anchor,
            memory=self.rule.clear(used.memory),
            search=used.search._replace(step=fresh.search.step),
            watch=used.watch,
        )

    def advance(self, state: _State, alone: bool) -> _State:
        method, dtype, start = self.method, self.gtol.dtype, state.point
        running, first = state.status == RUNNING, state.num_evals == 0

        # The one evaluation.
        trial = self.objective.evaluate(
            vectors.move(start.params, state.search.step, state.direction)
        )
        value, slope, moved = line.read(trial, start.params, state.direction, dtype)
        search, _ = machine.advance(method, state.search, value, slope, moved)
        finite = jnp.isfinite(value) & jnp.isfinite(slope)
        is_lowest = first | (running & finite & (trial.value < state.lowest.value))
        lowest = select(is_lowest, trial, state.lowest)

        # If the search has ended: take its step, or after a failure fall back on the lowest point.
        probed = state.watch.stage == stopping.PROBE
        ended = running & ~first & (probed | (search.status != RUNNING))
        taken = (
            ended & ~probed & made_a_step(search.status) & (search.best.step == state.search.step)
        )
        stuck = ended & stopping.is_stuck(state.watch, failed=~taken)
        point = select(first | taken, trial, start)
        fell_back = stuck & self._visibly_lower(lowest, point)
        point = select(fell_back, lowest, point)

        level, grad_size = point.value.astype(dtype), vectors.largest(point.grad).astype(dtype)
        watch = stopping.observe(state.watch, stuck, level, grad_size, method.noise)
        watch = select(first, stopping.begin(level, grad_size), select(ended, watch, state.watch))
        num_iters = state.num_iters + (taken | fell_back).astype(jnp.int32)
        num_evals = state.num_evals + running.astype(jnp.int32)
        anchor = select(first | (stuck & (watch.stage == stopping.PLAIN)), point, state.anchor)
        give_up = watch.stage == stopping.EXHAUSTED
        status = first_match(
            (~running, state.status),
            (first & ~finite, code(Status.NON_FINITE)),
            (grad_size <= self.gtol, code(Status.SUCCESS)),
            (give_up & stopping.is_smooth(search.origin.slope, slope), code(Status.APPROXIMATE)),
            (give_up & ~finite, code(Status.NON_FINITE)),
            (give_up | ~method.in_range(), code(Status.STALLED)),
            (~(num_iters.astype(dtype) < self.max_iters), code(Status.MAX_ITERS)),
            (~(num_evals.astype(dtype) < self.max_evals), code(Status.MAX_EVALS)),
            otherwise=RUNNING,
        )

        # Learn from the step and begin the next search.
        changes = vectors.subtract((trial.params, trial.grad), (start.params, start.grad))
        move = Move(*changes, taken=taken & ~stuck)
        memory = self.rule.learn(state.memory, move, forget=stuck)
        remembered = method.remember(state.history, search.origin, search.best, move.taken)
        history = select(ended, remembered, state.history)
        turning = (first | ended) & (status == RUNNING)
        stage = jnp.where(stuck, watch.stage, 0)

        def turn() -> tuple[Leaves, SearchState]:
            return self._turn(point, memory, move, history, stage, turning)

        if alone:
            direction, search = mesh_axes.cond(
                turning, turn, (state.direction, search), self.objective.axes
            )
        else:
            direction, search = select(turning, turn(), (state.direction, search))
        return _State(
            point,
            lowest,
            anchor,
            direction,
            memory,
            search,
            history,
            watch,
            status,
            num_iters,
            num_evals,
        )

    def _turn(
        self, point: Point, memory: Any, move: Move, history: History, stage: Scalar, needed: Flag
    ) -> tuple[Leaves, SearchState]:
        """A new direction from `point`, and the search along it."""
        dtype, grad = self.gtol.dtype, vectors.widen(point.grad)
        hessian = functools.partial(self.objective.hessian_product, point.params)
        rescaled = stage >= stopping.RESCALED
        direction = select(
            rescaled,
            stopping.rescaled_descent(grad, point.params, self.params, stage == stopping.PROBE),
            self.rule.direction(memory, grad, move, hessian, needed),
        )
        value, slope = point.value.astype(dtype), vectors.dot(grad, direction).astype(dtype)
        search = machine.start(self.method, history, value, slope)
        eps = vectors.epsilon([self.params, point.value])
        reach = stopping.probe_step(value, slope, self.method.noise, eps)
        reach = jnp.minimum(reach, self.method.max_step)
        return direction, search._replace(step=jnp.where(rescaled, reach, search.step))

    def done(self, state: _State) -> Flag:
        return state.status != RUNNING

    def result(self, state: _State) -> Solution:
        point = select(state.status == code(Status.SUCCESS), state.point, state.lowest)
        point = select(state.status == code(Status.APPROXIMATE), state.anchor, point)
        return Solution(point, state.status, state.num_iters, state.num_evals)

    def _visibly_lower(self, point: Point, other: Point) -> Flag:
        values = (p.value.astype(self.gtol.dtype) for p in (point, other))
        return stopping.visibly_below(next(values), next(values), self.method.noise)


@functools.partial(jax.jit, static_argnums=1)
def run_solve(problem: SolveProblem, width: int | None) -> Solution:
    """The solution of `problem`, differentiable by the implicit function theorem."""
    objective, params, unpack = pack(problem.objective, problem.params)
    solution = run(dataclasses.replace(problem, objective=objective, params=params), width)
    point = derivatives.as_minimum(objective, solution.point)
    return solution._replace(point=unpack(point))

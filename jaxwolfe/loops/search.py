"""One line search as a loop for the engine. `search`, `update` and `trace` all run this."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxwolfe.backend.branches import choose
from jaxwolfe.common import Flag, Scalar, pytree_class, select, static
from jaxwolfe.derivatives.tangents import as_evaluated
from jaxwolfe.engine.problem import Problem
from jaxwolfe.engine.run import run
from jaxwolfe.linalg import vectors
from jaxwolfe.linalg.box import Box
from jaxwolfe.loops.line import Line
from jaxwolfe.objective.objective import Point
from jaxwolfe.objective.reuse import compiled, differentiable
from jaxwolfe.objective.trees import Leaves
from jaxwolfe.searches import kink, machine
from jaxwolfe.searches.conditions import Origin, Trial
from jaxwolfe.searches.first_trial import History
from jaxwolfe.searches.machine import SearchState
from jaxwolfe.searches.method import Method
from jaxwolfe.searches.status import RUNNING, Status, code


class Outcome(NamedTuple):
    """How a search ended. Steps and slopes are along the direction times `sign`."""

    origin: Origin
    taken: Trial
    sign: Scalar
    grad: Leaves | None
    aux: Leaves
    status: Scalar
    num_evals: Scalar
    log: Trial | None

    @property
    def step(self) -> Scalar:
        """The step along the direction as given."""
        return jnp.where(self.taken.step == 0, 0, self.sign * self.taken.step)


class _State(NamedTuple):
    search: SearchState
    started: Flag
    """False while the start, or the point to return, has still to be evaluated."""
    sign: Scalar
    grad: Leaves | None
    aux: Leaves
    log: Trial | None
    far_side: kink.FarSide | None


@pytree_class
class SearchProblem(Problem):
    direction: Leaves
    method: Method
    history: History
    value: Scalar | None
    grad: Leaves | None
    aux: Leaves | None = None
    """The start's `value`, `grad` and `aux`, if known. Else the loop evaluates them first."""
    either_way: bool = static(default=False)
    """Whether an uphill direction is searched backwards."""
    distrust_start: bool = static(default=False)
    """Whether to evaluate a known start after all, if no step is found. In a training loop, a later
    link of the chain may have moved the parameters away from where it was evaluated."""
    crosses_kinks: bool = static(default=False)
    """Whether a search that fails at a kink steps across it. It needs slopes."""
    log_size: int = static(default=0)

    def start(self) -> _State:
        dtype, known = self.method.c1.dtype, self.aux is not None
        blank = self.objective.placeholder(self.params, self.method.store_grad)
        if known:
            value, slope = self.value, self._line.first_slope(self.grad).astype(dtype)
        else:
            value = slope = jnp.zeros((), dtype)
        search, sign = self._begin(value, slope)
        unused = jnp.full(self.log_size, jnp.nan, dtype)
        return _State(
            search=search,
            started=jnp.asarray(known),
            sign=sign,
            grad=self.grad if known and self.method.store_grad else blank.grad,
            aux=blank.aux if self.aux is None else self.aux,
            log=Trial(unused, unused, unused) if self.log_size else None,
            far_side=kink.blank(jnp.zeros((), dtype)) if self.crosses_kinks else None,
        )

    def evaluate(self, state: _State) -> Point:
        params = self._line.at(state.sign * state.search.step)
        if self.aux is None or self.distrust_start:
            params = select(state.started | _has_crossed(state.search), params, self.params)
        return self.objective.evaluate(params, self.method.store_grad)

    def advance(self, state: _State, trial: Point, unbatched: bool) -> _State:
        sign, before = state.sign, state.search
        value, slope, moved, _ = self._line.read(before.step, trial)
        search, keep = machine.advance(self.method, before, value, sign * slope, moved, unbatched)
        search = self._line.aim(self.method, search, before.step, unbatched)

        entry, log, far_side = Trial(before.step, value, sign * slope), state.log, state.far_side
        if far_side is not None:
            far_side = kink.learn(far_side, self.method, before.origin, entry)
            search = select(
                before.status == RUNNING, kink.cross(far_side, self.method, search), search
            )
        if log is not None:
            slot = jnp.where(state.started & ~self.done(state), before.num_evals, self.log_size)
            log = jax.tree.map(lambda all_, new: all_.at[slot].set(new, mode="drop"), log, entry)
        # A search that returns an earlier trial, or distrusts its start, evaluates that once more.
        again = _has_crossed(search)
        if self.aux is None or self.distrust_start:
            checked = search.best._replace(value=trial.value.astype(sign.dtype))
            search = search._replace(best=select(state.started, search.best, checked))
        if self.aux is None:
            begun = self._begin(trial.value.astype(sign.dtype), slope)
            search, sign = select(state.started | _has_crossed(before), (search, sign), begun)
        elif self.distrust_start:
            again |= search.best.step == 0
        started = ~(state.started & again & (before.status == RUNNING) & (search.status != RUNNING))
        keep |= ~state.started
        grad, aux = select(keep, (trial.grad, trial.aux), (state.grad, state.aux))
        return _State(search, started, sign, grad, aux, log, far_side)

    def done(self, state: _State) -> Flag:
        return state.started & (state.search.status != RUNNING)

    def result(self, state: _State) -> Outcome:
        search = state.search
        return Outcome(
            origin=search.origin,
            taken=search.best,
            sign=state.sign,
            grad=state.grad,
            aux=state.aux,
            status=search.status,
            num_evals=search.num_evals,
            log=state.log,
        )

    @property
    def _line(self) -> Line:
        return Line(self.params, self.direction, self.box)

    def _begin(self, value: Scalar | None, slope: Scalar) -> tuple[SearchState, Scalar]:
        sign = jnp.ones_like(slope)
        if self.either_way:
            sign = jnp.where(slope > 0, -sign, sign)
        search = machine.start(self.method, self.history, value, sign * slope)
        if self.box is not None:
            search = search._replace(
                status=jnp.where(self.box.valid, search.status, code(Status.STALLED))
            )
        return search, sign


def _has_crossed(search: SearchState) -> Flag:
    return search.status == code(Status.CROSSED_KINK)


@differentiable(1)
def run_search(problem: SearchProblem, width: int | None) -> tuple[Point, Outcome]:
    """The point where `problem` ends, differentiable with the step held constant."""
    objective, box = problem.objective, problem.box
    params = problem.params if box is None else box.clip(problem.params)
    outcome = _outcome(lax.stop_gradient(problem), width)
    step = outcome.step
    # At step 0 the direction may be NaN, and the parameters must come back bit for bit.
    direction = select(step != 0, problem.direction, vectors.zeros_like(problem.direction))
    reached = select(step != 0, Line(params, direction, box).at(step), params)
    value = outcome.taken.value.astype(objective.value_type.dtype)
    point = Point(reached, value, outcome.grad, outcome.aux)
    return as_evaluated(objective, point), outcome


@compiled(1)
def _outcome(problem: SearchProblem, width: int | None) -> Outcome:
    if problem.box is None:
        return run(_with_start(problem), width)
    problem, sign = _inside(problem, problem.box)
    return run(problem, width)._replace(sign=sign)


def _inside(problem: SearchProblem, box: Box) -> tuple[SearchProblem, Scalar]:
    """`problem` from a start in `box`, along the open part of its direction, times the sign."""
    objective, params, dtype = problem.objective, box.clip(problem.params), problem.method.c1.dtype

    def evaluate() -> tuple[Scalar, Leaves | None, Leaves]:
        point = objective.evaluate(params)
        return point.value.astype(dtype), point.grad, point.aux

    if problem.value is None or problem.grad is None or objective.has_aux:
        value, grad, aux = evaluate()
    else:
        known: Any = problem.value.astype(dtype), vectors.cast_like(problem.grad, params), []
        value, grad, aux = choose(
            vectors.distance(params, problem.params) != 0, evaluate, known, True
        )
    forward, backward = (
        box.open_part(params, way) for way in (problem.direction, vectors.negate(problem.direction))
    )
    ahead, behind = (Line(params, way, box).first_slope(grad) for way in (forward, backward))
    turn_back = problem.either_way & (ahead >= 0) & (behind < 0)
    direction = select(turn_back, backward, forward)
    changes: dict[str, Any] = {"params": params, "direction": direction, "either_way": False}
    problem = dataclasses.replace(problem, value=value, grad=grad, aux=aux, **changes)
    return problem, jnp.where(turn_back, -1, 1).astype(dtype)


def _with_start(problem: SearchProblem) -> SearchProblem:
    """`problem` with its start either complete, or left to the loop's first iteration."""
    objective, method, value, grad = problem.objective, problem.method, problem.value, problem.grad
    aux: Leaves = []
    if value is None or grad is None or objective.has_aux:
        if method.store_grad:
            return dataclasses.replace(problem, value=None, grad=None)
        # This loop takes no gradients, so the start needs a call of its own.
        point = objective.evaluate(problem.params, with_grad=grad is None)
        value, grad, aux = point.value, point.grad if grad is None else grad, point.aux
    value, grad = value.astype(method.c1.dtype), vectors.cast_like(grad, problem.params)
    return dataclasses.replace(problem, value=value, grad=grad, aux=aux)

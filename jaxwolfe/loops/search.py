"""One line search as a loop for the engine. `search` and `trace` run it; `update` extends it."""

import dataclasses
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxwolfe.backend.branches import choose
from jaxwolfe.common import Flag, Leaves, Scalar, pytree_class, select, static
from jaxwolfe.derivatives.tangents import as_evaluated
from jaxwolfe.engine.problem import Problem
from jaxwolfe.engine.run import run
from jaxwolfe.linalg import vectors
from jaxwolfe.linalg.box import Box
from jaxwolfe.loops.line import Line
from jaxwolfe.objective.objective import Point
from jaxwolfe.searches import machine
from jaxwolfe.searches.adaptive import Plan
from jaxwolfe.searches.conditions import Origin, Trial, lost_in_noise
from jaxwolfe.searches.first_trial import History
from jaxwolfe.searches.machine import SearchState
from jaxwolfe.searches.method import Method
from jaxwolfe.searches.status import RUNNING, Status, code, succeeded
from jaxwolfe.tracing.reuse import compiled, differentiable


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
    history: History | None
    """In a training loop, what the next search should know."""

    @property
    def step(self) -> Scalar:
        """The step along the direction as given."""
        return jnp.where(self.taken.step == 0, 0, self.sign * self.taken.step)


class _State(NamedTuple):
    search: SearchState
    extras: Any
    sign: Scalar
    is_extra: Flag
    """Whether the next evaluation is no trial: it is of the start, or of the point to return."""
    grad: Leaves | None
    aux: Leaves
    log: Trial | None


@pytree_class
class SearchProblem(Problem):
    direction: Leaves
    method: Method
    history: History
    value: Scalar | None
    grad: Leaves | None
    aux: Leaves | None = None
    """The start's `value`, `grad` and `aux`, if known. Else the loop evaluates them first."""
    doubts_grad: Flag | np.bool_ | None = None
    """Whether to check `grad` against the objective, if a step passes on its slopes alone. From a
    wrong first slope, any tiny step seems to have flattened the line."""
    log_size: int = static(default=0)

    distrusts_start: ClassVar[bool] = False
    """Whether to evaluate the start again if no step is found. In a training loop, a later
    link of the chain may have moved the parameters away from where it was evaluated."""

    def start(self) -> _State:
        dtype, start = self.method.c1.dtype, self.objective.placeholder(self.params)
        if self.value is not None and self.aux is not None:
            start = Point(self.params, self.value, self.grad, self.aux)
        unused = jnp.full(self.log_size, jnp.nan, dtype)
        search, extras, sign = self.begin(start)
        return _State(
            search=search,
            extras=extras,
            sign=sign,
            is_extra=jnp.asarray(self.aux is None),
            grad=start.grad if self.method.store_grad else None,
            aux=start.aux,
            log=Trial(unused, unused, unused) if self.log_size else None,
        )

    def evaluate(self, state: _State) -> Point:
        params = self._line.at(state.sign * state.search.step)
        if self._makes_extra_evaluations:
            params = select(state.is_extra & ~_has_crossed(state.search), self.params, params)
        return self.objective.evaluate(params, self.method.store_grad)

    def advance(self, state: _State, trial: Point, unbatched: bool) -> _State:
        tried = self._take_trial(state, trial, unbatched)
        if not self._makes_extra_evaluations:
            return tried
        return select(state.is_extra, self._take_extra(state, trial), tried)

    def done(self, state: _State) -> Flag:
        return ~state.is_extra & (state.search.status != RUNNING)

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
            history=self.history_after(search, state.extras),
        )

    # What a training loop overrides.

    def begin(self, start: Point) -> tuple[SearchState, Any, Scalar]:
        """The search from `start`, the extras that `after_trial` keeps beside it, and its sign."""
        value, slope = self.line_at(start)
        return self.new_search(self.history, value, slope), None, jnp.ones_like(slope)

    def after_trial(
        self, search: SearchState, extras: Any, trial: Trial, moved: Flag
    ) -> tuple[SearchState, Any]:
        """`search` and its extras, once it has been advanced by `trial`."""
        return search, extras

    def history_after(self, search: SearchState, extras: Any) -> History | None:
        return None

    def along_bounds(self, box: Box, grad: Leaves) -> tuple[Self, Scalar]:
        """This problem with a direction that no bound blocks, and the sign that it was given."""
        direction = box.open_part(self.params, self.direction)
        return dataclasses.replace(self, direction=direction), jnp.ones((), self.method.c1.dtype)

    def line_at(self, start: Point) -> tuple[Scalar, Scalar]:
        """φ(0) and φ'(0)."""
        dtype = self.method.c1.dtype
        return start.value.astype(dtype), self._line.first_slope(start.grad).astype(dtype)

    def new_search(
        self, history: History, value: Scalar, slope: Scalar, plan: Plan | None = None
    ) -> SearchState:
        search = machine.start(self.method, history, value, slope, plan=plan)
        if self.box is None:
            return search
        status = jnp.where(self.box.valid, search.status, code(Status.STALLED))
        return search._replace(status=status)

    def _take_trial(self, state: _State, point: Point, unbatched: bool) -> _State:
        before, running = state.search, state.search.status == RUNNING
        value, slope, moved, _ = self._line.read(before.step, point)
        trial = Trial(before.step, value, state.sign * slope)
        search, keep = machine.advance(self.method, before, value, trial.slope, moved, unbatched)
        search = self._line.aim(self.method, search, before.step, unbatched)
        search, extras = select(
            running, self.after_trial(search, state.extras, trial, moved), (search, state.extras)
        )
        log = state.log
        if log is not None:
            slot = jnp.where(running, before.num_evals, self.log_size)
            log = jax.tree.map(lambda all_, new: all_.at[slot].set(new, mode="drop"), log, trial)
        is_extra = running & (search.status != RUNNING) & self._needs_last_look(search)
        grad, aux = select(keep, (point.grad, point.aux), (state.grad, state.aux))
        return _State(search, extras, state.sign, is_extra, grad, aux, log)

    def _needs_last_look(self, search: SearchState) -> Flag:
        """Whether a `search` that has just ended needs one more evaluation."""
        needs = _has_crossed(search)  # Its point is an earlier trial, which was not kept.
        if self.distrusts_start and self.method.store_grad:
            needs |= search.best.step == 0
        if self.doubts_grad is not None:
            is_unseen = lost_in_noise(search.origin, search.best, self.method.noise)
            needs |= self.doubts_grad & succeeded(search.status) & is_unseen
        return needs

    def _take_extra(self, state: _State, point: Point) -> _State:
        search, extras, sign = state.search, state.extras, state.sign
        best, keep = search.best._replace(value=point.value.astype(sign.dtype)), jnp.ones((), bool)
        ended = search._replace(best=best)
        if self.aux is None:
            is_first = search.num_evals == 0
            ended, extras, sign = select(is_first, self.begin(point), (ended, extras, sign))
        elif self.doubts_grad is not None:
            slope = sign * self._line.first_slope(point.grad).astype(sign.dtype)
            origin = search.origin._replace(slope=slope)
            holds = (slope < 0) & (self.method.curvature_error(origin, search.best) <= 0)
            at_start = search.origin.as_trial()._replace(value=best.value)
            refuted = search._replace(best=at_start, status=jnp.asarray(code(Status.STALLED)))
            ended = select(succeeded(search.status), select(holds, search, refuted), ended)
            keep = ~succeeded(ended.status)
        grad, aux = select(keep, (point.grad, point.aux), (state.grad, state.aux))
        return _State(ended, extras, sign, jnp.zeros((), bool), grad, aux, state.log)

    @property
    def _makes_extra_evaluations(self) -> bool:
        may_look_again = self.distrusts_start or self.doubts_grad is not None
        return self.aux is None or (may_look_again and self.method.store_grad)

    @property
    def _line(self) -> Line:
        return Line(self.params, self.direction, self.box)


def _has_crossed(search: SearchState) -> Flag:
    return search.status == code(Status.CROSSED_KINK)


@differentiable(1)
def run_search(problem: SearchProblem, width: int | None) -> tuple[Point, Outcome]:
    """The point where `problem` ends, differentiable with the step held constant."""
    objective, box, sign = problem.objective, problem.box, None
    if box is not None:
        problem, sign = _inside(problem, box)
    outcome = _outcome(lax.stop_gradient(problem), width)
    params, step = problem.params, outcome.step
    # At step 0 the direction may be NaN, and the parameters must come back bit for bit.
    direction = select(step != 0, problem.direction, vectors.zeros_like(problem.direction))
    reached = select(step != 0, Line(params, direction, box).at(step), params)
    value = outcome.taken.value.astype(objective.value_type.dtype)
    point = as_evaluated(objective, Point(reached, value, outcome.grad, outcome.aux))
    return point, outcome if sign is None else outcome._replace(sign=sign)


@compiled(1)
def _outcome(problem: SearchProblem, width: int | None) -> Outcome:
    return run(_with_start(problem) if problem.box is None else problem, width)


def _inside(problem: SearchProblem, box: Box) -> tuple[SearchProblem, Scalar]:
    """`problem` from a known start in `box`, along an open direction. Then that one's sign."""
    objective, params, dtype = problem.objective, box.clip(problem.params), problem.method.c1.dtype

    def evaluate() -> tuple[Scalar, Leaves | None, Leaves]:
        fixed, at = lax.stop_gradient((objective, params))
        point = fixed.evaluate(at)
        return point.value.astype(dtype), point.grad, point.aux

    if problem.value is None or problem.grad is None or objective.has_aux:
        value, grad, aux = evaluate()
        problem = dataclasses.replace(problem, doubts_grad=None)
    else:
        known: Any = problem.value.astype(dtype), vectors.cast_like(problem.grad, params), []
        was_outside = objective.on_any_device(vectors.distance(params, problem.params) != 0)
        value, grad, aux = choose(was_outside, evaluate, lax.stop_gradient(known), True)
    assert grad is not None
    problem = dataclasses.replace(problem, params=params, value=value, grad=grad, aux=aux)
    return problem.along_bounds(box, grad)


def _with_start(problem: SearchProblem) -> SearchProblem:
    """`problem` with its start either complete, or left to the loop's first iteration."""
    objective, method, value, grad = problem.objective, problem.method, problem.value, problem.grad
    aux: Leaves = []
    if value is None or grad is None or objective.has_aux:
        if method.store_grad:
            return dataclasses.replace(problem, value=None, grad=None, doubts_grad=None)
        # This loop takes no gradients, so the start needs a call of its own.
        point = objective.evaluate(problem.params, with_grad=grad is None)
        value, grad, aux = point.value, point.grad if grad is None else grad, point.aux
    value, grad = value.astype(method.c1.dtype), vectors.cast_like(grad, problem.params)
    return dataclasses.replace(problem, value=value, grad=grad, aux=aux)

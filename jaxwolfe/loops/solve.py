"""A whole solve as one flat loop for the engine.

Each iteration of the loop is one evaluation. It advances the current search; if that search ends,
the same iteration takes the step and starts the next search. So in a batch, every problem is at its
own point of its own search.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxwolfe.backend.branches import choose
from jaxwolfe.common import Flag, Leaves, Scalar, first_match, pytree_class, select, static
from jaxwolfe.directions.rule import Context, Rule, Step, feasible_direction
from jaxwolfe.engine.problem import Problem
from jaxwolfe.linalg import vectors
from jaxwolfe.linalg.secant import SecantPair, free_change
from jaxwolfe.loops.iterates import take_step
from jaxwolfe.loops.line import Line
from jaxwolfe.loops.stopping import Stop
from jaxwolfe.loops.watching import Watcher
from jaxwolfe.objective.objective import Point, projected
from jaxwolfe.searches import machine
from jaxwolfe.searches.adaptive import Plan
from jaxwolfe.searches.conditions import Trial, allowance, lost_in_noise
from jaxwolfe.searches.first_trial import History
from jaxwolfe.searches.method import Method
from jaxwolfe.searches.status import RUNNING, Status, code, made_a_step, succeeded
from jaxwolfe.termination import verdict as go
from jaxwolfe.termination.review import Verified
from jaxwolfe.termination.textbook import Textbook
from jaxwolfe.termination.verdict import Course, Ending, Iterates, Report, Verdict, meets_gtol


class Solution(NamedTuple):
    point: Point
    status: Scalar
    num_iters: Scalar
    num_evals: Scalar
    memory: Any


class _Search(NamedTuple):
    direction: Leaves
    stage: Scalar
    state: machine.SearchState
    history: History


class _Model(NamedTuple):
    memory: Any
    notes: Any
    saved: tuple[Flag, Any] | None
    """If the caller wants the curvature: whether `memory` is spoilt, and a copy from before."""


class _State(NamedTuple):
    iterates: Iterates
    search: _Search
    model: _Model
    ending: Any
    status: Scalar
    num_iters: Scalar
    num_evals: Scalar


@pytree_class
class SolveProblem(Problem):
    rule: Rule
    method: Method
    measures_noise: bool = static()
    gtol_is_given: bool = static()
    verifies: bool = static(default=True)
    gtol: Scalar
    max_iters: Scalar
    max_evals: Scalar
    label: str = static()
    """The label of the curvature that the solve takes or returns."""
    memory: Any = None
    """The rule's memory to start from."""
    keeps_memory: bool = static(default=False)
    watcher: Watcher | None = None
    stop: Stop | None = None

    has_stragglers = True

    def start(self) -> _State:
        zero, count = jnp.zeros_like(self.gtol), jnp.zeros((), jnp.int32)
        wide, point = vectors.widen(self.params), self.objective.placeholder(self.params)
        memory = self.rule.blank(wide) if self.memory is None else self.memory
        guards = self.keeps_memory and self.verifies
        saved = (jnp.zeros((), bool), memory) if guards else None
        model = _Model(memory, self.rule.notes(wide, self.memory), saved)
        # Adding −0 changes no bit, so the first trial is the start itself.
        nowhere = vectors.negate(vectors.zeros_like(wide))
        history = self.method.blank_history(zero.dtype)
        plan = Plan(zero, zero, zero) if self.method.is_adaptive else None
        idle = machine.start(
            self.method, history, zero, zero, zero if self.verifies else None, plan
        )
        return _State(
            iterates=Iterates(point, point),
            search=_Search(nowhere, jnp.asarray(go.START), idle._replace(step=zero), history),
            model=model,
            ending=self._ending.start(point),
            status=jnp.asarray(RUNNING),
            num_iters=count,
            num_evals=count,
        )

    def evaluate(self, state: _State) -> Point:
        scale = self.objective.loss_scale(state.iterates.point)
        return self.objective.trial(self.line(state).at(state.search.state.step), scale)

    def advance(self, state: _State, trial: Point, unbatched: bool) -> _State:
        report = self._advance_search(state, trial, unbatched)
        iterates, pair = take_step(state.iterates, report, self.box)
        ending, verdict = self._ending.review(state.ending, report, iterates, pair)
        model, pair = self._update_model(state, report, pair, verdict)
        model, proposed = self._propose(state.search, model, report, pair, verdict)
        ending, course = self._ending.steer(ending, report, verdict, proposed)
        search = self._follow(course, state.search, report, pair, verdict)
        status, num_iters, num_evals = self._count(state, report, verdict, course.status)
        return _State(verdict.iterates, search, model, ending, status, num_iters, num_evals)

    def other_start(self, memory: Any) -> Callable[[Point], tuple[Leaves, Flag]] | None:
        """`Report.other_start`, given the rule's `memory`."""
        return None

    def done(self, state: _State) -> Flag:
        return state.status != RUNNING

    def result(self, state: _State) -> Solution:
        answer = self._ending.answer(state.ending, state.iterates, state.status)
        point = select(succeeded(state.status), answer, state.iterates.lowest)
        if self.stop is not None:
            point = select(state.status == code(Status.STOPPED), state.iterates.point, point)
        memory, _, saved = state.model
        if saved is not None:
            memory = select(*saved, memory)
        memory = memory if self.keeps_memory else None
        return Solution(point, state.status, state.num_iters, state.num_evals, memory)

    def _advance_search(self, state: _State, point: Point, unbatched: bool) -> Report:
        (_, stage, search, _), line = state.search, self.line(state)
        value, slope, moved, is_projected = line.read(search.step, point)
        trial = Trial(search.step, value, slope)
        running = jnp.ones((), bool) if unbatched else ~self.done(state)
        search, _ = machine.advance(self.method, search, value, slope, moved, unbatched)
        search = line.aim(self.method, search, trial.step, unbatched)
        is_best, noise = search.best.step == trial.step, self.method.noise
        accepted = (stage == go.SEARCH) & made_a_step(search.status) & is_best

        # Where the values are all rounding, a search may refuse the very point that is wanted.
        if self.gtol_is_given:
            unseen = lost_in_noise(search.origin, trial, noise)
        else:
            unseen = (value == 0) & (search.origin.value > 0)
        is_met = functools.partial(meets_gtol, point, self.gtol, self.box)
        accepted = choose(unseen & ~accepted & (stage != go.START), is_met, accepted, unbatched)
        return Report(
            point=point,
            trial=trial,
            stage=stage,
            search=search,
            moved=moved,
            projected=is_projected,
            accepted=running & accepted,
            running=running,
            num_evals=state.num_evals,
            all_accepted=running & accepted & (state.num_evals == state.num_iters + 1),
            other_start=self.other_start(state.model.memory),
            unbatched=unbatched,
        )

    def _update_model(
        self, state: _State, report: Report, pair: SecantPair, verdict: Verdict
    ) -> tuple[_Model, SecantPair]:
        """The model after `pair`, and the pair as the model saw it."""
        (memory, notes, saved), forget = state.model, verdict.drops_model
        y = free_change(pair.s, pair.y, verdict.point.params, self.box)
        pair = pair._replace(y=y, taken=pair.taken & ~forget)
        if (spoilt := verdict.spoils_model) is not None and saved is not None:
            saved = spoilt, choose(spoilt & ~saved[0], lambda: memory, saved[1], report.unbatched)
        step = Step(
            length=report.trial.step,
            predicted=-0.5 * report.search.origin.slope,
            start=projected(state.iterates.point, self.box),
            end=report.point,
            arrived=report.arrived,
            noise=allowance(report.search.origin, self.method.noise),
            after_restart=verdict.after_restart,
            starts_over=verdict.starts_over,
            notes=notes,
            unbatched=report.unbatched,
        )
        memory = self.rule.learn(memory, pair, forget, step)
        return _Model(memory, self.rule.notes_after(notes, pair, forget), saved), pair

    def _propose(
        self, search: _Search, model: _Model, report: Report, pair: SecantPair, verdict: Verdict
    ) -> tuple[_Model, Course]:
        """The model's direction if the verdict asks for one, and otherwise the same line."""
        point, slope = verdict.point, report.search.origin.slope
        needed = verdict.needs_direction & (verdict.status == RUNNING)

        def new_line() -> tuple[Any, Leaves, Scalar]:
            context = Context(
                params=point.params,
                value=point.value,
                grad=vectors.widen(point.grad),
                pair=pair,
                hessian=functools.partial(self.objective.model_product, point.params),
                needed=needed & verdict.trusts_direction,
                unbatched=report.unbatched,
                in_solve=True,
            )
            memory, direction = feasible_direction(self.rule, model.memory, context, self.box)
            along = vectors.dot(projected(point, self.box).grad, direction)
            return memory, direction, along.astype(slope.dtype)

        same_line = model.memory, search.direction, slope
        memory, direction, slope = choose(needed, new_line, same_line, report.unbatched)
        is_own = verdict.needs_direction & verdict.trusts_direction & ~verdict.drops_model
        converged = self.rule.has_converged(memory, -0.5 * slope, point, is_own)
        course = Course(
            status=jnp.where(converged, code(Status.SUCCESS), verdict.status),
            direction=direction,
            slope=slope,
            stage=verdict.stage,
            step=verdict.step,
        )
        return model._replace(memory=memory), course

    def _follow(
        self, course: Course, search: _Search, report: Report, pair: SecantPair, verdict: Verdict
    ) -> _Search:
        """A new search if the direction is new, and otherwise the one under way."""
        last = report.search

        def new_search() -> tuple[machine.SearchState, History]:
            taken = select(pair.taken, last.best, last.origin.as_trial())
            history = self.method.remember(search.history, last.origin, taken, pair.taken)
            history = select(verdict.action == go.RETRY, search.history, history)
            value = verdict.point.value.astype(course.slope.dtype)
            plan = None
            if self.method.is_adaptive:
                line = Line(verdict.point.params, course.direction, self.box)
                survey = line.survey(verdict.point.grad)
                plan, history = self.method.plan(history, value, course.slope, survey)
            state = machine.start(self.method, history, value, course.slope, verdict.noise, plan)
            first = state.step if course.longest is None else jnp.fmin(state.step, course.longest)
            step = jnp.where(course.stage == go.SEARCH, first, course.step)
            return state._replace(step=step), history

        under_way = last._replace(step=course.step), search.history
        state, history = choose(verdict.needs_direction, new_search, under_way, report.unbatched)
        return _Search(course.direction, course.stage, state, history)

    def _count(
        self, state: _State, report: Report, verdict: Verdict, status: Scalar
    ) -> tuple[Scalar, Scalar, Scalar]:
        """The final status, given the ending's, and the two counts. A watcher hears of them."""
        stepped = report.accepted | (verdict.action == go.FALL_BACK)
        num_iters = state.num_iters + stepped.astype(jnp.int32)
        num_evals = state.num_evals + report.running.astype(jnp.int32)
        status = first_match(
            (~report.running, state.status),
            (report.is_start & ~report.is_finite, code(Status.NON_FINITE)),
            *([] if self.box is None else [(~self.box.valid, code(Status.STALLED))]),
            (status != RUNNING, status),
            *self._ask_stop(state, report, num_iters, verdict.point),
            (~self.method.in_range(), code(Status.STALLED)),
            (_is_spent(num_iters, self.max_iters), code(Status.MAX_ITERS)),
            (_is_spent(num_evals, self.max_evals), code(Status.MAX_EVALS)),
            otherwise=RUNNING,
        )
        if self.watcher is not None:
            ended = report.running & (status != RUNNING)
            self.watcher.tell(stepped, ended, num_iters, self.objective.as_given(verdict.point))
        return status, num_iters, num_evals

    def _ask_stop(
        self, state: _State, report: Report, num_iters: Scalar, point: Point
    ) -> list[tuple[Flag, Any]]:
        if self.stop is None:
            return []
        point, last = map(self.objective.as_given, (point, state.iterates.point))
        ask = functools.partial(self.stop.says_yes, num_iters, point, last.value)
        says_yes = choose(report.accepted, ask, report.accepted, report.unbatched)
        return [(says_yes, code(Status.STOPPED))]

    @property
    def has_effects(self) -> bool:
        stop_has = self.stop is not None and bool(self.stop.program.jaxpr.effects)
        return stop_has or bool(self.objective.jaxpr.effects)

    def line(self, state: _State) -> Line:
        return Line(state.iterates.point.params, state.search.direction, self.box)

    @property
    def _ending(self) -> Ending:
        if not self.verifies:
            return Textbook(gtol=self.gtol, box=self.box, noise=self.method.noise)
        return Verified(
            gtol=self.gtol,
            box=self.box,
            gtol_is_given=self.gtol_is_given,
            noise=self.method.noise,
            measures_noise=self.measures_noise,
            guards_model=self.keeps_memory,
            initial=self.params,
        )


def _is_spent(count: Scalar, budget: Scalar) -> Flag:
    """True for a traced budget of NaN too."""
    return ~(count.astype(budget.dtype) < budget)

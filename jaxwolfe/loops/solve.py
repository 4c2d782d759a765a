"""A whole solve as one flat loop for the engine.

Each iteration of the loop is one evaluation. It advances the current search; if that search ends,
the same iteration takes the step and starts the next search. So in a batch, every problem is at its
own point of its own search.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxwolfe.backend.branches import choose
from jaxwolfe.backend.jaxprs import Jaxpr
from jaxwolfe.backend.platforms import barrier_on_cpu
from jaxwolfe.common import Flag, Leaves, Scalar, first_match, pytree_class, select, static
from jaxwolfe.directions.rule import Context, Rule, Step, feasible_direction
from jaxwolfe.engine.problem import Problem
from jaxwolfe.linalg import vectors
from jaxwolfe.linalg.box import Box, closed_around
from jaxwolfe.linalg.secant import SecantPair, free_change, pair_of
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
from jaxwolfe.termination.ending import Course, Ending, OtherStart, Report, Verdict
from jaxwolfe.termination.measured import Measured


class _Iterates(NamedTuple):
    point: Point
    best: Point
    """The lowest point seen, unless `point` is lower. So a step downhill need not copy anything."""

    @property
    def lowest(self) -> Point:
        return select(self.point.value < self.best.value, self.point, self.best)

    def restarted(self, params: Leaves) -> "_Iterates":
        """The iterates of a solve that is to begin again at `params`, where it has no value yet."""
        unknown = jnp.full_like(self.point.value, jnp.inf)
        return _Iterates(self.point._replace(params=params, value=unknown), self.lowest)


class Solution(NamedTuple):
    point: Point
    status: Scalar
    num_iters: Scalar
    num_evals: Scalar
    memory: Any


class _Search(NamedTuple):
    direction: Leaves
    is_start: Flag
    """Whether the trial is the point itself, which has no value yet."""
    state: machine.SearchState
    history: History


class _Model(NamedTuple):
    memory: Any
    notes: Any


class _State(NamedTuple):
    iterates: _Iterates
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
        model = _Model(memory, self.rule.notes(wide, self.memory))
        # Adding −0 changes no bit, so the first trial is the start itself.
        nowhere = vectors.negate(vectors.zeros_like(wide))
        history = self.method.blank_history(zero.dtype)
        plan = Plan(zero, zero, zero) if self.method.is_adaptive else None
        idle = machine.start(
            self.method, history, zero, zero, zero if self.verifies else None, plan
        )
        return _State(
            iterates=_Iterates(point, point),
            search=_Search(nowhere, jnp.ones((), bool), idle._replace(step=zero), history),
            model=model,
            ending=self._ending(None).start(point),
            status=jnp.asarray(RUNNING),
            num_iters=count,
            num_evals=count,
        )

    def evaluate(self, state: _State) -> Point:
        scale = self.objective.loss_scale(state.iterates.point)
        return self.objective.trial(self.line(state).at(state.search.state.step), scale)

    def advance(self, state: _State, trial: Point, unbatched: bool) -> _State:
        running = jnp.ones((), bool) if unbatched else ~self.done(state)
        ending = self._ending(state)
        searched, report = self._advance_search(state, trial, ending, running, unbatched)
        report = ending.judge(state.ending, report)
        report = report._replace(pair=report.pair._replace(taken=report.pair.taken & running))
        iterates, report = _take_step(state.iterates, trial, report, running)
        reviewed, verdict = ending.review(state.ending, report)
        model, pair = self._update_model(state, trial, report, verdict)
        model, proposed = self._propose(state.search, model, report, pair, verdict, running)

        def turn() -> tuple[Any, _Search, _Iterates, Scalar]:
            other_start = self.other_start(model.memory)
            after, course = ending.steer(reviewed, report, proposed, iterates.best, other_start)
            search = self._follow(course, state.search.history, searched, report)
            has_ended = verdict.status != RUNNING
            status = jnp.where(has_ended, verdict.status, course.status)
            if course.restart is None:
                return after, search, iterates, status
            restarts, params = course.restart
            restart = functools.partial(_restarted, search, iterates, params)
            moved = choose(restarts & running & ~has_ended, restart, (search, iterates), unbatched)
            return after, *moved, status

        same_line = state.search._replace(state=searched._replace(step=verdict.step))
        going_on = reviewed, same_line, iterates, verdict.status
        ends_line = verdict.ends_line | (proposed.status != verdict.status)
        reviewed, search, iterates, status = choose(ends_line, turn, going_on, unbatched)
        status, num_iters, num_evals = self._count(state, report, status, running)
        return _State(iterates, search, model, reviewed, status, num_iters, num_evals)

    def other_start(self, memory: Any) -> OtherStart | None:
        """Where a rule with this `memory` would begin again. Only a fit has such a place."""
        return None

    def done(self, state: _State) -> Flag:
        return state.status != RUNNING

    def result(self, state: _State) -> Solution:
        stays = succeeded(state.status) | (state.status == code(Status.STOPPED))
        point = select(stays, state.iterates.point, state.iterates.lowest)
        memory = self.rule.stored(state.model.memory) if self.keeps_memory else None
        is_outside = succeeded(state.status) & jnp.logical_not(self.rule.allows(point.params))
        status = jnp.where(is_outside, code(Status.STALLED), state.status)
        return Solution(point, status, state.num_iters, state.num_evals, memory)

    def _advance_search(
        self, state: _State, point: Point, ending: Ending, running: Flag, unbatched: bool
    ) -> tuple[machine.SearchState, Report]:
        (_, is_start, search, _), line, old = state.search, self.line(state), state.iterates.point
        value, slope, moved, _ = line.read(search.step, point)
        trial = Trial(search.step, value, slope)
        search, _ = machine.advance(self.method, search, value, slope, moved, unbatched)
        search = line.aim(self.method, search, trial.step, unbatched)
        accepted = ~is_start & made_a_step(search.status) & (search.best.step == trial.step)

        # Where the values are all rounding, a search may refuse the very point that is wanted.
        if self.gtol_is_given:
            unseen = lost_in_noise(search.origin, trial, self.method.noise)
        else:
            unseen = (value == 0) & (search.origin.value > 0)
        is_met = functools.partial(ending.meets_gtol, point)
        accepted = choose(unseen & ~accepted & ~is_start, is_met, accepted, unbatched)
        s, y = vectors.subtract((point.params, point.grad), (old.params, old.grad))
        return search, Report(
            origin=search.origin,
            trial=trial,
            pair=pair_of(s, y, accepted, self.box),
            slope=vectors.dot(projected(old, self.box).grad, s).astype(slope.dtype),
            point=old,
            is_start=running & is_start,
            failed=running & ~is_start & ~accepted & (search.status != RUNNING),
            next_step=search.step,
            num_evals=state.num_evals,
            unbatched=unbatched,
        )

    def _update_model(
        self, state: _State, trial: Point, report: Report, verdict: Verdict
    ) -> tuple[_Model, SecantPair]:
        """The model after the report's pair, and that pair as the model saw it."""
        (memory, notes), pair, forget = state.model, report.pair, verdict.forgets
        y = free_change(pair.s, pair.y, report.point.params, self.box)
        pair = pair._replace(y=y, taken=pair.taken & verdict.teaches_rule)
        step = Step(
            length=report.trial.step,
            predicted=-0.5 * report.origin.slope,
            start=projected(state.iterates.point, self.box),
            end=trial,
            arrived=report.arrived,
            noise=allowance(report.origin, self.method.noise),
            after_restart=verdict.after_restart,
            starts_over=verdict.starts_over,
            notes=notes,
            unbatched=report.unbatched,
        )
        memory = self.rule.learn(memory, pair, forget, step)
        return _Model(memory, self.rule.notes_after(notes, pair, forget)), pair

    def _propose(
        self,
        search: _Search,
        model: _Model,
        report: Report,
        pair: SecantPair,
        verdict: Verdict,
        running: Flag,
    ) -> tuple[_Model, Course]:
        """The rule's direction if the verdict asks for one, and otherwise the same line."""
        point, slope = report.point, report.origin.slope
        needed = running & verdict.asks_rule & (verdict.status == RUNNING)

        def new_line() -> tuple[Any, Leaves, Scalar]:
            context = Context(
                params=point.params,
                value=point.value,
                grad=vectors.widen(point.grad),
                pair=pair,
                hessian=functools.partial(self.objective.model_product, point.params),
                needed=needed,
                unbatched=report.unbatched,
                in_solve=True,
            )
            memory, direction = feasible_direction(self.rule, model.memory, context, self.box)
            along = vectors.dot(projected(point, self.box).grad, direction)
            return memory, direction, along.astype(slope.dtype)

        same_line = model.memory, search.direction, slope
        memory, direction, slope = choose(needed, new_line, same_line, report.unbatched)
        is_own = verdict.asks_rule & ~verdict.forgets
        converged = self.rule.has_converged(memory, -0.5 * slope, point, is_own)
        status = jnp.where(converged, code(Status.SUCCESS), verdict.status)
        return model._replace(memory=memory), Course(status, direction, slope)

    def _follow(
        self, course: Course, history: History, last: machine.SearchState, report: Report
    ) -> _Search:
        """A new search along the `course`, after the `last` one."""
        point, has_stepped = report.point, report.pair.taken
        taken = select(has_stepped, report.trial, last.origin.as_trial())
        history = self.method.remember(history, last.origin, taken, has_stepped)
        value, plan = point.value.astype(course.slope.dtype), None
        if self.method.is_adaptive:
            survey = Line(point.params, course.direction, self.box).survey(point.grad)
            plan, history = self.method.plan(history, value, course.slope, survey)
        state = machine.start(self.method, history, value, course.slope, course.noise, plan)
        step = state.step if course.longest is None else jnp.fmin(state.step, course.longest)
        if course.step is not None:
            step = jnp.where(jnp.isnan(course.step), step, course.step)
        return _Search(course.direction, jnp.zeros((), bool), state._replace(step=step), history)

    def _count(
        self, state: _State, report: Report, status: Scalar, running: Flag
    ) -> tuple[Scalar, Scalar, Scalar]:
        """The final status, given the ending's, and the two counts. A watcher hears of them."""
        stepped = report.pair.taken
        num_iters = state.num_iters + stepped.astype(jnp.int32)
        num_evals = state.num_evals + running.astype(jnp.int32)
        status = first_match(
            (~running, state.status),
            (report.is_start & ~report.is_finite, code(Status.NON_FINITE)),
            *([] if self.box is None else [(~self.box.valid, code(Status.STALLED))]),
            (status != RUNNING, status),
            *self._ask_stop(state, report, num_iters, report.point),
            (~self.method.in_range(), code(Status.STALLED)),
            (_is_spent(num_iters, self.max_iters), code(Status.MAX_ITERS)),
            (_is_spent(num_evals, self.max_evals), code(Status.MAX_EVALS)),
            otherwise=RUNNING,
        )
        if self.watcher is not None:
            ended = running & (status != RUNNING)
            self.watcher.tell(stepped, ended, num_iters, self.objective.as_given(report.point))
        return status, num_iters, num_evals

    def _ask_stop(
        self, state: _State, report: Report, num_iters: Scalar, point: Point
    ) -> list[tuple[Flag, Any]]:
        if self.stop is None:
            return []
        point, last = map(self.objective.as_given, (point, state.iterates.point))
        ask = functools.partial(self.stop.says_yes, num_iters, point, last.value)
        says_yes = choose(report.pair.taken, ask, report.pair.taken, report.unbatched)
        return [(says_yes, code(Status.STOPPED))]

    @property
    def other_jaxprs(self) -> list[Jaxpr]:
        return self.rule.jaxprs + ([] if self.stop is None else [self.stop.program.jaxpr])

    def line(self, state: _State) -> Line:
        return Line(state.iterates.point.params, state.search.direction, self.box)

    def _without_frozen(self, state: _State) -> Box:
        """The box, closed around what a user's direction has never moved despite its gradient."""
        point, resting = state.iterates.point, self.rule.resting(state.model.memory)
        assert point.grad is not None
        still = [
            rests & (x == x0)
            for rests, x, x0 in zip(resting, point.params, self.params, strict=True)
        ]
        has_begun = vectors.any_of([~flags for flags in still])
        frozen = [has_begun & flags & (g != 0) for flags, g in zip(still, point.grad, strict=True)]
        return closed_around(self.box, point.params, frozen)

    def _ending(self, state: _State | None) -> Ending:
        box = self._without_frozen(state) if state and self.rule.is_users else self.box
        if not self.verifies:
            return Ending(gtol=self.gtol, box=box, noise=self.method.noise)
        return Measured(
            gtol=self.gtol,
            box=box,
            gtol_is_given=self.gtol_is_given,
            noise=self.method.noise,
            measures_noise=self.measures_noise,
            keeps_rule=self.rule.keeps_the_lead,
            trusts_rule=self.rule.knows_curvature,
            only_by_rule=self.rule.is_users,
            initial=self.params,
        )


def _take_step(
    iterates: _Iterates, trial: Point, report: Report, running: Flag
) -> tuple[_Iterates, Report]:
    """Go to the `trial` if the report says so. The new report has the point that results."""
    (old, best), trial, taken = iterates, trial._replace(linear=None), report.pair.taken

    def lower() -> Point:
        return select(taken, old, trial)

    is_first = report.is_start & (report.num_evals == 0)
    left_lower = taken & (old.value <= trial.value) & (old.value < best.value)
    is_lower = running & report.is_finite & report.may_return
    is_lower &= trial.value < jnp.minimum(old.value, best.value)
    best = choose(is_first | left_lower | (is_lower & ~taken), lower, best, report.unbatched)
    # With all that reads the old point done first, XLA overwrites it in place.
    old, best, pair = barrier_on_cpu((old, best, report.pair))
    point = select(report.arrived, trial, old)
    return _Iterates(point, best), report._replace(pair=pair, point=point)


def _restarted(search: _Search, iterates: _Iterates, params: Leaves) -> tuple[_Search, _Iterates]:
    """The line whose one trial is `params`, as a start."""
    idle = search.state._replace(step=jnp.zeros_like(search.state.step))
    nowhere = _Search(
        vectors.zeros_like(search.direction), jnp.ones((), bool), idle, search.history
    )
    return nowhere, iterates.restarted(params)


def _is_spent(count: Scalar, budget: Scalar) -> Flag:
    """True for a traced budget of NaN too."""
    return ~(count.astype(budget.dtype) < budget)

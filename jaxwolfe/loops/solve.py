"""A whole solve as one flat loop for the engine.

A trip is one evaluation. It advances the current search; if that search ends, the same trip takes
the step, turns to a new direction and starts the next search. So in a batch, every problem is at
its own point of its own search.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxwolfe.common import Flag, Scalar, first_match, pytree_class, select, static
from jaxwolfe.directions.rule import (
    Arrival,
    Move,
    Rule,
    Turn,
    confined_change,
    confined_direction,
    negate,
)
from jaxwolfe.engine.branches import choose
from jaxwolfe.engine.problem import Problem
from jaxwolfe.linalg import vectors
from jaxwolfe.loops import course, keepsake, rounds, stiffness, stopping
from jaxwolfe.loops.course import Course, Event, Evidence
from jaxwolfe.loops.floor import Floor, floor_at
from jaxwolfe.loops.keepsake import Keepsake
from jaxwolfe.loops.line import Line
from jaxwolfe.loops.place import Place, free, reach
from jaxwolfe.loops.rounds import Rounds, Ruling
from jaxwolfe.loops.stopping import Decision, Progress, Report
from jaxwolfe.loops.watching import Watcher
from jaxwolfe.objective.objective import Point
from jaxwolfe.objective.trees import Leaves
from jaxwolfe.searches.first_trial import History
from jaxwolfe.searches.method import Method
from jaxwolfe.searches.status import RUNNING, Status, code, succeeded


class Solution(NamedTuple):
    point: Point
    status: Scalar
    num_iters: Scalar
    num_evals: Scalar
    memory: Any


class _Lore(NamedTuple):
    """What it has learnt on the way."""

    memory: Any
    age: Scalar
    """The steps since the start, or since the memory was last dropped."""
    last_change: Leaves | None
    """Of the gradient in the last of them, for a rule that looks back."""
    history: History
    progress: Progress
    units: Leaves
    """As of the last review."""
    kept: Keepsake | None
    """If the caller wants the memory."""


class _Plan(NamedTuple):
    """How it goes on after a trial."""

    point: Point
    progress: Progress
    rounds: Rounds
    decision: Decision
    ruling: Ruling
    units: Leaves


class _State(NamedTuple):
    place: Place
    lore: _Lore
    course: Course
    evidence: Evidence
    rounds: Rounds
    status: Scalar
    num_iters: Scalar
    num_evals: Scalar


@pytree_class
class SolveProblem(Problem):
    rule: Rule = static()
    method: Method
    measures_noise: bool = static()
    gtol_is_given: bool = static()
    gtol: Scalar
    max_iters: Scalar
    max_evals: Scalar
    memory: Any = None
    """The rule's memory to start from."""
    keeps_memory: bool = static(default=False)
    watcher: Watcher | None = None

    @property
    def has_stragglers(self) -> bool:
        return True

    def start(self) -> _State:
        zero, count = jnp.zeros_like(self.gtol), jnp.zeros((), jnp.int32)
        wide, point = vectors.widen(self.params), self.objective.placeholder(self.params)
        place = Place(point, point, point, stiffness.blank(wide), zero)
        history = self.method.blank_history(zero.dtype)
        memory = self.rule.blank(wide) if self.memory is None else self.memory
        kept = keepsake.blank(memory) if self.keeps_memory else None
        change = vectors.zeros_like(wide) if self.rule.looks_back else None
        lore = _Lore(memory, count, change, history, stopping.blank(zero), place.stiffness, kept)
        # Adding −0 changes no bit, so the first trip evaluates the start itself.
        nowhere, floor = negate(vectors.zeros_like(wide)), self._floor(place, zero)
        first = course.anew(course.begin(self.method, history, nowhere, zero, floor))
        return _State(
            place,
            lore,
            first,
            course.blank(zero),
            rounds.blank(zero),
            jnp.asarray(RUNNING),
            count,
            count,
        )

    def evaluate(self, state: _State) -> Point:
        return self.objective.trial(self._line(state).at(state.course.step))

    def advance(self, state: _State, whole: Point, alone: bool) -> _State:
        running, line, trial = ~self.done(state), self._line(state), whole._replace(gram=None)

        # Judge the trial, and go there if it is accepted.
        reading = line.read(state.course.step, trial)
        floor = self._floor(state.place, state.evidence.gauge.noise)
        going_on, evidence, event = course.advance(
            self.method,
            state.course,
            state.evidence,
            line,
            reading,
            functools.partial(self._is_flat, trial),
            floor,
            self.measures_noise,
            alone,
        )
        event = event if alone else Event(kind=jnp.where(running, event.kind, course.NOTHING))
        counts = running & reading.finite
        reached, move = reach(state.place, floor, trial, event, counts, self.box, alone)
        move = move._replace(arrival=Arrival(event.arrived, state.course.step, whole))

        # Decide how to go on. A clear fall needs no review, nor does a search that goes on.
        routine = event.stepped & stopping.is_routine(state.lore.progress, floor, reading.value)
        floor = self._floor(reached, evidence.gauge.noise)
        review = functools.partial(self._review, state, reached, floor, event)
        usual = self._carry_on(state, reached, routine)
        plan = choose(event.any & ~routine, review, usual, alone)
        lore, move = self._learn(state, going_on, event, move, plan, floor, alone)

        # Set a new course.
        flat = self._is_flat(plan.point)
        turning = (event.search_ended | event.misled) & ~flat
        turn = functools.partial(self._turn, plan, floor, lore, going_on, move, turning, alone)
        ahead = choose(
            turning, turn, select(plan.ruling.again, course.anew(going_on), going_on), alone
        )
        gain = -0.5 * ahead.search.origin.slope
        if (
            converged := self.rule.has_converged(lore.memory, gain, floor.value, plan.point.params)
        ) is not None:
            flat |= turning & ~plan.decision.restart & converged

        stepped = event.stepped | plan.decision.fall_back
        num_iters = state.num_iters + stepped.astype(jnp.int32)
        num_evals = state.num_evals + running.astype(jnp.int32)
        status = first_match(
            (~running, state.status),
            (event.started & ~reading.finite, code(Status.NON_FINITE)),
            *([] if self.box is None else [(~self.box.valid, code(Status.STALLED))]),
            (flat, code(Status.SUCCESS)),
            (plan.ruling.at_minimum, code(Status.APPROXIMATE)),
            (plan.ruling.stalled | ~self.method.in_range(), code(Status.STALLED)),
            (_is_spent(num_iters, self.max_iters), code(Status.MAX_ITERS)),
            (_is_spent(num_evals, self.max_evals), code(Status.MAX_EVALS)),
            otherwise=RUNNING,
        )
        if self.watcher is not None:
            self.watcher.tell(
                running & stepped, running & (status != RUNNING), num_iters, plan.point
            )
        place = reached._replace(point=plan.point)
        return _State(place, lore, ahead, evidence, plan.rounds, status, num_iters, num_evals)

    def done(self, state: _State) -> Flag:
        return state.status != RUNNING

    def result(self, state: _State) -> Solution:
        place, lore = state.place, state.lore
        in_vain = rounds.in_vain(state.rounds, self._floor(place, state.rounds.noise))
        answer = select(in_vain & (state.status != code(Status.SUCCESS)), place.anchor, place.point)
        point = select(succeeded(state.status), answer, place.lowest)
        memory = None if lore.kept is None else keepsake.best(lore.kept, lore.memory)
        return Solution(point, state.status, state.num_iters, state.num_evals, memory)

    def _line(self, state: _State) -> Line:
        return Line(state.place.point.params, state.course.direction, self.box)

    def _carry_on(self, state: _State, place: Place, fell: Flag) -> _Plan:
        no, value = jnp.zeros((), bool), self._level(place.point)
        fresh = stopping.blank(jnp.zeros_like(value))._replace(level=value)
        progress = select(fell, fresh, state.lore.progress)
        return _Plan(
            place.point,
            progress,
            state.rounds,
            Decision(*[no] * 5),
            Ruling(no, no, no),
            state.lore.units,
        )

    def _review(self, state: _State, place: Place, floor: Floor, event: Event) -> _Plan:
        report = Report(
            ended=event.search_ended,
            failed=event.failed,
            misled=event.misled,
            lowest_value=self._level(place.passed),
            gain=-0.5 * state.course.step * state.course.search.origin.slope,
            promise=stiffness.promise(place.stiffness, free(place.point, self.box)).astype(
                self.gtol.dtype
            ),
            insists=self.gtol_is_given & self._is_flat(place.point, stopping.REACH),
        )
        progress, decision = stopping.decide(state.lore.progress, report, floor)
        next_rounds, ruling = rounds.rule(state.rounds, event, floor, state.num_evals)
        progress = select(ruling.again, stopping.blank(jnp.zeros_like(floor.value)), progress)
        point = select(decision.fall_back, place.passed, place.point)
        units = stiffness.units(place.stiffness, free(point, self.box).grad, floor)
        return _Plan(point, progress, next_rounds, decision, ruling, units)

    def _learn(
        self,
        state: _State,
        last: Course,
        event: Event,
        move: Move,
        plan: _Plan,
        floor: Floor,
        alone: bool,
    ) -> tuple[_Lore, Move]:
        """Also returns the move as the rule saw it."""
        lore, forget = state.lore, plan.decision.restart | plan.ruling.again
        move = move._replace(
            grad_change=confined_change(
                move.grad_change, move.params_change, plan.point.params, self.box
            ),
            taken=move.taken & ~plan.decision.restart,
            units=plan.units,
            restarted=lore.progress.restarted,
            age=lore.age,
            hint=self.memory,
            earlier_change=lore.last_change,
        )
        kept = lore.kept
        if kept is not None:
            dropped = plan.progress.restarted | plan.rounds.repeating | forget
            kept = keepsake.review(kept, lore.memory, move, dropped, floor, alone)
        history = self.method.remember(
            lore.history, last.search.origin, last.search.best, move.taken
        )
        history = select(event.search_ended, history, lore.history)
        memory = self.rule.learn(lore.memory, move, forget, alone)
        age = jnp.where(forget, 0, lore.age + move.taken.astype(jnp.int32))
        change = lore.last_change and select(move.taken, move.grad_change, lore.last_change)
        return _Lore(memory, age, change, history, plan.progress, plan.units, kept), move

    def _turn(
        self,
        plan: _Plan,
        floor: Floor,
        lore: _Lore,
        last: Course,
        move: Move,
        needed: Flag,
        alone: bool,
    ) -> Course:
        """The next course: the rule's direction, or else steepest descent in the right units."""
        point, decision = plan.point, plan.decision
        grad, floor = vectors.widen(point.grad), floor._replace(value=self._level(point))
        # A search that was merely cut short could not mend a rough first trial either.
        cut_short = last.search.status == code(Status.MAX_EVALS)
        checking = decision.probe | decision.settled | (last.stage == course.PROBE)
        afresh = checking | (decision.restart & ~cut_short)
        hessian = functools.partial(self.objective.model_product, point.params)
        turn = Turn(grad, move, hessian, needed & ~afresh, alone)
        usual = confined_direction(self.rule, lore.memory, turn, point.params, self.box)
        slope = vectors.dot(grad, usual).astype(self.gtol.dtype)
        converged = decision.near_floor & (-0.5 * slope <= floor.spent)

        def in_own_units() -> tuple[Leaves, Scalar, Scalar, Scalar]:
            direction = stiffness.descent(plan.units, vectors.widen(free(point, self.box).grad))
            slope = vectors.dot(grad, direction).astype(self.gtol.dtype)
            stage = first_match(
                (converged | decision.settled, course.GLANCE),
                (decision.probe, course.PROBE),
                otherwise=course.SEARCH,
            )
            return direction, slope, stage, course.first_check(stage, slope, floor)

        searching = usual, slope, jnp.asarray(course.SEARCH), slope
        direction, slope, stage, step = choose(afresh | converged, in_own_units, searching, alone)
        ahead = course.begin(self.method, lore.history, direction, slope, floor)
        return course.at(ahead, stage, jnp.where(stage == course.SEARCH, ahead.step, step))

    def _floor(self, place: Place, measured: Scalar) -> Floor:
        eps = vectors.epsilon([self.params, place.point.value])
        value, first = self._level(place.point), self._level(place.anchor)
        return floor_at(value, first, place.grain, self.method.noise, measured, eps)

    def _is_flat(self, point: Point, within: float = 1.0) -> Flag:
        return vectors.within(free(point, self.box).grad, within * self.gtol)

    def _level(self, point: Point) -> Scalar:
        """The value of `point` in the dtype of the search."""
        return point.value.astype(self.gtol.dtype)


def _is_spent(count: Scalar, budget: Scalar) -> Flag:
    """True for a traced budget of NaN too."""
    return ~(count.astype(budget.dtype) < budget)

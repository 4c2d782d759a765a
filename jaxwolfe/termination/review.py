"""The default ending: runs the termination tests on each trial, and gives one verdict."""

import functools

import jax.numpy as jnp

from jaxwolfe.backend.branches import choose, computed_once, seldom
from jaxwolfe.common import Flag, Leaves, Scalar, pytree_class, select, static
from jaxwolfe.linalg import vectors
from jaxwolfe.linalg.secant import SecantPair
from jaxwolfe.objective.objective import Point, projected
from jaxwolfe.searches.status import RUNNING, Status, code
from jaxwolfe.termination import (
    convergence,
    diagnosis,
    diagonal,
    findings,
    noise,
    progress,
    reach,
    strays,
    verification,
)
from jaxwolfe.termination import verdict as go
from jaxwolfe.termination.accuracy import (
    GRADIENT_ROUNDING,
    Accuracy,
    accuracy_at,
    last_places,
    variation,
)
from jaxwolfe.termination.state import Estimates, Record, State, blank
from jaxwolfe.termination.verdict import Course, Ending, Iterates, Report, Verdict, meets_gtol

QUICK_FIT = 12
"""Most fits meet their own test within this many full steps, which therefore count as routine."""


@pytree_class
class Verified(Ending):
    gtol_is_given: bool = static()
    measures_noise: bool = static()
    guards_model: bool = static()
    """Whether the caller wants the model for a later solve."""
    initial: Leaves

    def start(self, point: Point) -> State:
        return blank(point, jnp.zeros_like(self.gtol), self.guards_model)

    def review(
        self, state: State, report: Report, iterates: Iterates, pair: SecantPair
    ) -> tuple[State, Verdict]:
        last, before = state, self._accuracy(state, report.search.origin.value)
        is_start, unbatched = report.is_start, report.unbatched
        first = choose(is_start, lambda: iterates.point, last.restart_point, unbatched)
        estimates = self._estimates(state, report, iterates, pair, before)
        first_value = jnp.where(report.num_evals == 0, report.trial.value, state.first_value)
        state = state._replace(first_value=first_value, restart_point=first, estimates=estimates)

        # Mostly a clear gain leads straight to the next search.
        record, value = state.record, iterates.point.value.astype(self.gtol.dtype)
        is_routine = is_start | (
            report.accepted & progress.is_clear_gain(record.progress, before, report.trial.value)
        )
        if report.point.linear is not None:
            is_routine |= report.all_accepted & (report.num_evals < QUICK_FIT)
        routine = Verdict(
            status=jnp.asarray(RUNNING),
            action=jnp.asarray(go.NEXT_SEARCH),
            iterates=iterates,
            stage=jnp.asarray(go.SEARCH),
            step=report.search.step,
            after_restart=record.progress.restarted,
        )
        faded = noise.after_step(record.noise, report.search.origin, report.trial, is_start)
        onward = record._replace(
            progress=progress.at(value), noise=faded, variation=jnp.full_like(value, jnp.inf)
        )
        in_full = functools.partial(self._review_in_full, last, state, report, routine, pair)
        record, verdict = choose(~is_routine, in_full, (onward, routine), unbatched)

        state = state._replace(record=record)
        if self.guards_model:
            state = state._replace(is_spoilt=self._spoils_model(state, verdict, pair))
        if self.gtol_is_given:  # This test needs no new direction, so it spares one.
            status = jnp.where(self._is_met(verdict), code(Status.SUCCESS), verdict.status)
            verdict = verdict._replace(status=status)
        verdict = verdict._replace(noise=record.noise.level, spoils_model=state.is_spoilt)
        return computed_once((state, verdict), unbatched)

    def _estimates(
        self, state: State, report: Report, iterates: Iterates, pair: SecantPair, before: Accuracy
    ) -> Estimates:
        bounds = diagonal.learn(state.estimates.diagonal, report, pair, before)
        last_place = vectors.total(last_places(projected(iterates.point, self.box), bounds))
        return Estimates(bounds, last_place.astype(self.gtol.dtype))

    def _review_in_full(
        self, last: State, state: State, report: Report, routine: Verdict, pair: SecantPair
    ) -> tuple[Record, Verdict]:
        """`last` is the state before the trial, and `state` has the estimates after it."""
        record, search = self._with_variation(state, routine.point), report.search
        before = self._accuracy(last, search.origin.value)
        faded = noise.after_step(record.noise, search.origin, report.trial, report.is_start)
        arrival = jnp.asarray(findings.SEARCH_ENDED), search.step, faded, record.stall
        examine = functools.partial(
            findings.examine, record.noise, record.stall, report, before, self.measures_noise
        )
        finding, step, noisy, stall = choose(~report.arrived, examine, arrival, report.unbatched)
        record = record._replace(noise=noisy, stall=stall)

        stage = jnp.where(report.stage == go.CHECK, go.DIAGNOSE, report.stage)
        same_line = routine._replace(action=jnp.asarray(go.CONTINUE), stage=stage, step=step)
        decide = functools.partial(
            self._decide, state._replace(record=record), same_line, finding, report, pair
        )
        is_news = report.running & (finding != findings.NOTHING)
        return choose(is_news, decide, (record, same_line), report.unbatched)

    def _decide(
        self, state: State, same_line: Verdict, finding: Scalar, report: Report, pair: SecantPair
    ) -> tuple[Record, Verdict]:
        """The verdict on a `finding`, in place of going on along the `same_line`."""
        (point, best), record, dtype = same_line.iterates, state.record, self.gtol.dtype
        accuracy, bounds = self._accuracy(state, point.value), state.estimates.diagonal
        free = projected(point, self.box)
        predicted = diagonal.predicted_reduction(bounds, free)
        by_slopes = pair.sy / 2 - vectors.dot(free.grad, pair.s)
        is_near = meets_gtol(point, progress.SCATTER * self.gtol, self.box)
        searched, action, stage = progress.after_search(
            record.progress,
            report,
            accuracy,
            spent=(report.num_evals - record.verification.began).astype(dtype),
            by_slopes=by_slopes.astype(dtype),
            best_value=best.value.astype(dtype),
            predicted=predicted.astype(dtype),
            near_gtol=self.gtol_is_given & is_near,
        )
        # More noise excuses the failures so far.
        ended, retries = finding == findings.SEARCH_ENDED, finding == findings.MORE_NOISE
        excused = record.progress._replace(restarted=record.progress.restarted & ~retries)
        again = jnp.where(report.stage == go.SEARCH, go.SEARCH, go.SCALED_SEARCH)
        action = jnp.where(ended, action, go.RETRY)
        onward = same_line._replace(
            action=action,
            iterates=Iterates(select(action == go.FALL_BACK, best, point), best),
            stage=jnp.where(ended, stage, again),
        )
        going_on = record._replace(progress=select(ended, searched, excused)), onward
        end = functools.partial(self._end_or_verify, state, same_line, finding, report, pair)
        return choose(finding >= findings.CONFIRMED, end, going_on, report.unbatched)

    def _end_or_verify(
        self, state: State, same_line: Verdict, finding: Scalar, report: Report, pair: SecantPair
    ) -> tuple[Record, Verdict]:
        """The verdict on a minimum or a stall: a status, or a restart from here or elsewhere."""
        record, point = state.record, same_line.point
        accuracy, is_first = self._accuracy(state, point.value), ~record.verification.under_way
        put_back, strayed = strays.put_back(self.initial, point, pair, accuracy.scale)
        elsewhere = select(strayed, put_back, verification.backed_off(self.initial, point))
        moves = is_first & (strayed | verification.may_be_on_a_ramp(finding, accuracy))
        left = diagonal.predicted_reduction(state.estimates.diagonal, projected(point, self.box))
        fall = state.first_value - accuracy.value
        is_lost = verification.is_lost_in_noise(left.astype(fall.dtype), fall, accuracy)
        restarts, status = verification.after_finding(
            record.verification, finding, accuracy, report.num_evals, moves, is_lost
        )
        moves &= restarts
        backs_off = moves & ~strayed
        status = jnp.where(
            self._is_running_off(state, point) & ~restarts, code(Status.STALLED), status
        )
        if report.other_start is not None:
            ask = functools.partial(report.other_start, point)
            is_due = report.running & (finding >= findings.CONFIRMED)
            is_due &= verification.has_paid(record.verification, accuracy)
            params, leaves = seldom(is_due, ask, (point.params, is_due))
            elsewhere = select(leaves, params, elsewhere)
            restarts, moves, backs_off = restarts | leaves, moves | leaves, backs_off & ~leaves

        # A restart from a new point keeps the best so far. One from the same point forgets it, so
        # that it runs exactly as a new solve would.
        unknown = point._replace(params=elsewhere, value=jnp.full_like(point.value, jnp.inf))
        start = select(moves, Iterates(unknown, same_line.iterates.lowest), Iterates(point, point))
        zero = jnp.zeros_like(self.gtol)
        verifying = verification.begun(
            record.verification, accuracy, report.num_evals + 1, backs_off
        )
        restart = same_line._replace(
            action=jnp.asarray(go.VERIFY), iterates=start, stage=jnp.asarray(go.START), step=zero
        )
        return select(
            restarts,
            (record._replace(progress=progress.blank(zero), verification=verifying), restart),
            (record, same_line._replace(status=status)),
        )

    def _spoils_model(self, state: State, verdict: Verdict, pair: SecantPair) -> Flag:
        """Restarts drop all that the model knew, and the last steps teach it only rounding.

        A visible step makes up for that.
        """
        accuracy, eps = self._accuracy(state, verdict.point.value), vectors.epsilon(pair.s)
        sy, taken = pair.sy.astype(accuracy.value.dtype), pair.taken & ~verdict.drops_model
        rounding = accuracy.gradient + GRADIENT_ROUNDING * eps**2 * jnp.abs(accuracy.value)
        blurred, visible = taken & (abs(sy) < rounding), taken & (sy > accuracy.error)
        dropped = state.record.progress.restarted | state.record.verification.under_way
        assert state.is_spoilt is not None
        return dropped | (~visible & (blurred | state.is_spoilt))

    def steer(
        self, state: State, report: Report, verdict: Verdict, proposed: Course
    ) -> tuple[State, Course]:
        leaves_model = verdict.needs_direction & (verdict.stage != go.SEARCH)
        turn = functools.partial(self._turn, state, verdict, proposed)
        course, stall = choose(leaves_model, turn, (proposed, state.record.stall), report.unbatched)
        state = state._replace(record=state.record._replace(stall=stall))
        if report.point.linear is None:
            longest = reach.longest_step(self.initial, verdict.point.params, course.direction)
            course = course._replace(longest=longest.astype(self.gtol.dtype))
        else:
            # After a restart from elsewhere, the end before it may be the better.
            stands = ~state.record.verification.under_way | self._is_lowest(state, verdict)
            course = course._replace(status=jnp.where(stands, course.status, verdict.status))
        if self.gtol_is_given:
            return state, course
        test = functools.partial(self._second_test, state, report, verdict, course)
        unmet = state.grace, course.status
        grace, status = choose(self._is_met(verdict), test, unmet, report.unbatched)
        return state._replace(grace=grace), course._replace(status=status)

    def _turn(
        self, state: State, verdict: Verdict, proposed: Course
    ) -> tuple[Course, diagnosis.Diagnosis]:
        """A line along the scaled gradient, unless the model may yet gain something.

        Also the state of a diagnosis on that line.
        """
        grad = vectors.widen(projected(verdict.point, self.box).grad)
        accuracy = self._accuracy(state, verdict.point.value)
        direction = diagonal.descent(state.estimates.diagonal, grad, accuracy)
        slope = vectors.dot(grad, direction).astype(self.gtol.dtype)
        spent = verdict.trusts_direction & (-0.5 * proposed.slope <= accuracy.unattainable)
        checks = spent | (verdict.stage == go.CHECK)
        other = jnp.where(verdict.stage == go.DIAGNOSE, go.DIAGNOSE, go.SEARCH)
        # Parameters that are all near 0 tell nothing of their scale.
        longest = reach.longest_step(self.initial, verdict.point.params, direction, least=1)
        near = diagnosis.NEAR * longest.astype(slope.dtype)
        steps = (
            diagnosis.check_step(slope, accuracy, near),
            diagnosis.first_step(slope, accuracy, near),
        )
        scaled = Course(
            status=proposed.status,
            direction=direction,
            slope=slope,
            stage=jnp.where(checks, go.CHECK, other),
            step=jnp.where(checks, *steps),
        )
        modelled = proposed._replace(stage=jnp.asarray(go.SEARCH))
        course = select(spent | ~verdict.trusts_direction, scaled, modelled)
        return course, state.record.stall._replace(near=near)

    def _second_test(
        self, state: State, report: Report, verdict: Verdict, course: Course
    ) -> tuple[Scalar, Scalar]:
        """The grace that is used and the status, at a point that meets the default `gtol`."""
        point = projected(verdict.point, self.box)
        state = state._replace(record=self._with_variation(state, point))
        accuracy, by_model = self._accuracy(state, point.value), -0.5 * course.slope
        # The model knows nothing of a parameter that has not moved.
        by_gradient = diagonal.predicted_reduction(state.estimates.diagonal, point)
        most = jnp.maximum(by_model, by_gradient.astype(by_model.dtype))
        grace = convergence.use_grace(state.grace, most, report.search.origin.value, accuracy)
        passed = verdict.needs_direction & convergence.nothing_is_left(most, accuracy, grace)
        passed &= self._is_lowest(state, verdict)
        passed |= verdict.status == code(Status.APPROXIMATE)
        stalled = verdict.status == code(Status.STALLED)
        passed |= stalled & convergence.is_all_rounding(accuracy, grace)
        passed |= vectors.within(point.grad, jnp.zeros_like(most))
        passed &= ~self._is_running_off(state, point)
        return grace, jnp.where(passed, code(Status.SUCCESS), course.status)

    def answer(self, state: State, iterates: Iterates, status: Scalar) -> Point:
        accuracy = self._accuracy(state, iterates.point.value)
        in_vain = verification.was_in_vain(state.record.verification, accuracy)
        restarted_at = state.restart_point.value.astype(self.gtol.dtype)
        has_moved = restarted_at > state.record.verification.last_end + accuracy.last_place
        stands = in_vain & ~has_moved & (status != code(Status.SUCCESS))
        return select(stands, state.restart_point, iterates.point)

    def _with_variation(self, state: State, point: Point) -> Record:
        varies = variation(projected(point, self.box), self.initial, state.estimates.diagonal)
        return state.record._replace(variation=varies.astype(self.gtol.dtype))

    def _is_running_off(self, state: State, point: Point) -> Flag:
        accuracy, free = self._accuracy(state, point.value), projected(point, self.box)
        fall = state.first_value - accuracy.value
        return reach.is_running_off(self.initial, free, fall, accuracy)

    def _is_met(self, verdict: Verdict) -> Flag:
        return meets_gtol(verdict.point, self.gtol, self.box) & (verdict.action != go.VERIFY)

    def _is_lowest(self, state: State, verdict: Verdict) -> Flag:
        accuracy, best = self._accuracy(state, verdict.point.value), verdict.iterates.best
        return accuracy.value <= best.value.astype(self.gtol.dtype) + accuracy.error

    def _accuracy(self, state: State, value: Scalar) -> Accuracy:
        first, dtype = state.restart_point, self.gtol.dtype
        return accuracy_at(
            value=value.astype(dtype),
            first=first.value.astype(dtype),
            last_place=state.estimates.last_place,
            assumed=self.noise,
            measured=state.record.noise.level,
            eps=vectors.epsilon([first.params, first.value]),
            varies=state.record.variation,
        )

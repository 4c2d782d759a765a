"""Runs the termination tests on each trial of a solve, and gives one verdict."""

import functools
from typing import NamedTuple

import jax.numpy as jnp

from jaxwolfe.backend.branches import choose
from jaxwolfe.common import Flag, Leaves, Scalar, first_match, select
from jaxwolfe.linalg import vectors
from jaxwolfe.linalg.box import Box
from jaxwolfe.linalg.secant import SecantPair
from jaxwolfe.objective.objective import Point
from jaxwolfe.searches.status import RUNNING, Status, code
from jaxwolfe.termination import (
    convergence,
    diagnosis,
    diagonal,
    findings,
    noise,
    progress,
    strays,
    verification,
)
from jaxwolfe.termination import verdict as go
from jaxwolfe.termination.accuracy import GRADIENT_ROUNDING, Accuracy, accuracy_at, last_places
from jaxwolfe.termination.verdict import Iterates, Report, Verdict


class TerminationState(NamedTuple):
    noise: noise.NoiseEstimate
    stall: diagnosis.Diagnosis
    diagonal: Leaves
    last_place: Scalar
    progress: progress.Progress
    verification: verification.Verification
    scaling: Leaves
    """A scale for each parameter, from `diagonal` as of the last trial that was no clear gain."""
    grace: Scalar
    """How much of the grace period of `convergence` is used."""


class Termination(NamedTuple):
    """The options of the tests. `noise` is the relative error that is assumed in a value."""

    gtol: Scalar
    gtol_is_given: bool
    noise: Scalar
    measures_noise: bool
    box: Box | None
    initial: Leaves

    def start(self) -> TerminationState:
        zero, unknown = jnp.zeros_like(self.gtol), diagonal.blank(vectors.widen(self.initial))
        return TerminationState(
            noise=noise.blank(zero),
            stall=diagnosis.blank(zero),
            diagonal=unknown,
            last_place=zero,
            progress=progress.blank(zero),
            verification=verification.Verification(under_way=jnp.zeros((), bool), noise=zero),
            scaling=unknown,
            grace=zero,
        )

    def review(
        self, state: TerminationState, report: Report, iterates: Iterates, pair: SecantPair
    ) -> tuple[TerminationState, Verdict]:
        """Take in a trial. If it was accepted, `iterates` has already moved there."""
        before = self._accuracy(state, iterates, report.search.origin.value)
        state, finding, step = self._observe(state, report, iterates.point, pair, before)
        accuracy = self._accuracy(state, iterates, iterates.point.value)

        # Mostly the line goes on, or a clear gain leads straight to the next search.
        gained = report.accepted & progress.is_clear_gain(
            state.progress, before, report.trial.value
        )
        verdict = Verdict(
            status=jnp.asarray(RUNNING),
            action=jnp.where(gained, go.NEXT_SEARCH, go.CONTINUE),
            point=iterates.point,
            stage=jnp.where(report.stage == go.CHECK, go.DIAGNOSE, report.stage),
            step=step,
            accuracy=accuracy,
            value_error=before.error,
            scaling=state.scaling,
            after_restart=state.progress.restarted,
        )
        fresh = progress.blank(jnp.zeros_like(step))._replace(level=accuracy.value)
        usual = state._replace(progress=select(gained, fresh, state.progress)), verdict

        is_news = report.running & (finding != findings.NOTHING) & ~gained
        decide = functools.partial(
            self._decide, state, verdict, finding, report, iterates.best, pair
        )
        state, verdict = choose(is_news, decide, usual, report.unbatched)
        return state, verdict._replace(scaling=state.scaling)

    def skip_review(
        self, state: TerminationState, report: Report, iterates: Iterates, diagonal: Leaves
    ) -> tuple[TerminationState, Verdict]:
        """In place of `review`, for a step that needs none. The caller knows the `diagonal`."""
        accuracy = self._accuracy(state, iterates, iterates.point.value)
        verdict = Verdict(
            status=jnp.asarray(RUNNING),
            action=jnp.asarray(go.NEXT_SEARCH),
            point=iterates.point,
            stage=jnp.asarray(go.SEARCH),
            step=report.search.step,
            accuracy=accuracy,
            value_error=accuracy.error,
            scaling=state.scaling,
            after_restart=state.progress.restarted,
        )
        return state._replace(diagonal=diagonal), verdict

    def begin_again(
        self, state: TerminationState, verdict: Verdict, params: Leaves
    ) -> tuple[TerminationState, Verdict]:
        """In place of `verdict`, a restart from `params`. The better of the two ends will stand."""
        point = verdict.point._replace(params=params, value=verdict.point.value + jnp.inf)
        zero, verifying = jnp.zeros_like(verdict.step), jnp.ones((), bool)
        state = state._replace(
            progress=progress.blank(zero),
            verification=state.verification._replace(under_way=verifying),
        )
        return state, verdict._replace(
            status=jnp.asarray(RUNNING),
            action=jnp.asarray(go.VERIFY),
            point=point,
            stage=jnp.asarray(go.START),
            step=zero,
        )

    def _observe(
        self,
        state: TerminationState,
        report: Report,
        point: Point,
        pair: SecantPair,
        before: Accuracy,
    ) -> tuple[TerminationState, Scalar, Scalar]:
        """The estimates after the trial, what it has shown, and the next step along its line."""
        faded = noise.after_step(state.noise, report.search.origin, report.trial, report.is_start)
        arrival = jnp.asarray(findings.SEARCH_ENDED), report.search.step, faded, state.stall
        examine = functools.partial(
            findings.examine, state.noise, state.stall, report, before, self.measures_noise
        )
        finding, step, noisy, stall = choose(~report.arrived, examine, arrival, report.unbatched)
        bounds = diagonal.learn(state.diagonal, report, pair, before)
        last_place = vectors.total(last_places(self.projected(point), bounds)).astype(step.dtype)
        state = state._replace(noise=noisy, stall=stall, diagonal=bounds, last_place=last_place)
        return state, finding, step

    def _decide(
        self,
        state: TerminationState,
        usual: Verdict,
        finding: Scalar,
        report: Report,
        best: Point,
        pair: SecantPair,
    ) -> tuple[TerminationState, Verdict]:
        """The verdict on a `finding`, in place of the `usual` one."""
        point, accuracy, dtype = usual.point, usual.accuracy, self.gtol.dtype
        predicted = diagonal.predicted_reduction(state.diagonal, self.projected(point))
        near_gtol = self.gtol_is_given & self.meets_gtol(point, progress.SCATTER)
        searched, action, stage = progress.after_search(
            state.progress,
            report,
            accuracy,
            best.value.astype(dtype),
            predicted.astype(dtype),
            near_gtol,
        )
        is_ending = (finding >= findings.CONFIRMED) & ~state.verification.under_way
        elsewhere = functools.partial(self._new_start, finding, accuracy, point, pair)
        start, moves = choose(is_ending, elsewhere, (point, is_ending), report.unbatched)
        verifying, restarts, status = verification.after_finding(
            state.verification, finding, accuracy, report.num_evals, moves
        )

        # More noise excuses the failures so far.
        ended, retries = finding == findings.SEARCH_ENDED, finding == findings.MORE_NOISE
        excused = state.progress._replace(restarted=state.progress.restarted & ~retries)
        new_progress = select(ended, searched, excused)
        new_progress = select(restarts, progress.blank(jnp.zeros_like(self.gtol)), new_progress)
        action = first_match(
            (restarts, go.VERIFY), (ended, action), (retries, go.RETRY), otherwise=go.CONTINUE
        )
        again = jnp.where(report.stage == go.SEARCH, go.SEARCH, go.SCALED_SEARCH)
        stage = first_match((restarts, go.START), (ended, stage), otherwise=again)
        point, step = (
            select(action == go.FALL_BACK, best, point),
            jnp.where(restarts, 0, usual.step),
        )
        point = select(restarts & moves, start, point)
        scaling = diagonal.scaling(state.diagonal, self.projected(point).grad, accuracy)
        verdict = usual._replace(status=status, action=action, point=point, stage=stage, step=step)
        return state._replace(
            progress=new_progress, verification=verifying, scaling=scaling
        ), verdict

    def _new_start(
        self, finding: Scalar, accuracy: Accuracy, point: Point, pair: SecantPair
    ) -> tuple[Point, Flag]:
        """Where else than at `point` a solve might begin again, and whether it should."""
        put_back, strayed = strays.put_back(self.initial, point, pair)
        start = select(strayed, put_back, verification.backed_off(self.initial, point))
        return start, strayed | verification.has_stalled_on_rough_loss(finding, accuracy)

    def steer(
        self, verdict: Verdict, direction: Leaves, unbatched: bool
    ) -> tuple[Leaves, Scalar, Scalar, Scalar]:
        """The new line, given the model's `direction`: its direction, slope, stage and step.

        The step is that of a check or a diagnosis. A search chooses its own.
        """
        grad = vectors.widen(self.projected(verdict.point).grad)
        value = verdict.point.value.astype(self.gtol.dtype)
        accuracy = verdict.accuracy._replace(value=value)  # It may have fallen back.
        slope = vectors.dot(grad, direction).astype(self.gtol.dtype)
        spent = (verdict.stage == go.SEARCH_OR_CHECK) & (-0.5 * slope <= accuracy.unattainable)

        def along_scaled_gradient() -> tuple[Leaves, Scalar, Scalar, Scalar]:
            direction = diagonal.descent(verdict.scaling, grad)
            slope = vectors.dot(grad, direction).astype(self.gtol.dtype)
            checks = spent | (verdict.stage == go.CHECK)
            other = jnp.where(verdict.stage == go.DIAGNOSE, go.DIAGNOSE, go.SEARCH)
            steps = diagnosis.check_step(slope, accuracy), diagnosis.first_step(slope, accuracy)
            return direction, slope, jnp.where(checks, go.CHECK, other), jnp.where(checks, *steps)

        as_given = direction, slope, jnp.asarray(go.SEARCH), slope
        return choose(spent | ~verdict.trusts_direction, along_scaled_gradient, as_given, unbatched)

    def by_gtol(self, verdict: Verdict) -> Verdict:
        """`verdict` after the test of a given `gtol`, which needs no new direction."""
        if not self.gtol_is_given:
            return verdict
        met = self._is_met(verdict)
        return verdict._replace(status=jnp.where(met, code(Status.SUCCESS), verdict.status))

    def _is_met(self, verdict: Verdict) -> Flag:
        return self.meets_gtol(verdict.point) & (verdict.action != go.VERIFY)

    def conclude(
        self,
        state: TerminationState,
        verdict: Verdict,
        report: Report,
        best: Point,
        predicted: Scalar,
    ) -> tuple[TerminationState, Scalar]:
        """The status, given the reduction that the model has `predicted` for its new direction."""
        if self.gtol_is_given:
            return state, verdict.status
        point, accuracy = self.projected(verdict.point), verdict.accuracy
        met, success = self._is_met(verdict), code(Status.SUCCESS)

        def second_test() -> tuple[Scalar, Scalar]:
            # The model knows nothing of a parameter that has not moved.
            by_gradient = diagonal.predicted_reduction(state.diagonal, point)
            most = jnp.maximum(predicted, by_gradient.astype(predicted.dtype))
            grace = convergence.use_grace(state.grace, most, report.search.origin.value, accuracy)
            passed = verdict.needs_direction & convergence.nothing_is_left(most, accuracy, grace)
            passed &= accuracy.value <= best.value.astype(most.dtype) + accuracy.error
            passed |= verdict.status == code(Status.APPROXIMATE)
            stalled = verdict.status == code(Status.STALLED)
            passed |= stalled & convergence.is_all_rounding(accuracy, grace)
            passed |= vectors.within(point.grad, jnp.zeros_like(most))
            return grace, jnp.where(passed, success, verdict.status)

        grace, status = choose(met, second_test, (state.grace, verdict.status), report.unbatched)
        return state._replace(grace=grace), status

    def meets_gtol(self, point: Point, within: float = 1.0) -> Flag:
        """The test of the projected gradient, as L-BFGS-B has it."""
        return vectors.within(self.projected(point).grad, within * self.gtol)

    def answer(self, state: TerminationState, iterates: Iterates, status: Scalar) -> Point:
        """The point to return from a solve that has succeeded."""
        accuracy = self._accuracy(state, iterates, iterates.point.value)
        in_vain = verification.was_in_vain(state.verification, accuracy)
        stands = in_vain & (status != code(Status.SUCCESS))
        return select(stands, iterates.restart_point, iterates.point)

    def spoils_model(
        self, state: TerminationState, verdict: Verdict, pair: SecantPair, spoilt: Flag
    ) -> Flag:
        """Whether the model, once it has taken in `pair`, is no use to a later solve.

        Restarts drop all that it knew, and the last steps teach only rounding. A visible step
        makes up for that. `spoilt` is the answer from before.
        """
        accuracy, eps = verdict.accuracy, vectors.epsilon(pair.s)
        sy = pair.sy.astype(accuracy.value.dtype)
        rounding = accuracy.gradient + GRADIENT_ROUNDING * eps**2 * jnp.abs(accuracy.value)
        blurred, visible = pair.taken & (abs(sy) < rounding), pair.taken & (sy > accuracy.error)
        dropped = state.progress.restarted | state.verification.under_way
        return dropped | (~visible & (spoilt | blurred))

    def _accuracy(self, state: TerminationState, iterates: Iterates, value: Scalar) -> Accuracy:
        first, value = iterates.restart_point, value.astype(self.gtol.dtype)
        eps, start = vectors.epsilon([first.params, first.value]), first.value.astype(value.dtype)
        return accuracy_at(value, start, state.last_place, self.noise, state.noise.level, eps)

    def projected(self, point: Point) -> Point:
        """`point` with the projected gradient."""
        if self.box is None:
            return point
        assert point.grad is not None
        return point._replace(grad=self.box.projected(point.params, point.grad))

"""The default ending: no success without a measurement.

A solve descends until little seems left to gain, a search fails, or its steps stop gaining. It then
stays where it is and probes the curvature. If the gain that this shows is within the tolerance, the
point is a verified minimum, and the solve takes the few steps that still gain digits. Otherwise it
goes on with the measured model, and measures again.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp

from jaxwolfe.backend.branches import choose, computed_once, if_needed, seldom
from jaxwolfe.common import Flag, Leaves, Scalar, first_match, pytree_class, select, static
from jaxwolfe.linalg import vectors
from jaxwolfe.linalg.box import without
from jaxwolfe.objective.objective import Point, projected
from jaxwolfe.searches.status import RUNNING, Status, code
from jaxwolfe.termination import measurement as measuring
from jaxwolfe.termination import noise as noises
from jaxwolfe.termination import probe as probes
from jaxwolfe.termination import progress, reach, restart
from jaxwolfe.termination.accuracy import (
    CLEAR,
    DISTINCT,
    LARGE,
    Accuracy,
    accuracy_at,
    drop_of,
    slope_error,
    stiffness_after,
)
from jaxwolfe.termination.ending import Course, Ending, OtherStart, Report, Verdict


class State(NamedTuple):
    measurement: measuring.Measurement
    noise: noises.Noise
    stiffness: Leaves
    accuracy: Accuracy
    fall: Scalar
    """All that the solve has gained."""
    grace: Scalar
    """How much of `progress.GRACE` is used."""
    steps: progress.Steps
    rounds: progress.Rounds
    has_failed: Flag
    """Whether the last trial has ended a search without a step."""
    is_verified: Flag
    first_grad: Leaves | None
    """Only where a measurement can show a plateau."""
    restarts: restart.Restarts


class _Decision(NamedTuple):
    """What to do at the end of a line, and why."""

    measures: Flag
    is_finished: Flag
    has_stalled: Flag
    is_met: Flag
    """Whether `gtol` is."""
    has_converged: Flag
    """By the rule's own test."""

    @property
    def is_over(self) -> Flag:
        return self.is_finished | self.has_stalled


def _leads_down(state: State, report: Report) -> Flag:
    """Whether a probe is lower, and its slope has not turned."""
    is_far = state.measurement.probe.is_far(report.trial.step)
    is_downhill = report.bend < jnp.where(is_far, -report.slope, 0)
    is_lower = report.is_finite & (drop_of(report, state.accuracy) > state.accuracy.resolution)
    return is_downhill & is_lower


def _follows_a_symmetry(report: Report, at: Accuracy) -> Flag:
    """Whether a step is long and gains nothing. A model learns such steps from rounded slopes."""
    nothing = DISTINCT * jnp.minimum(at.value_error, CLEAR * at.resolution)
    is_slight = report.pair.taken & (-report.slope < nothing)

    def is_long() -> Flag:
        return ~vectors.within(report.pair.s, vectors.largest(report.point.params) / (2 * DISTINCT))

    return choose(is_slight, is_long, is_slight, report.unbatched)


@pytree_class
class Measured(Ending):
    gtol_is_given: bool = static()
    measures_noise: bool = static()
    keeps_rule: bool = static()
    """Whether the rule gives the directions even after a complete measurement."""
    trusts_rule: bool = static()
    """Whether the rule knows the true curvature, so that its own test needs no probe."""
    only_by_rule: bool = static()
    """Whether the solve may move along nothing but the rule's directions."""
    initial: Leaves

    @property
    def _takes_over(self) -> bool:
        """Whether the measured model gives the directions, once there is one."""
        return measuring.is_complete(self.initial) and not self.keeps_rule

    def start(self, point: Point) -> State:
        zero, no = jnp.zeros_like(self.gtol), jnp.zeros((), bool)
        zeros, far = vectors.zeros_like(vectors.widen(point.params)), zero + jnp.inf
        sees_plateaus = measuring.is_complete(zeros) and not self.trusts_rule
        return State(
            measurement=measuring.blank(zeros, zero),
            noise=noises.Noise(zero, zero, zero, no),
            stiffness=[leaf.real for leaf in zeros],
            accuracy=Accuracy(*(zero for _ in Accuracy._fields)),
            fall=zero,
            grace=zero,
            steps=progress.Steps(far, far, zero),
            rounds=progress.Rounds(zero, far, zero),
            has_failed=no,
            is_verified=no,
            first_grad=zeros if sees_plateaus else None,
            restarts=restart.Restarts(far, no),
        )

    def judge(self, state: State, report: Report) -> Report:
        """A probe is taken only if it leads down."""
        at, probing = state.accuracy, state.measurement.is_probing
        matters = state.measurement.leads | (-report.slope < DISTINCT * at.value_error)
        rounding = functools.partial(slope_error, report, state.stiffness, state.fall, at)
        error = choose(matters, rounding, jnp.zeros_like(state.fall), report.unbatched)
        report = report._replace(slope_error=error)
        if self.only_by_rule:
            report, taken = report._replace(may_return=~probing), report.pair.taken & ~probing
        else:
            taken = jnp.where(probing, _leads_down(state, report), report.pair.taken)
        is_spent = state.is_verified & ~taken & (-report.slope < error / DISTINCT)
        pair = report.pair._replace(taken=taken)
        return report._replace(pair=pair, failed=(report.failed | is_spent) & ~probing)

    def review(self, state: State, report: Report) -> tuple[State, Verdict]:
        before, last, taken = state.accuracy, state.measurement, report.pair.taken
        probing, is_own = last.is_probing, self._has_taken_over(state)
        follows_probes = (state.rounds.value < jnp.inf) & (state.rounds.descent == 0)
        state = self._after_step(state, report)
        stiffness = stiffness_after(state.stiffness, report, probing, before)
        accuracy = self._accuracy(state, report.point, stiffness)
        read = functools.partial(probes.advance, last.probe, report, accuracy)
        unread = last.probe, probes.unread(report.next_step)
        probe, reading = if_needed(probing, read, unread, report.unbatched)
        if self.only_by_rule:
            is_down = probing & _leads_down(state, report)
            reading = reading._replace(
                is_sound=reading.is_sound & ~is_down, is_done=reading.is_done | is_down
            )
        noise, is_noisier = self._noise(state._replace(accuracy=accuracy), report, reading)

        # With more noise than was allowed for, a search or a probe begins again.
        probed, failed = probing & (reading.is_done | taken), report.failed & ~is_noisier
        probed &= ~is_noisier
        ends_line = report.arrived | failed | probed | is_noisier
        is_near = probed & ~probe.is_check & ~(reading.is_sound & reading.disagrees)
        stepped = (
            is_own & taken & ~probing & (-report.slope > accuracy.attainable + report.slope_error)
        )
        grad = vectors.widen(projected(report.point, self.box).grad)
        measurement = measuring.after_trial(
            last._replace(probe=probe), report, grad, reading, probed, stepped, accuracy
        )
        state = state._replace(
            measurement=measurement,
            noise=noise._replace(gap=jnp.where(ends_line, 0, noise.gap)),
            stiffness=select(~probing | is_near, stiffness, state.stiffness),
            accuracy=accuracy,
            has_failed=failed,
            is_verified=state.is_verified & ~progress.has_descended(state.rounds, accuracy),
        )
        starts_over = report.is_start & (report.num_evals > 0)
        if self._takes_over:
            is_misled = probed & ~measurement.leads
        elif self.only_by_rule:
            is_misled = failed
        else:  # A search has failed, or the probes have found a clear gain where the rule saw none.
            is_misled = failed | (taken & follows_probes)
            is_misled &= -report.origin.slope > CLEAR * before.resolution
            is_misled |= _follows_a_symmetry(report, before)
        verdict = Verdict(
            status=jnp.where(self._ends_at_once(report, probing), code(Status.SUCCESS), RUNNING),
            ends_line=ends_line,
            asks_rule=ends_line & ~self._has_taken_over(state) & ~measurement.is_probing,
            teaches_rule=~is_own & ~probing,
            forgets=starts_over | is_misled,
            starts_over=starts_over,
            after_restart=probing | (state.rounds.empty > 0),
            step=jnp.where(probing, reading.next_step, report.next_step),
        )
        return computed_once((state, verdict), report.unbatched)

    def _has_taken_over(self, state: State) -> Flag:
        return state.measurement.leads & self._takes_over

    def _after_step(self, state: State, report: Report) -> State:
        drop = jnp.where(report.pair.taken, drop_of(report, state.accuracy), 0)
        if state.first_grad is not None:
            grad = select(report.is_start, vectors.widen(report.point.grad), state.first_grad)
            state = state._replace(first_grad=grad)
        return state._replace(
            fall=state.fall + jnp.maximum(drop, 0),
            rounds=state.rounds._replace(descent=state.rounds.descent + drop),
        )

    def _accuracy(self, state: State, point: Point, stiffness: Leaves) -> Accuracy:
        has_vanished, given = state.grace >= progress.GRACE, self.noise
        noise = state.noise.level, None if self.measures_noise else given
        return accuracy_at(point, self.initial, stiffness, state.fall, has_vanished, *noise)

    def _noise(
        self, state: State, report: Report, reading: probes.Reading
    ) -> tuple[noises.Noise, Flag]:
        """The noise after a trial, and whether it has grown."""
        if not self.measures_noise:
            return state.noise, jnp.zeros((), bool)
        rounds, probing, is_verified = state.rounds, state.measurement.is_probing, state.is_verified

        def refused() -> noises.Noise:
            # A search has failed along the step of a sound measurement, or a probe disagrees by
            # more than a kink would make it.
            is_in_vain = report.failed & state.measurement.is_sound & ~is_verified
            is_in_vain &= (rounds.empty > 0) & ~progress.has_descended(rounds, state.accuracy)
            is_no_kink = noises.rules_out_a_kink(state.noise, report)
            doubts = noises.Doubts(
                disagrees=probing & reading.disagrees,
                is_rough=is_in_vain | (probing & reading.is_rough & is_no_kink),
                fails_at_minimum=report.failed & is_verified,
            )
            return noises.after_refusal(state.noise, report, doubts, state.accuracy, state.fall)

        faded = noises.after_arrival(state.noise, report)
        noise = choose(~report.arrived, refused, faded, report.unbatched)
        return noise, noise.level > state.noise.level

    def _ends_at_once(self, report: Report, probing: Flag) -> Flag | bool:
        """Whether a given `gtol` is met, with no component of exactly 0 to be probed first."""
        if not self.gtol_is_given:
            return False

        def has_no_zero() -> Flag:
            assert report.point.grad is not None
            parts = zip(measuring.held_at(report.point, self.box), report.point.grad, strict=True)
            return ~vectors.any_of([~held & (g == 0) for held, g in parts])

        is_met = report.arrived & ~probing & self.meets_gtol(report.point)
        return choose(is_met, has_no_zero, is_met, report.unbatched)

    def steer(
        self,
        state: State,
        report: Report,
        proposed: Course,
        best: Point,
        other_start: OtherStart | None,
    ) -> tuple[State, Course]:
        measurement, unbatched = state.measurement, report.unbatched
        grad = vectors.widen(projected(report.point, self.box).grad)

        def modelled() -> tuple[measuring.Model, Leaves, Scalar]:
            model, direction = measurement.model.line(grad)
            return model, direction, vectors.dot(grad, direction).astype(self.gtol.dtype)

        is_own = (measurement.is_fresh & measurement.leads) | self._has_taken_over(state)
        is_own |= measurement.is_probing
        unused = measurement.model, proposed.direction, proposed.slope
        model, direction, slope = if_needed(is_own, modelled, unused, unbatched)
        state = state._replace(measurement=measurement._replace(model=model))
        has_converged = proposed.status == code(Status.SUCCESS)
        has_converged &= ~measurement.is_fresh & ~measurement.is_probing

        share, gain = self._shortening(state), -0.5 * jnp.where(is_own, slope, proposed.slope)
        state, decision = self._decide(state, report, gain, has_converged)
        end = functools.partial(self._end, state, report.point, best, other_start, decision)
        no = jnp.zeros((), bool)
        going_on = jnp.asarray(RUNNING), restart.Look(no, best.params, no, no)
        status, seen = if_needed(decision.is_over, end, going_on, unbatched)
        state = select(seen.restarts, self._restarted(state, report.point, seen), state)

        longest = reach.longest_step(self.initial, report.point.params, proposed.direction)
        by_rule = proposed.direction, proposed.slope, jnp.full_like(gain, jnp.nan)
        own_line = functools.partial(self._own_line, state, report, direction, decision, share)
        measurement, stiffness, (direction, slope, step) = choose(
            (measurement.is_probing if self.only_by_rule else is_own) | decision.measures,
            own_line,
            (state.measurement, state.stiffness, by_rule),
            unbatched,
        )
        noise = jnp.maximum(state.noise.level, state.accuracy.cancellation)
        return state._replace(measurement=measurement, stiffness=stiffness), Course(
            status=status,
            direction=direction,
            slope=slope,
            step=step,
            longest=None if self.trusts_rule else longest.astype(gain.dtype),
            noise=noise if self.measures_noise else state.noise.level,
            restart=(seen.restarts, seen.params),
        )

    def _shortening(self, state: State) -> Scalar:
        """The first trial along the measured model's step. It shrinks while no step is found."""
        rounds = state.rounds
        return jnp.where(state.measurement.is_fresh & (rounds.descent == 0), 0.25**rounds.empty, 1)

    def _decide(
        self, state: State, report: Report, gain: Scalar, has_converged: Flag
    ) -> tuple[State, _Decision]:
        """Whether to measure or to end, where this `gain` is predicted."""
        at, noise, rounds = state.accuracy, state.noise.level, state.rounds
        is_fresh, is_sound = state.measurement.is_fresh, state.measurement.is_sound
        is_within = (gain <= at.tolerance) | (state.grace >= progress.GRACE)
        is_verified = jnp.where(is_fresh, is_sound & is_within, state.is_verified)
        is_slight, is_met = CLEAR * gain <= at.tolerance, self.meets_gtol(report.point)
        if not measuring.is_complete(self.initial):
            # Such a measurement gives only a lower bound, so the steps must confirm it too.
            is_repeated = (rounds.value < jnp.inf) & (rounds.descent <= at.resolution)
            is_verified &= is_repeated | (is_met & is_slight)
        if self.gtol_is_given:
            is_verified |= is_fresh & is_sound & is_met
            is_due = is_met
        elif self._takes_over:
            is_due = is_slight | ((gain <= at.tolerance) & (noise == 0))
        else:
            is_due = is_slight & is_met
        if self.box is not None:
            free = list(map(jnp.logical_not, measuring.held_at(report.point, self.box)))
            is_verified |= ~vectors.any_of(free)

        value = report.point.value.astype(gain.dtype)
        steps = progress.after_line(state.steps, report, gain, is_fresh, noise, at)
        is_stuck = progress.is_idle(steps, is_verified, noise, at, report.num_evals)
        is_stuck |= state.has_failed
        if not self.trusts_rule:  # A given `gtol` may ask for digits that hardly change the loss.
            least = at.attainable if self._takes_over else at.attainable / CLEAR
            is_stuck |= ~(gain > (0 if self.gtol_is_given else least))
        is_between = ~state.measurement.is_probing
        # Near a minimum of 0, the measured step may yet land on it exactly.
        may_land = is_fresh & (gain > LARGE * abs(value)) & (state.grace < progress.GRACE)
        is_polished = is_met if self.gtol_is_given else is_met & ~may_land
        is_finished = is_between & is_verified & (is_stuck | is_polished | (not self._takes_over))
        is_finished |= has_converged & self.trusts_rule
        is_due = is_stuck | (~is_fresh & (is_due | has_converged))

        rounds = select(is_fresh, progress.after_measurement(rounds, value, at), rounds)
        used = functools.partial(progress.grace_after, state.grace, report, state.fall)
        grace = choose(is_met, used, state.grace, report.unbatched)
        state = state._replace(steps=steps, rounds=rounds, grace=grace, is_verified=is_verified)
        measures = is_between & is_due & ~is_verified & ~is_finished
        has_stalled = is_fresh & ~is_verified & (rounds.empty >= progress.MAX_ROUNDS)
        has_stalled |= measures & reach.nears_overflow(self.initial, report.point.params)
        return state, _Decision(measures, is_finished, has_stalled, is_met, has_converged)

    def _end(
        self,
        state: State,
        point: Point,
        best: Point,
        other_start: OtherStart | None,
        decision: _Decision,
    ) -> tuple[Scalar, restart.Look]:
        """The status of a solve that is over, unless it is to begin again."""
        at, past, fall = state.accuracy, state.restarts, state.fall
        seen = restart.look(past, self.initial, point, best, fall, at)
        if state.first_grad is not None:
            is_singular = state.measurement.is_singular
            strays, has_left = restart.plateau(
                self.initial, state.first_grad, point.params, state.stiffness, is_singular, at
            )
            if self.box is not None:  # A height of 0 leaves its width flat at a true minimum.
                has_left &= ~vectors.any_of(measuring.held_at(point, self.box))
            found = strays, has_left
            doubted = restart.with_plateau(seen, past, self.initial, point.params, found, fall, at)
            if self.only_by_rule:
                doubted = seen._replace(is_lost=doubted.is_lost)
            # Where the loss has fallen to 0, no other place could be lower.
            seen = select((state.grace < progress.GRACE) & (point.value != 0), doubted, seen)
        is_open = decision.is_finished & ~(decision.is_met & self.gtol_is_given)
        seen = seen._replace(restarts=is_open & seen.restarts)
        if other_start is not None:
            asks = decision.is_over & ~decision.has_converged & ~seen.is_above
            asks &= point.value.astype(fall.dtype) < past.last_end - at.value_error
            other, jumps = seldom(asks, functools.partial(other_start, point), (point.params, asks))
            params = select(jumps, other, seen.params)
            seen = seen._replace(restarts=seen.restarts | jumps, params=params)
        status = first_match(
            (seen.restarts | ~decision.is_over, RUNNING),
            (decision.has_stalled | (is_open & seen.is_lost), code(Status.STALLED)),
            (decision.is_met | decision.has_converged, code(Status.SUCCESS)),
            otherwise=code(Status.APPROXIMATE),
        )
        return status, seen

    def _restarted(self, state: State, point: Point, seen: restart.Look) -> State:
        zero, no = jnp.zeros_like(state.fall), jnp.zeros((), bool)
        return state._replace(
            measurement=state.measurement._replace(leads=no),
            steps=state.steps._replace(value=zero + jnp.inf),
            rounds=progress.Rounds(zero, zero + jnp.inf, zero),
            grace=zero,
            is_verified=no,
            restarts=restart.after(state.restarts, seen, point.value.astype(zero.dtype)),
        )

    def _own_line(
        self, state: State, report: Report, direction: Leaves, decision: _Decision, share: Scalar
    ) -> tuple[measuring.Measurement, Leaves, tuple[Leaves, Scalar, Scalar]]:
        """The line of a probe, or of this `share` of the model's step.

        The results are the measurement, the stiffness, and the direction, slope and first trial.
        """
        point, at, dtype = projected(report.point, self.box), state.accuracy, self.gtol.dtype
        grad, sizes = vectors.widen(point.grad), reach.sizes(self.initial, point.params)

        def begin() -> tuple[measuring.Measurement, Leaves, Leaves]:
            held, stiffness = measuring.held_at(report.point, self.box), state.stiffness
            if (
                self.gtol_is_given
            ):  # Where it is met, only the components of exactly 0 are in doubt.
                held = [
                    each | (decision.is_met & (g != 0)) for each, g in zip(held, grad, strict=True)
                ]
            scales = without(held, measuring.first_scales(stiffness, sizes, at))
            new, way = measuring.begun(state.measurement, scales, grad, report.num_evals)
            # A complete measurement finds all of the stiffness afresh.
            is_afresh = measuring.is_complete(self.initial)
            return new, vectors.zeros_like(stiffness) if is_afresh else stiffness, way

        going_on = state.measurement, state.stiffness, direction
        measurement, stiffness, direction = choose(
            decision.measures, begin, going_on, report.unbatched
        )
        direction = measuring.oriented(direction, measurement.is_probing, point, self.box)
        limit = vectors.unit_scale(list(map(jnp.divide, map(jnp.abs, direction), sizes)))
        may_check = decision.measures & ~(decision.is_met & self.gtol_is_given)
        probe, step = probes.begin(limit.astype(dtype), may_check, at)
        # The model's step may go far for a small gain, as along a symmetry of the loss.
        longest = reach.longest_step(self.initial, point.params, direction).astype(dtype)
        step = jnp.where(measurement.is_probing, step, jnp.fmin(share, longest / DISTINCT))
        line = direction, vectors.dot(grad, direction).astype(dtype), step
        return measurement._replace(probe=probe), stiffness, line

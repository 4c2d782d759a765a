"""The line along which a solve is making its trials, and what each trial brings about."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxwolfe.common import Flag, Scalar, first_match, pytree_class, select
from jaxwolfe.engine.branches import choose
from jaxwolfe.loops import noise, probe
from jaxwolfe.loops.floor import Floor
from jaxwolfe.loops.line import Line, Reading
from jaxwolfe.loops.noise import Gauge
from jaxwolfe.loops.probe import Probe
from jaxwolfe.objective.trees import Leaves
from jaxwolfe.searches import machine
from jaxwolfe.searches.conditions import Trial, lost_in_noise
from jaxwolfe.searches.first_trial import History
from jaxwolfe.searches.machine import SearchState
from jaxwolfe.searches.method import Method
from jaxwolfe.searches.status import RUNNING, made_a_step

START, SEARCH, GLANCE, PROBE = np.arange(4, dtype=np.int32)
"""Who picks the next trial: nobody, for it is the start; the line search; `probe.confirms`, whose
one trial checks a minimum; or the probe, which looks closer."""


class Course(NamedTuple):
    direction: Leaves
    stage: Scalar
    search: SearchState
    """Its `origin` and `step` serve every stage."""

    @property
    def step(self) -> Scalar:
        return self.search.step


class Evidence(NamedTuple):
    """What the trials that were no steps have shown."""

    gauge: Gauge
    probe: Probe
    """Blank outside the probe."""


NOTHING, STARTED, STEPPED, FAILED = np.arange(4, dtype=np.int32)
MISLED, CONFIRMED, SMOOTH, HOPELESS = np.arange(4, 8, dtype=np.int32)


def _is(kind: np.int32) -> Any:
    return property(lambda event: event.kind == kind)


@pytree_class
class Event:
    """What a trial brought about."""

    kind: Scalar

    started = _is(STARTED)
    stepped = _is(STEPPED)
    failed = _is(FAILED)
    misled = _is(MISLED)
    """The values are noisier than was allowed for, so the line must be searched again."""
    confirmed = _is(CONFIRMED)
    """The glance has shown the minimum that the gradient claimed."""
    smooth = _is(SMOOTH)
    """The probe has found nothing but rounding in the way."""
    hopeless = _is(HOPELESS)

    @property
    def arrived(self) -> Flag:
        """Whether the trial is the solve's new point."""
        return self.started | self.stepped

    @property
    def search_ended(self) -> Flag:
        return self.arrived | self.failed

    @property
    def any(self) -> Flag:
        return self.kind != NOTHING


def blank(zero: Scalar) -> Evidence:
    return Evidence(noise.blank(zero), probe.blank(zero))


def begin(
    method: Method, history: History, direction: Leaves, slope: Scalar, floor: Floor
) -> Course:
    """A search from the point whose `floor` is given."""
    search = machine.start(method, history, floor.value, slope, floor.measured)
    return Course(direction, jnp.full_like(search.status, SEARCH), search)


def at(course: Course, stage: Scalar, step: Scalar) -> Course:
    return Course(course.direction, stage, course.search._replace(step=step))


def anew(course: Course) -> Course:
    """A course whose one trial is its own origin."""
    return at(course, jnp.full_like(course.stage, START), jnp.zeros_like(course.step))


def first_check(stage: Scalar, slope: Scalar, floor: Floor) -> Scalar:
    """The first step of a glance or a probe."""
    return jnp.where(
        stage == GLANCE, probe.glance_step(slope, floor), probe.first_step(slope, floor)
    )


def advance(
    method: Method,
    course: Course,
    evidence: Evidence,
    line: Line,
    reading: Reading,
    meets_gtol: Callable[[], Flag],
    floor: Floor,
    measures: bool,
    alone: bool,
) -> tuple[Course, Evidence, Event]:
    """Take in the trial at `course.step`. The noise stays as it is unless the solve `measures`."""
    origin, trial = course.search.origin, Trial(course.step, reading.value, reading.slope)
    search, _ = machine.advance(method, course.search, *reading[:3], alone)
    search = line.aim(method, search, trial.step, alone)
    stepped = (
        (course.stage == SEARCH) & made_a_step(search.status) & (search.best.step == trial.step)
    )
    started, course = course.stage == START, course._replace(search=search)
    after_step = noise.after_step(evidence.gauge, origin, trial)
    gauge = after_step._replace(noise=jnp.where(started, 0, after_step.noise))
    event = Event(kind=first_match((started, STARTED), (stepped, STEPPED), otherwise=NOTHING))
    usual = course.stage, course.step, evidence._replace(gauge=gauge), event
    examine = functools.partial(
        _examine, method, course, evidence, reading, trial, meets_gtol, floor, measures, alone
    )
    stage, step, found, verdict = choose(~(started | stepped), examine, usual, alone)
    return at(course, stage, step), found, verdict


def _examine(
    method: Method,
    course: Course,
    evidence: Evidence,
    reading: Reading,
    trial: Trial,
    meets_gtol: Callable[[], Flag],
    floor: Floor,
    measures: bool,
    alone: bool,
) -> tuple[Scalar, Scalar, Evidence, Event]:
    """Take in a trial that no search has accepted. Returns the stage and the step of the next."""
    origin, (gauge, unused) = course.search.origin, blank(jnp.zeros_like(trial.step))
    searching, glancing, probing = (course.stage == stage for stage in (SEARCH, GLANCE, PROBE))
    ended = searching & (course.search.status != RUNNING)
    nothing = unused, probe.Finding(probing, floor.measured, probing, trial.step)
    probed, finding = choose(
        probing, lambda: probe.advance(evidence.probe, origin, trial, floor), nothing, alone
    )
    confirmed = probe.confirms(origin, trial, floor)
    if reading.bent is not None:
        confirmed, finding = probe.at_a_bound(
            evidence.probe, origin, trial, floor, reading.bent, confirmed, finding
        )
    rough = probing & (finding.noise > 0)
    next_step = first_match(
        (glancing, probe.first_step(origin.slope, floor)),
        (probing, finding.next_step),
        (ended, trial.step / noise.SECOND_LOOK),
        otherwise=course.step,
    )

    if measures:
        known = jnp.where(rough, finding.noise, floor.measured)
        refused = noise.after_refusal(
            evidence.gauge, origin, trial, next_step, floor.noise, floor.size
        )
        gauge = select(searching & reading.moved, refused, noise.blank(known))
    misled, wants_a_second_look = gauge.noise > floor.measured, gauge.expected_gap < jnp.inf

    kind = first_match(
        # Where the values are all rounding, a search may refuse the very point that is wanted.
        (meets_gtol() & lost_in_noise(origin, trial, method.noise), STEPPED),
        (misled, MISLED),
        (ended & ~wants_a_second_look, FAILED),
        (glancing & confirmed, CONFIRMED),
        (probing & finding.smooth, SMOOTH),
        ((probing & finding.hopeless) | rough, HOPELESS),
        otherwise=NOTHING,
    )
    probes_on = probing & ~(finding.smooth | finding.hopeless | rough)
    evidence = Evidence(gauge, select(probes_on, probed, unused))
    return jnp.where(glancing, PROBE, course.stage), next_step, evidence, Event(kind=kind)

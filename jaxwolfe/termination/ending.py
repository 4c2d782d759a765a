"""The ending without a measurement, and what passes between any ending and the solve loop."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxwolfe.backend.branches import choose
from jaxwolfe.common import Flag, Leaves, Scalar, first_match, pytree_class
from jaxwolfe.linalg import vectors
from jaxwolfe.linalg.box import Box
from jaxwolfe.linalg.secant import SecantPair
from jaxwolfe.objective.objective import Point, projected
from jaxwolfe.searches.conditions import Origin, Trial, lost_in_noise
from jaxwolfe.searches.status import RUNNING, Status, code

LAST_PLACES = 4.0
"""A change of up to this many units in the last place is rounding."""


class Report(NamedTuple):
    """One trial, as the solve loop saw it."""

    origin: Origin
    trial: Trial
    pair: SecantPair
    """From the start of the line to the trial. It is `taken` if the solve has moved there."""
    slope: Scalar
    """g·s, with the gradient at the start of the line."""
    point: Point
    """Where the solve is now."""
    is_start: Flag
    failed: Flag
    """Whether a search has ended without a step."""
    next_step: Scalar
    """What the search would try next."""
    num_evals: Scalar
    unbatched: bool
    slope_error: Scalar | float = 0.0
    """What the rounding of the gradient may add to `slope` or `bend`."""
    may_return: Flag | bool = True
    """Whether a solve that fails may return this trial, if it is the lowest."""

    @property
    def arrived(self) -> Flag:
        return self.is_start | self.pair.taken

    @property
    def bend(self) -> Scalar:
        """s·y: by how much the slope has turned."""
        return self.pair.sy.astype(self.slope.dtype)

    @property
    def gap(self) -> Scalar:
        """The change of value, less that of the parabola with the two slopes."""
        return self.trial.value - self.origin.value - self.slope - self.bend / 2

    @property
    def is_finite(self) -> Flag:
        return jnp.isfinite(self.trial.value) & jnp.isfinite(self.trial.slope)


class Verdict(NamedTuple):
    """What follows from a trial, before there is a new direction."""

    status: Scalar
    ends_line: Flag
    asks_rule: Flag
    """Whether the direction rule is to give the next line."""
    teaches_rule: Flag
    """Whether the rule is to learn from a step that was taken."""
    forgets: Flag
    """Whether the rule's model has failed."""
    starts_over: Flag
    """Whether even a rule that would outlast a failed search must drop all that it knows."""
    after_restart: Flag
    step: Scalar
    """The next trial's, if the line goes on."""


class Course(NamedTuple):
    """A line along which a solve goes on, unless it has a status."""

    status: Scalar
    direction: Leaves
    slope: Scalar
    step: Scalar | None = None
    """The first trial, or NaN if the search is to choose it."""
    longest: Scalar | None = None
    """A limit on a first trial that the search chooses."""
    noise: Scalar | None = None
    """The absolute error that has been measured in a value."""
    restart: tuple[Flag, Leaves] | None = None
    """Whether to begin again instead, and from where."""


OtherStart = Callable[[Point], tuple[Leaves, Flag]]
"""For a point at which a fit is stuck: where its rule would begin again, and whether it would."""


@pytree_class
class Ending:
    """Success is a projected gradient within `gtol`. A second failed search in a row is a stall.

    The state is one flag: whether the last search failed.
    """

    gtol: Scalar
    box: Box | None
    noise: Scalar
    """The relative error that is assumed in a value."""

    def start(self, point: Point) -> Any:
        """The state before the first trial. `point` has the start, but no value yet."""
        return jnp.zeros((), bool)

    def judge(self, state: Any, report: Report) -> Report:
        """`report`, which so far is the search's view and has the line's start as its point."""
        return report

    def review(self, state: Any, report: Report) -> tuple[Any, Verdict]:
        """Take in a trial, once the solve has moved there or not."""
        failed = report.failed | self._is_only_rounding(report)
        status = first_match(
            (self.meets_gtol(report.point), code(Status.SUCCESS)),
            (failed & state, code(Status.STALLED)),
            otherwise=RUNNING,
        )
        ends_line = failed | report.arrived
        verdict = Verdict(
            status=status,
            ends_line=ends_line,
            asks_rule=ends_line,
            teaches_rule=~failed,
            forgets=failed,
            starts_over=failed,
            after_restart=state,
            step=report.next_step,
        )
        return failed | (state & ~report.arrived), verdict

    def steer(
        self,
        state: Any,
        report: Report,
        proposed: Course,
        best: Point,
        other_start: OtherStart | None,
    ) -> tuple[Any, Course]:
        """The next line, given the rule's. That has `SUCCESS` if the rule's own test is met.

        No point seen is below `best`, but perhaps the present one.
        """
        return state, proposed

    def meets_gtol(self, point: Point) -> Flag:
        return vectors.within(projected(point, self.box).grad, self.gtol)

    def _is_only_rounding(self, report: Report) -> Flag:
        """Whether a step has changed no more than the last places of the value and parameters."""
        is_unseen = report.pair.taken & lost_in_noise(report.origin, report.trial, self.noise)
        is_tiny = functools.partial(_is_in_last_places, report.pair.s, report.point.params)
        return choose(is_unseen, is_tiny, is_unseen, report.unbatched)


def _is_in_last_places(step: Leaves, params: Leaves) -> Flag:
    return vectors.within(step, LAST_PLACES * vectors.epsilon(params) * vectors.largest(params))

"""What passes between the solve loop and its ending, and the calls that the loop makes of it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxwolfe.common import Flag, Leaves, Scalar, pytree_class, select
from jaxwolfe.linalg import vectors
from jaxwolfe.linalg.box import Box
from jaxwolfe.linalg.secant import SecantPair
from jaxwolfe.objective.objective import Point, projected
from jaxwolfe.searches.conditions import Trial
from jaxwolfe.searches.machine import SearchState

# The stages say what a trial is for: the start itself, a line search, a minimum check or a stall
# diagnosis. The last two are only plans for a new line, which `Ending.steer` settles: a search
# along the scaled gradient, and one that becomes a check if the model predicts nothing either.
START, SEARCH, CHECK, DIAGNOSE, SCALED_SEARCH, SEARCH_OR_CHECK = np.arange(6, dtype=np.int32)

# The actions: go on along this line; search anew, allowing for more noise; search from where this
# search has ended; the same, and tell the rule that its direction has failed; the same from the
# best point; search with a blank model; begin all over again, with the evaluation of a start.
CONTINUE, RETRY, NEXT_SEARCH, RESTART, FALL_BACK, RESET, VERIFY = np.arange(7, dtype=np.int32)


class Iterates(NamedTuple):
    point: Point
    best: Point
    """The lowest point seen, unless `point` is lower. So a step downhill need not copy anything."""

    @property
    def lowest(self) -> Point:
        return select(self.point.value < self.best.value, self.point, self.best)


class Report(NamedTuple):
    """One trial, as the solve loop saw it."""

    point: Point
    trial: Trial
    stage: Scalar
    search: SearchState
    """The search after the trial. Its `origin` serves every stage."""
    moved: Flag
    projected: Flag | None
    """Whether a bound has stopped some component. `None` without bounds."""
    accepted: Flag
    running: Flag
    """False in a lane whose solve has ended, where no trial may change the result."""
    num_evals: Scalar
    """The evaluations before this one."""
    all_accepted: Flag
    """Whether this trial and all the others since the first were accepted."""
    other_start: Callable[[Point], tuple[Leaves, Flag]] | None
    """For a point at which the solve would end: where the rule would rather begin again, and
    whether it would. Only a fit has this."""
    unbatched: bool

    @property
    def is_start(self) -> Flag:
        return self.running & (self.stage == START)

    @property
    def arrived(self) -> Flag:
        """Whether the trial is the new point."""
        return self.is_start | self.accepted

    @property
    def is_finite(self) -> Flag:
        return self.running & jnp.isfinite(self.trial.value) & jnp.isfinite(self.trial.slope)


class Verdict(NamedTuple):
    status: Scalar
    action: Scalar
    iterates: Iterates
    """Where to go on from."""
    stage: Scalar
    step: Scalar
    """The next trial's, unless the action asks for a new direction."""
    after_restart: Flag
    """Whether the trial belongs to a restart that has yet to gain anything."""
    noise: Scalar | None = None
    """The absolute error that has been measured in a value, for the next search to allow."""
    spoils_model: Flag | None = None
    """Whether the model, once it has learnt from this trial, is of no use to a later solve."""

    @property
    def point(self) -> Point:
        return self.iterates.point

    @property
    def needs_direction(self) -> Flag:
        return (self.action >= RETRY) & (self.action <= RESET)

    @property
    def drops_model(self) -> Flag:
        return self.action >= RESTART

    @property
    def starts_over(self) -> Flag:
        """Whether even a rule that would outlast a failed search must drop all that it knows."""
        return self.action >= RESET

    @property
    def trusts_direction(self) -> Flag:
        """Whether the new direction is to come from the model, and not from the scaled gradient."""
        return (self.stage == SEARCH) | (self.stage == SEARCH_OR_CHECK)


class Course(NamedTuple):
    """The line along which a solve goes on, unless it has a status."""

    status: Scalar
    direction: Leaves
    slope: Scalar
    stage: Scalar
    step: Scalar
    """The next trial's, unless a new search begins and chooses its own."""
    longest: Scalar | None = None
    """A limit on the first trial of a new search."""


@pytree_class
class Ending:
    """Decides when a solve restarts and when it ends. The loop never looks inside its state."""

    gtol: Scalar
    box: Box | None
    noise: Scalar
    """The relative error that is assumed in a value."""

    def start(self, point: Point) -> Any:
        """The state before the first trial. `point` has the start, but no value yet."""
        raise NotImplementedError

    def review(
        self, state: Any, report: Report, iterates: Iterates, pair: SecantPair
    ) -> tuple[Any, Verdict]:
        """Take in a trial. If it was accepted, `iterates` has already moved there."""
        raise NotImplementedError

    def steer(
        self, state: Any, report: Report, verdict: Verdict, proposed: Course
    ) -> tuple[Any, Course]:
        """The course to take, given the model's. That has `SUCCESS` if the rule's test is met."""
        return state, proposed

    def answer(self, state: Any, iterates: Iterates, status: Scalar) -> Point:
        """The point to return from a solve that has succeeded."""
        return iterates.point


def meets_gtol(point: Point, gtol: Scalar, box: Box | None) -> Flag:
    """The test of the projected gradient, as L-BFGS-B has it."""
    return vectors.within(projected(point, box).grad, gtol)

"""What passes between the solve loop and its termination tests: a report, and a verdict on it."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxwolfe.common import Flag, PyTree, Scalar
from jaxwolfe.objective.objective import Point
from jaxwolfe.searches.conditions import Trial
from jaxwolfe.searches.machine import SearchState
from jaxwolfe.termination.accuracy import Accuracy

# The stages say what a trial is for: the start itself, a line search, a minimum check or a stall
# diagnosis. The last two are only plans for a new line, which `Termination.steer` settles: a search
# along the scaled gradient, and one that becomes a check if the model predicts nothing either.
START, SEARCH, CHECK, DIAGNOSE, SCALED_SEARCH, SEARCH_OR_CHECK = np.arange(6, dtype=np.int32)

# The actions: go on along this line; search anew, allowing for more noise; search from where this
# search has ended; the same without the model; the same from the best point; begin all over again.
CONTINUE, RETRY, NEXT_SEARCH, RESTART, FALL_BACK, VERIFY = np.arange(6, dtype=np.int32)


class Iterates(NamedTuple):
    point: Point
    best: Point
    """The lowest point seen, unless `point` is lower. So a step downhill need not copy anything."""
    restart_point: Point
    """The start, or where the solve last began all over again."""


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
    point: Point
    """Where to go on from."""
    stage: Scalar
    step: Scalar
    """The next trial's, unless the action asks for a new direction."""
    # The estimates behind it. A direction rule may use the last three, as `rule.Step` describes.
    accuracy: Accuracy
    value_error: Scalar
    scaling: PyTree
    after_restart: Flag

    @property
    def needs_direction(self) -> Flag:
        return (self.action >= RETRY) & (self.action <= FALL_BACK)

    @property
    def drops_model(self) -> Flag:
        return self.action >= RESTART

    @property
    def trusts_direction(self) -> Flag:
        """Whether the new direction is to come from the model, and not from the scaled gradient."""
        return (self.stage == SEARCH) | (self.stage == SEARCH_OR_CHECK)

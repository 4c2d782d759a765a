"""A step across a kink, for a training loop whose search has failed there.

At a kink, such as a ReLU's, the slope jumps from downhill to uphill, so no step meets the strong
Wolfe conditions. A loop that stays put gets the same direction again, for ever. From a point on the
far side, a quasi-Newton method learns of the kink, and goes on along it. A valley too narrow for
the rounded values to show its floor has the same effect, and the same cure.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jaxwolfe.common import Flag, Scalar, select
from jaxwolfe.searches.bracket import FLAT
from jaxwolfe.searches.conditions import Origin, Trial, allowance
from jaxwolfe.searches.machine import SearchState
from jaxwolfe.searches.method import Method
from jaxwolfe.searches.status import Status, code

MAX_RISE = 1e-3
"""The share of the value by which the step may raise it."""

LEVEL = 2.0
"""Two uphill slopes within this factor show a kink. In a bowl, the slope shrinks with the step."""

MAX_SLOPE_RATIO = 10.0
"""Cross without a second trial if the uphill slope is at most this many times the starting one.
Near a smooth minimum that slope vanishes, and with it the step."""


class FarSide(NamedTuple):
    """Where to step after a failure: the first trial whose slope is modest, or like the last."""

    trial: Trial
    is_level: Flag


def blank(zero: Scalar) -> FarSide:
    return FarSide(Trial(zero, zero, zero + jnp.inf), jnp.zeros((), bool))


def learn(far: FarSide, method: Method, origin: Origin, trial: Trial) -> FarSide:
    """Take in a trial."""
    has_turned = (trial.slope > 0) | (method.curvature_error(origin, trial) <= 0)
    rise = trial.value - origin.value
    is_low = rise <= MAX_RISE * jnp.abs(origin.value)
    # A rise to where the slope has vanished leads onto a plateau or a bound, not over a kink.
    is_flat = jnp.abs(trial.slope) <= FLAT * -origin.slope
    is_low &= ~is_flat | (rise <= allowance(origin, method.noise))
    usable = has_turned & is_low & jnp.isfinite(trial.value) & jnp.isfinite(trial.slope)
    is_level = far.trial.slope <= LEVEL * trial.slope
    kept = FarSide(far.trial, far.is_level | is_level)
    after = select(is_level | _has_modest_slope(far, origin), kept, FarSide(trial, is_level))
    return select(usable, after, far)


def cross(far: FarSide, search: SearchState, rounding: Scalar) -> SearchState:
    """`search`, ended on the far side if it has failed at a kink that is more than `rounding`."""
    origin, trial = search.origin, far.trial
    stalled, spent = (search.status == code(s) for s in (Status.STALLED, Status.MAX_EVALS))
    # Two trials of about the same length have level slopes in a bowl too.
    spent &= search.step * LEVEL**2 <= trial.step
    at_kink = (stalled & _has_modest_slope(far, origin)) | ((stalled | spent) & far.is_level)
    is_visible = trial.step * (trial.slope - origin.slope) > rounding
    status = jnp.asarray(code(Status.CROSSED_KINK))
    crossed = search._replace(step=trial.step, best=trial, status=status)
    return select(at_kink & is_visible, crossed, search)


def _has_modest_slope(far: FarSide, origin: Origin) -> Flag:
    return far.trial.slope <= -MAX_SLOPE_RATIO * origin.slope

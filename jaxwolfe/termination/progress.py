"""What follows the end of a search: another, a restart, a minimum check or a stall diagnosis.

1. If the gradient predicts no more reduction than its own rounding would, check for a minimum.
2. A solve is stuck after a failed search, or too many steps without progress. If the gradient then
   predicts far less than the noise in a value, check for a minimum too.
3. Otherwise drop the model and restart, as L-BFGS-B does after a failed search.
4. Stuck again with no visible gain, diagnose the stall.

The first is like Minuit's test of its estimated distance to the minimum, and MINPACK's of the
predicted reduction. Each compares two amounts of the value, so none depends on any units.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jaxwolfe.common import Flag, Scalar, first_match
from jaxwolfe.searches.status import Status, code
from jaxwolfe.termination import verdict
from jaxwolfe.termination.accuracy import NEGLIGIBLE, Accuracy
from jaxwolfe.termination.verdict import Report
from jaxwolfe.termination.verification import LONG

PROGRESS = 0.25
"""Where values no longer change, the predicted reduction falling by this factor is progress.
Without it, CUTEst loses two."""

PATIENCE = 2.0
"""Steps allowed without progress, for each factor of e by which the prediction exceeds rounding.
Far from the attainable accuracy, an ill-conditioned solve can take dozens to turn a corner. Without
it, CUTEst loses two and NIST twelve."""

MAX_PATIENCE = 50

SCATTER = 1e3
"""A gradient that is mostly rounding scatters, so more steps may yet cut it by this factor."""

FAILURE = 17.0
"""Near a given `gtol`, a failed search costs the patience of this many steps. Beyond the third, the
searches only repeat each other."""


class Progress(NamedTuple):
    """How a solve has fared since its value last fell visibly."""

    level: Scalar
    """The value after that reduction."""
    descent: Scalar
    """What the slopes say that the latest steps have gained, while that is too little to count."""
    least_predicted: Scalar
    idle: Scalar
    """Searches since the value or the predicted reduction fell."""
    restarted: Flag


def blank(zero: Scalar) -> Progress:
    far = jnp.full_like(zero, jnp.inf)
    return Progress(
        level=far, descent=zero, least_predicted=far, idle=zero, restarted=jnp.zeros((), bool)
    )


def at(value: Scalar) -> Progress:
    """The progress after a clear gain that has led to `value`."""
    return blank(jnp.zeros_like(value))._replace(level=value)


def is_clear_gain(progress: Progress, before: Accuracy, value: Scalar) -> Flag:
    """Whether a step to `value` needs no further look."""
    return (before.value - value > before.error) & ~progress.restarted


def after_search(
    progress: Progress,
    report: Report,
    accuracy: Accuracy,
    spent: Scalar,
    by_slopes: Scalar,
    best_value: Scalar,
    predicted: Scalar,
    near_gtol: Flag,
) -> tuple[Progress, Scalar, Scalar]:
    """The new progress, the action and the stage.

    `spent` counts the evaluations since the restart point. `by_slopes` is what the step has gained,
    by the gradients at its ends. `predicted` is the gradient's reduction. `near_gtol` says that a
    given `gtol` is within a factor of `SCATTER`.
    """
    failed = ~report.arrived
    descent = progress.descent + jnp.where(failed, 0, by_slopes)
    # The slopes can show a gain that the values hide, if it is well above their own rounding.
    clear = jnp.maximum(SCATTER * accuracy.gradient, accuracy.measured)
    descended = ~failed & (descent > jnp.minimum(clear, accuracy.resolution))
    lower = progress.level - accuracy.value > accuracy.error
    closer = predicted < PROGRESS * progress.least_predicted
    idle = jnp.where(lower | descended | closer, 0, progress.idle + jnp.where(failed, FAILURE, 1))
    patience = jnp.where(near_gtol, MAX_PATIENCE, _patience(report, accuracy, predicted, spent))
    stuck, keeps_trying = failed | (idle >= patience), near_gtol & (idle < MAX_PATIENCE)

    above_best = accuracy.value - best_value > 2 * accuracy.error
    value = jnp.where(stuck & above_best, best_value, accuracy.value)
    gained = (progress.level - value > accuracy.error) | (descended & closer)
    may_end = (accuracy.gradient <= accuracy.negligible) & ~above_best & ~keeps_trying
    # A search that was merely cut short could not mend a rough first trial either.
    cut_short = report.search.status == code(Status.MAX_EVALS)
    action = first_match(
        (stuck & above_best, verdict.FALL_BACK),
        (stuck, verdict.RESTART),
        otherwise=verdict.NEXT_SEARCH,
    )
    stage = first_match(
        (stuck & may_end & (predicted <= accuracy.negligible), verdict.CHECK),
        (stuck & progress.restarted & ~gained & ~keeps_trying, verdict.DIAGNOSE),
        (stuck & ~cut_short, verdict.SCALED_SEARCH),
        (~stuck & may_end & (predicted <= accuracy.arithmetic), verdict.SEARCH_OR_CHECK),
        otherwise=verdict.SEARCH,
    )
    after = Progress(
        level=jnp.where(gained, value, progress.level),
        descent=jnp.where(descended, 0, descent),
        least_predicted=jnp.where(gained | closer, predicted, progress.least_predicted),
        idle=jnp.where(stuck & ~near_gtol, 0, idle),
        restarted=stuck | (progress.restarted & ~gained),
    )
    return after, action, stage


def _patience(report: Report, accuracy: Accuracy, predicted: Scalar, spent: Scalar) -> Scalar:
    # Before any visible reduction the Hessian's diagonal is unknown, and `predicted` far too high.
    by_gradient = jnp.where(accuracy.reduction > accuracy.error, predicted, 0)
    prospect = jnp.maximum(-0.5 * report.trial.step * report.search.origin.slope, by_gradient)
    least = jnp.maximum(accuracy.unattainable, NEGLIGIBLE * accuracy.measured)
    # A long solve gains slowly, and has a model that would take long to learn again.
    steps = PATIENCE * jnp.log(prospect / least) * jnp.maximum(1, spent / LONG)
    return jnp.clip(steps, 1, jnp.maximum(MAX_PATIENCE, spent / 4))

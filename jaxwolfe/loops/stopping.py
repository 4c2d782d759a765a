"""When a solve is done, when it restarts, and when it gives up.

Each test compares two amounts of the objective's value: what the gradient still promises, and what
rounding hides. So none depends on the origin, the units or the scale of the loss.

1. A solve is *done* when the gradient promises no more than its own rounding does.
2. It is *stuck* after a failed search, or too many steps without progress. If the gradient then
   promises far less than the noise in a value, it is done too.
3. Otherwise it drops its memory and *restarts*, in the parameters' own units.
4. Stuck again with no visible gain, it *probes* for the reason.

Done is a claim of the gradient's, which one more trial must confirm.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jaxwolfe.common import Flag, Scalar, select
from jaxwolfe.loops.floor import Floor

ROUTINE = 10.0
"""A step that gains this many times the error in a value is far from the last."""

PROGRESS = 0.25
"""Where values no longer change, the promise falling by this factor is progress."""

PATIENCE = 2.0
"""Steps allowed without progress, for each factor of e by which the prospect exceeds rounding.
Far from the floor, an ill-conditioned solve can take dozens to turn a corner."""

MIN_PATIENCE, MAX_PATIENCE = 2, 50

REACH = 1e3
"""At the floor the gradient scatters, so more steps may yet cut it by this factor."""

FAILURE = 17.0
"""While that may happen, a failed search costs the patience of this many steps. Beyond the third,
the searches only repeat each other."""


class Progress(NamedTuple):
    """How a solve has fared since its value last fell visibly."""

    level: Scalar
    """The value after that fall."""
    least_promise: Scalar
    idle: Scalar
    """Searches since the value or the promise fell."""
    restarted: Flag


class Report(NamedTuple):
    """How things stand after a trial."""

    ended: Flag
    """Whether a search has ended. Nothing is decided until one has."""
    failed: Flag
    misled: Flag
    """More noise has been found, which excuses the failures so far."""
    lowest_value: Scalar
    """Of the points that the solve has passed."""
    gain: Scalar
    """Of the search's step, by its slopes."""
    promise: Scalar
    insists: Flag
    """Whether the caller asked for a `gtol` that is within `REACH`."""


class Decision(NamedTuple):
    near_floor: Flag
    """Done, if the solver's next direction promises no more than the gradient does."""
    settled: Flag
    """Stuck, and done."""
    restart: Flag
    fall_back: Flag
    """Restart from the lowest point seen, which is visibly lower."""
    probe: Flag


def blank(zero: Scalar) -> Progress:
    far = jnp.full_like(zero, jnp.inf)
    return Progress(far, far, zero, jnp.zeros((), bool))


def is_routine(progress: Progress, floor: Floor, value: Scalar) -> Flag:
    """Whether a step from `floor` to `value` is a clear fall, and not the first from a start."""
    return (floor.value - value > ROUTINE * floor.error) & (floor.fall > 0) & ~progress.restarted


def decide(progress: Progress, report: Report, floor: Floor) -> tuple[Progress, Decision]:
    """What to do at the point whose `floor` is given."""
    lower = progress.level - floor.value > floor.error
    closer = report.promise < PROGRESS * progress.least_promise
    idle = jnp.where(lower | closer, 0, progress.idle + jnp.where(report.failed, FAILURE, 1))
    stuck = report.ended & (report.failed | (idle >= _patience(report, floor)))
    keeps_trying = report.insists & (idle < MAX_PATIENCE)

    above_lowest = floor.value - report.lowest_value > 2 * floor.error
    value = jnp.where(stuck & above_lowest, report.lowest_value, floor.value)
    gained = progress.level - value > floor.error
    fine_grained = floor.gradient <= floor.negligible
    may_end = report.ended & fine_grained & ~above_lowest & ~keeps_trying
    decision = Decision(
        near_floor=may_end & ~stuck & (report.promise <= floor.arithmetic),
        settled=may_end & stuck & (report.promise <= floor.negligible),
        restart=stuck,
        fall_back=stuck & above_lowest,
        probe=stuck & progress.restarted & ~gained & ~keeps_trying,
    )
    after = Progress(
        level=jnp.where(gained, value, progress.level),
        least_promise=jnp.where(gained | closer, report.promise, progress.least_promise),
        idle=jnp.where(stuck & ~report.insists, 0, idle),
        restarted=stuck | (progress.restarted & ~gained),
    )
    waiting = progress._replace(restarted=progress.restarted & ~report.misled)
    return select(report.ended, after, waiting), decision


def _patience(report: Report, floor: Floor) -> Scalar:
    # Before any visible fall, nothing is known of the stiffness, and the promise is far too high.
    prospect = jnp.maximum(report.gain, jnp.where(floor.fall > floor.error, report.promise, 0))
    steps = jnp.clip(PATIENCE * jnp.log(prospect / floor.spent), MIN_PATIENCE, MAX_PATIENCE)
    return jnp.where(report.insists, MAX_PATIENCE, steps)

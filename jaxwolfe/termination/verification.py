"""A minimum that was hard to reach or to confirm is verified by a restart.

The restart runs exactly as a new solve from there would. If it gains nothing, the answer is where
it began, so solving again from the answer gains nothing either. Minuit's MIGRAD verifies a doubtful
convergence too, by computing the Hessian afresh, and goes on if that shows more to gain.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jaxwolfe.common import Flag, Leaves, Scalar, first_match
from jaxwolfe.linalg import vectors
from jaxwolfe.objective.objective import Point
from jaxwolfe.searches.status import RUNNING, Status, code
from jaxwolfe.termination import convergence, diagnosis, findings
from jaxwolfe.termination.accuracy import NEGLIGIBLE, SLIGHT, Accuracy

LONG = 64
"""A solve of this many evaluations is likely ill-conditioned, and can afford more. So it is
verified, and its patience grows. Without that, a network in float32 ends at a loss up to 100 times
higher."""

BACK_OFF = 0.1
"""A rough loss has narrow ramps on which its gradient is wrong. A solve that stalls on one begins
again from this share of the way back to its start. Without it, two more of 144 fits through an
adaptive integrator stall."""


class Verification(NamedTuple):
    last_end: Scalar
    """The value at which the solve would have ended, had it not begun again. At first infinite."""
    noise: Scalar
    """The most that was measured before that."""
    began: Scalar
    """The number of evaluations before that."""
    has_backed_off: Flag

    @property
    def under_way(self) -> Flag:
        return self.last_end < jnp.inf


def blank(zero: Scalar) -> Verification:
    return Verification(zero + jnp.inf, zero, jnp.zeros((), jnp.int32), jnp.zeros((), bool))


def has_paid(verification: Verification, accuracy: Accuracy) -> Flag:
    """Whether this end is clearly below the last, or is the first."""
    return verification.last_end - accuracy.value > accuracy.assumed


def begun(
    verification: Verification, accuracy: Accuracy, num_evals: Scalar, backs_off: Flag
) -> Verification:
    """The state once the solve has begun again from an end with this `accuracy`."""
    return Verification(
        last_end=jnp.minimum(verification.last_end, accuracy.value),
        noise=jnp.maximum(verification.noise, accuracy.measured),
        began=num_evals,
        has_backed_off=backs_off,
    )


def was_in_vain(verification: Verification, accuracy: Accuracy) -> Flag:
    """Whether the solve has only repeated itself, so that the restart point is the answer."""
    return verification.under_way & ~_has_gained(accuracy)


def may_be_on_a_ramp(finding: Scalar, accuracy: Accuracy) -> Flag:
    """Whether a solve has stalled at no plain kink, and backing off would rise above the noise."""
    is_clear = BACK_OFF**2 * accuracy.reduction > diagnosis.MAX_PREDICTED * accuracy.noise
    return (finding == findings.FALSE_CONVERGENCE) & is_clear


def is_lost_in_noise(predicted: Scalar, fall: Scalar, accuracy: Accuracy) -> Flag:
    """Whether the noise hides a steep slope, for which this gain is `predicted`.

    Noise that no last places explain may be over 1% of the values in play, but only if little is
    left of the `fall` so far.
    """
    noise, in_play = accuracy.measured, jnp.maximum(accuracy.scale, fall)
    is_large = (noise > SLIGHT**0.5 * in_play) & (accuracy.last_place < SLIGHT * noise)
    return is_large & (predicted > jnp.maximum(SLIGHT * fall, NEGLIGIBLE * noise))


def backed_off(initial: Leaves, point: Point) -> Leaves:
    """Params a little way from `point` towards the start."""
    share, back = jnp.asarray(BACK_OFF), vectors.subtract(initial, point.params)
    return vectors.move(point.params, share, back)


def after_finding(
    verification: Verification,
    finding: Scalar,
    accuracy: Accuracy,
    num_evals: Scalar,
    moves: Flag,
    is_lost: Flag,
) -> tuple[Flag, Scalar]:
    """Whether to restart, and the status. A restart that `moves` is always due.

    An end that `is_lost` in noise is a stall, whatever the finding.
    """
    under_way, noise = verification.under_way, jnp.maximum(verification.noise, accuracy.measured)
    # A ramp is smooth, so the roughness may show only now. If it has not, the stall was real.
    is_upheld = verification.has_backed_off & (noise <= diagnosis.ROUGH * accuracy.last_place)
    finding = jnp.where(is_lost | is_upheld, findings.FALSE_CONVERGENCE, finding)
    confirmed, stalled = finding == findings.CONFIRMED, finding >= findings.FALSE_CONVERGENCE
    # A restart knows less than the solve before it. So that one stands, unless the restart gains
    # more than a rough loss accounts for, or finds a kink in one that is not rough.
    is_slight = accuracy.reduction <= jnp.maximum(noise, accuracy.slight_if_rough)
    in_vain = ~_has_gained(accuracy)
    stands = jnp.where(noise > 0, in_vain | is_slight, in_vain & (finding != findings.KINK))
    excused = under_way & stands & ~is_upheld
    is_minimum = confirmed | (finding == findings.SMOOTH) | (stalled & excused)
    was_easy = confirmed & ~under_way & (num_evals < LONG) & ~convergence.is_stale(accuracy)
    was_easy &= noise <= NEGLIGIBLE * accuracy.scale
    restarts = ((is_minimum & ~was_easy) | ((is_minimum | stalled) & moves)) & _has_gained(accuracy)
    status = first_match(
        (is_minimum & ~restarts, code(Status.APPROXIMATE)),
        (stalled & ~excused & ~restarts, code(Status.STALLED)),
        otherwise=RUNNING,
    )
    return restarts, status


def _has_gained(accuracy: Accuracy) -> Flag:
    return accuracy.reduction > accuracy.assumed

"""What a trial that was not accepted shows: of the noise, a minimum or a stall."""

import jax.numpy as jnp
import numpy as np

from jaxwolfe.backend.branches import choose
from jaxwolfe.common import Scalar, first_match, select
from jaxwolfe.searches.status import RUNNING
from jaxwolfe.termination import diagnosis, noise, verdict
from jaxwolfe.termination.accuracy import Accuracy
from jaxwolfe.termination.diagnosis import Diagnosis
from jaxwolfe.termination.noise import NoiseEstimate
from jaxwolfe.termination.verdict import Report

# Nothing yet; the search has ended, with or without a step; the noise was underestimated.
NOTHING, SEARCH_ENDED, MORE_NOISE = np.arange(3, dtype=np.int32)
# The minimum check shows a minimum; the diagnosis shows one; it shows that there is none here; it
# shows that beyond doubt, by a kink.
CONFIRMED, SMOOTH, FALSE_CONVERGENCE, KINK = np.arange(3, 7, dtype=np.int32)


def examine(
    noisy: NoiseEstimate, stall: Diagnosis, report: Report, accuracy: Accuracy, measures: bool
) -> tuple[Scalar, Scalar, NoiseEstimate, Diagnosis]:
    """The finding, the next step and the new states. The noise is updated if it `measures`."""
    origin, trial, zero = report.search.origin, report.trial, jnp.zeros_like(report.trial.step)
    searching, checking, diagnosing = (
        report.stage == stage for stage in (verdict.SEARCH, verdict.CHECK, verdict.DIAGNOSE)
    )
    failed = searching & (report.search.status != RUNNING)
    unused = diagnosis.blank(zero, stall.near), diagnosis.no_signs(trial.step)
    diagnosed, signs = choose(
        diagnosing,
        lambda: diagnosis.advance(stall, origin, trial, accuracy),
        unused,
        report.unbatched,
    )
    confirmed = diagnosis.confirms(origin, trial, accuracy, stall.near)
    if report.projected is not None:
        at_bound = diagnosis.at_a_bound(stall, origin, trial, accuracy, signs.next_step)
        confirmed, signs = select(report.projected, (at_bound.smooth, at_bound), (confirmed, signs))
    rough = diagnosing & (signs.noise > 0)
    next_step = first_match(
        (checking, diagnosis.first_step(origin.slope, accuracy, stall.near)),
        (diagnosing, signs.next_step),
        (failed, trial.step / noise.SECOND_LOOK),
        otherwise=report.search.step,
    )

    if measures:
        refused = noise.after_refusal(noisy, origin, trial, next_step, accuracy)
        known = noise.blank(jnp.where(rough, signs.noise, accuracy.measured))
        noisy = select(searching & report.moved, refused, known)
    finding = first_match(
        (noisy.level > accuracy.measured, MORE_NOISE),
        (failed & ~(noisy.expected_gap < jnp.inf), SEARCH_ENDED),
        (checking & confirmed, CONFIRMED),
        (diagnosing & signs.smooth, SMOOTH),
        (diagnosing & signs.false_convergence & signs.is_plain_kink, KINK),
        ((diagnosing & signs.false_convergence) | rough, FALSE_CONVERGENCE),
        otherwise=NOTHING,
    )
    goes_on = diagnosing & ~(signs.smooth | signs.false_convergence | rough)
    return finding, next_step, noisy, select(goes_on, diagnosed, unused[0])

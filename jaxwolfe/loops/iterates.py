"""Takes a step, and keeps the lowest point, which a solve that fails returns."""

import jax.numpy as jnp

from jaxwolfe.backend.branches import choose
from jaxwolfe.backend.platforms import barrier_on_cpu
from jaxwolfe.common import select
from jaxwolfe.linalg import vectors
from jaxwolfe.linalg.box import Box
from jaxwolfe.linalg.secant import SecantPair, pair_of
from jaxwolfe.objective.objective import Point
from jaxwolfe.termination.verdict import Iterates, Report


def take_step(iterates: Iterates, report: Report, box: Box | None) -> tuple[Iterates, SecantPair]:
    """Go to the trial if it was accepted. The pair is that of the way there, taken or not."""
    (old, best), trial = iterates, report.point._replace(linear=None)
    s, y = vectors.subtract((trial.params, trial.grad), (old.params, old.grad))
    pair = pair_of(s, y, report.accepted, box)

    def lower() -> Point:
        return select(report.accepted, old, trial)

    is_first = report.is_start & (report.num_evals == 0)
    left_lower = report.accepted & (old.value <= trial.value) & (old.value < best.value)
    is_lower = report.is_finite & (trial.value < jnp.minimum(old.value, best.value))
    changes = is_first | left_lower | (is_lower & ~report.accepted)
    best = choose(changes, lower, best, report.unbatched)
    # With all that reads the old point done first, XLA overwrites it in place.
    old, best, pair = barrier_on_cpu((old, best, pair))
    return Iterates(select(report.arrived, trial, old), best), pair

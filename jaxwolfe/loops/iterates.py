"""Takes a step, and keeps the few other points that a solve may yet return."""

import jax.numpy as jnp
from jax import lax

from jaxwolfe.backend.branches import choose
from jaxwolfe.common import select
from jaxwolfe.linalg import vectors
from jaxwolfe.linalg.box import Box
from jaxwolfe.linalg.secant import SecantPair, pair_of
from jaxwolfe.objective.objective import Point
from jaxwolfe.termination.verdict import VERIFY, Iterates, Report, Verdict


def take_step(iterates: Iterates, report: Report, box: Box | None) -> tuple[Iterates, SecantPair]:
    """Go to the trial if it was accepted. The pair is that of the way there, taken or not."""
    (old, best, restart_point), trial = iterates, report.point._replace(linear=None)
    s, y = vectors.subtract((trial.params, trial.grad), (old.params, old.grad))
    pair = pair_of(s, y, report.accepted, box)

    def record() -> tuple[Point, Point]:
        lower = select(is_first | is_lower, trial, best)
        return select(report.accepted, old, lower), select(report.is_start, trial, restart_point)

    is_first = report.is_start & (report.num_evals == 0)
    left_lower = report.accepted & (old.value <= trial.value) & (old.value < best.value)
    is_lower = report.is_finite & (trial.value < jnp.minimum(old.value, best.value))
    changes = report.is_start | left_lower | (is_lower & ~report.accepted)
    best, restart_point = choose(changes, record, (best, restart_point), report.unbatched)
    # With all that reads the old point done first, XLA overwrites it in place.
    old, best, pair = lax.optimization_barrier((old, best, pair))
    return Iterates(select(report.arrived, trial, old), best, restart_point), pair


def move_to(iterates: Iterates, verdict: Verdict, unbatched: bool) -> Iterates:
    """Go to the point of `verdict`.

    A restart from a new point keeps the best so far. One from the same point forgets it, so that it
    runs exactly as a new solve would.
    """

    def after_restart() -> Point:
        return select(jnp.isfinite(verdict.point.value), verdict.point, lowest(iterates))

    best = choose(verdict.action == VERIFY, after_restart, iterates.best, unbatched)
    return iterates._replace(point=verdict.point, best=best)


def lowest(iterates: Iterates) -> Point:
    return select(iterates.point.value < iterates.best.value, iterates.point, iterates.best)

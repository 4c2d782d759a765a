"""Takes a step, and keeps the few other points that a solve may yet return."""

import jax.numpy as jnp
from jax import lax

from jaxwolfe.backend.branches import choose
from jaxwolfe.common import select
from jaxwolfe.linalg import vectors
from jaxwolfe.linalg.secant import SecantPair
from jaxwolfe.objective.objective import Point
from jaxwolfe.termination.verdict import Iterates, Report


def take_step(iterates: Iterates, report: Report) -> tuple[Iterates, SecantPair]:
    """Go to the trial if it was accepted. The pair is that of the way there, taken or not."""
    (old, best, restart_point), trial = iterates, report.point._replace(gram=None)
    s, y = vectors.subtract((trial.params, trial.grad), (old.params, old.grad))
    pair = SecantPair(s, y, vectors.dot(s, y), report.accepted)

    def record() -> tuple[Point, Point]:
        return select(report.accepted, old, trial), select(report.is_start, trial, restart_point)

    left_lower = report.accepted & (old.value <= trial.value) & (old.value < best.value)
    is_lower = report.is_finite & (trial.value < jnp.minimum(old.value, best.value))
    changes = report.is_start | left_lower | (is_lower & ~report.accepted)
    best, restart_point = choose(changes, record, (best, restart_point), report.unbatched)
    # With all that reads the old point done first, XLA overwrites it in place.
    old, best, pair = lax.optimization_barrier((old, best, pair))
    return Iterates(select(report.arrived, trial, old), best, restart_point), pair


def lowest(iterates: Iterates) -> Point:
    return select(iterates.point.value < iterates.best.value, iterates.point, iterates.best)

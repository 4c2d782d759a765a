"""Takes a step, and keeps the lowest point, which a solve that fails returns."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxwolfe.backend.branches import choose
from jaxwolfe.backend.platforms import barrier_on_cpu
from jaxwolfe.common import Flag, Leaves, select
from jaxwolfe.objective.objective import Point
from jaxwolfe.termination.ending import Report


class Iterates(NamedTuple):
    point: Point
    best: Point
    """The lowest point seen, unless `point` is lower. So a step downhill need not copy anything."""

    @property
    def lowest(self) -> Point:
        return select(self.point.value < self.best.value, self.point, self.best)

    def restarted(self, params: Leaves) -> "Iterates":
        """The iterates of a solve that is to begin again at `params`, where it has no value yet."""
        unknown = jnp.full_like(self.point.value, jnp.inf)
        return Iterates(self.point._replace(params=params, value=unknown), self.lowest)


def take_step(
    iterates: Iterates, trial: Point, report: Report, running: Flag
) -> tuple[Iterates, Report]:
    """Go to the `trial` if the report says so. The new report has the point that results."""
    (old, best), trial, taken = iterates, trial._replace(linear=None), report.pair.taken

    def lower() -> Point:
        return select(taken, old, trial)

    is_first = report.is_start & (report.num_evals == 0)
    left_lower = taken & (old.value <= trial.value) & (old.value < best.value)
    is_lower = running & report.is_finite & (trial.value < jnp.minimum(old.value, best.value))
    best = choose(is_first | left_lower | (is_lower & ~taken), lower, best, report.unbatched)
    # With all that reads the old point done first, XLA overwrites it in place.
    old, best, pair = barrier_on_cpu((old, best, report.pair))
    point = select(report.arrived, trial, old)
    return Iterates(point, best), report._replace(pair=pair, point=point)

"""The zoom, run on to a local minimiser of φ."""

import math

from jaxwolfe.common import Flag, Option, Scalar, pytree_class
from jaxwolfe.searches import conditions, options
from jaxwolfe.searches.conditions import Origin, Trial
from jaxwolfe.searches.method import Method
from jaxwolfe.searches.zoom import StrongWolfe


@pytree_class
class Exact(StrongWolfe):
    """Any decrease will do, so `c1` is 0, and `tol` takes the place of `c2`."""

    tol: Option
    c1: Option = 0.0
    c2: Option = None

    name = "exact"
    requirements = (*Method.requirements, options.between("tol", 0, 1))

    def curvature_error(self, origin: Origin, trial: Trial) -> Scalar:
        return conditions.strong_curvature_error(origin, trial, self.tol)

    def slope_bounds(self) -> list[Scalar]:
        return [self.tol, -self.tol]

    def accepts(self, origin: Origin, trial: Trial) -> Flag:
        return (trial.value < origin.value) & (self.curvature_error(origin, trial) <= 0)

    def defaults(self, eps: float) -> dict[str, float]:
        # A slope of √eps times the first leaves eps times the decrease still to gain.
        return super().defaults(eps) | {"tol": math.sqrt(eps)}

"""Straight down the gradient."""

import dataclasses

from jaxwolfe.common import Flag, PyTree
from jaxwolfe.directions.rule import HessianAtPoint, Move, Rule, negate, repeat_decrease


@dataclasses.dataclass(frozen=True)
class SteepestDescent(Rule):
    def direction(
        self, memory: None, grad: PyTree, move: Move, hessian: HessianAtPoint, needed: Flag
    ) -> PyTree:
        return repeat_decrease(negate(grad), grad, move)

"""Straight down the gradient."""

import dataclasses

from jaxwolfe.common import PyTree
from jaxwolfe.directions.rule import Context, Rule, repeat_decrease
from jaxwolfe.linalg.vectors import negate


@dataclasses.dataclass(frozen=True)
class SteepestDescent(Rule):
    def direction(self, memory: None, context: Context) -> PyTree:
        return repeat_decrease(negate(context.grad), context.grad, context.pair)

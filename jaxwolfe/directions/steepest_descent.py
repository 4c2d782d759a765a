"""Straight down the gradient."""

import dataclasses

from jaxwolfe.common import PyTree
from jaxwolfe.directions.rule import Rule, Turn, negate, repeat_decrease


@dataclasses.dataclass(frozen=True)
class SteepestDescent(Rule):
    def direction(self, memory: None, turn: Turn) -> PyTree:
        return repeat_decrease(negate(turn.grad), turn.grad, turn.move)

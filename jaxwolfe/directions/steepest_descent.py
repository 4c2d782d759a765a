"""Straight down the gradient."""

from jaxwolfe.common import PyTree, pytree_class
from jaxwolfe.directions.rule import Context, Rule, repeat_decrease
from jaxwolfe.linalg.vectors import negate


@pytree_class
class SteepestDescent(Rule):
    def direction(self, memory: None, context: Context) -> PyTree:
        return repeat_decrease(negate(context.grad), context.grad, context.pair)

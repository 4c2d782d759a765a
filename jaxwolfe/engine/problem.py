"""A loop with one evaluation in each iteration, described so that the pool can schedule it."""

from typing import Any, ClassVar

from jaxwolfe.common import Flag, Leaves, PyTree, pytree_class
from jaxwolfe.linalg.box import Box
from jaxwolfe.objective.objective import Objective, Point


@pytree_class
class Problem:
    """One search or one solve. Its leaves are all the arrays that the loop reads."""

    objective: Objective
    params: Leaves
    box: Box | None = None

    has_stragglers: ClassVar[bool] = False
    """Whether one problem can take hundreds of evaluations more than the others."""

    @property
    def has_effects(self) -> bool:
        """Whether the user's code in the loop calls the host or a collective."""
        return bool(self.objective.jaxpr.effects)

    def start(self) -> Any:
        """The state before the first iteration. It must not evaluate the objective."""
        raise NotImplementedError

    def evaluate(self, state: Any) -> Point:
        """The first half of an iteration: the objective at the next trial."""
        raise NotImplementedError

    def advance(self, state: Any, trial: Point, unbatched: bool) -> Any:
        """The second half. It must not change the result of a state that is done.

        `unbatched` is true outside a batch, where a `lax.cond` really skips work.
        """
        raise NotImplementedError

    def done(self, state: Any) -> Flag:
        raise NotImplementedError

    def result(self, state: Any) -> PyTree:
        raise NotImplementedError

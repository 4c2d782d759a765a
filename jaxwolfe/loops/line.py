"""The bridge from vectors to scalars: evaluates φ and φ' for a search's state machine."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxwolfe.backend.branches import choose
from jaxwolfe.common import Flag, Leaves, PyTree, Scalar
from jaxwolfe.linalg import vectors
from jaxwolfe.linalg.box import Box
from jaxwolfe.objective.objective import Point
from jaxwolfe.searches.adaptive import Survey
from jaxwolfe.searches.machine import SearchState
from jaxwolfe.searches.method import Method, WolfeMethod
from jaxwolfe.searches.status import RUNNING


class Line(NamedTuple):
    """x + α·p, projected onto the bounds if there are any. No part of p is blocked at x."""

    start: Leaves
    direction: Leaves
    box: Box | None

    def at(self, step: Scalar) -> Leaves:
        move = vectors.move if self.box is None else self.box.move
        return move(self.start, step, self.direction)

    def first_slope(self, grad: PyTree) -> Scalar:
        """φ'(0), from the gradient at the start."""
        finite = grad if self.box is None else self.box.saturated(self.start, grad)
        return vectors.dot(finite, self.direction)

    def survey(self, grad: PyTree) -> Survey:
        """What an adaptive first trial needs to know of this line."""
        size, length = vectors.norm(self.start), vectors.norm(self.direction)
        both_ways = vectors.dot(*(list(map(jnp.abs, v)) for v in (grad, self.direction)))
        uphill_share = 1 - jnp.abs(self.first_slope(grad)) / both_ways
        return Survey(size, length, jnp.where(both_ways > 0, uphill_share, 0))

    def read(self, step: Scalar, point: Point) -> tuple[Scalar, Scalar, Flag, Flag | None]:
        """φ and φ' at `point`, whether it has moved, and whether a bound has stopped any of it.

        The slope is 0 if no gradient was taken. The last is `None` without bounds.
        """
        distance = vectors.distance(point.params, self.start)
        # An objective that saturates can be finite at parameters that have overflowed.
        value = jnp.where(jnp.isfinite(distance), point.value.astype(step.dtype), jnp.inf)
        if point.grad is None:
            return value, jnp.zeros_like(value), distance != 0, None
        if self.box is None:
            slope, projected = vectors.dot(point.grad, self.direction), None
        else:
            slope = self.box.slope(self.start, step, self.direction, point.params, point.grad)
            still_open = self.box.open_part(point.params, self.direction)
            projected = vectors.distance(still_open, self.direction) != 0
        return value, slope.astype(step.dtype), distance != 0, projected

    def aim(
        self, method: Method, search: SearchState, last: Scalar, unbatched: bool
    ) -> SearchState:
        """`search`, with its next trial moved to a corner that lies on the way from `last`.

        A minimum at a corner meets a curvature condition only exactly there.
        """
        if (box := self.box) is None or not isinstance(method, WolfeMethod):
            return search
        closing_in = (search.status == RUNNING) & (search.num_evals > 1)
        corner = lambda: box.corner(self.start, self.direction, last, search.step)  # noqa: E731
        return search._replace(step=choose(closing_in, corner, search.step, unbatched))

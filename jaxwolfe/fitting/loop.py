"""The solve loop for a sum of squares, on residuals scaled so that their squares stay in range."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxwolfe.common import Flag, Leaves, pytree_class
from jaxwolfe.fitting.gauss_newton import GaussNewton
from jaxwolfe.fitting.squares import Squares
from jaxwolfe.loops.line import Line
from jaxwolfe.loops.solve import Solution, SolveProblem
from jaxwolfe.objective.objective import Point
from jaxwolfe.termination.ending import OtherStart


@pytree_class
class FitProblem(SolveProblem):
    """The first evaluation chooses the scale, and the rule's memory keeps it."""

    objective: Squares

    def evaluate(self, state: Any) -> Point:
        params = self.line(state).at(state.search.state.step)
        return self.objective.trial(params, state.model.memory.linear.scale, self.box)

    def other_start(self, memory: Any) -> OtherStart | None:
        """A fit that is stuck may begin again from the undamped step."""
        if type(rule := self.rule) is not GaussNewton:
            return None

        def after_undamped_step(point: Point) -> tuple[Leaves, Flag]:
            (x,), box = point.params, self.box
            assert point.grad is not None
            active = jnp.zeros_like(x, bool) if box is None else box.active([x], point.grad)[0]
            step, is_due = rule.undamped_step(memory, point, active)
            return Line([x], [step], box).at(jnp.ones((), x.dtype)), is_due

        return after_undamped_step

    def result(self, state: Any) -> Solution:
        solution, scale = super().result(state), state.model.memory.linear.scale
        params, value, (grad,), aux, _ = solution.point  # type: ignore[misc]
        return solution._replace(
            point=Point(params, _unscaled(value, scale), [_unscaled(grad, scale)], aux)
        )


def _unscaled(array: jax.Array, scale: jax.Array) -> jax.Array:
    """Without the barrier XLA divides by the square of `scale`, which may be out of range."""
    scale = scale.astype(array.dtype)
    return jax.lax.optimization_barrier(array / scale) / scale

"""The solve loop for a sum of squares, on residuals scaled so that their squares stay in range."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from jaxwolfe.backend.branches import choose, seldom
from jaxwolfe.common import pytree_class, select
from jaxwolfe.fitting.gauss_newton import GaussNewton
from jaxwolfe.fitting.squares import Squares
from jaxwolfe.linalg.secant import SecantPair
from jaxwolfe.loops.line import Line
from jaxwolfe.loops.solve import Solution, SolveProblem
from jaxwolfe.objective.objective import Point
from jaxwolfe.searches.status import RUNNING
from jaxwolfe.termination.review import TerminationState
from jaxwolfe.termination.verdict import VERIFY, Iterates, Report, Verdict

ROUTINE = 12
"""The most evaluations that a fit makes before the termination tests begin."""


@pytree_class
class FitProblem(SolveProblem):
    """The first evaluation chooses the scale, and the rule's memory keeps it."""

    objective: Squares

    def evaluate(self, state: Any) -> Point:
        params = self.line(state).at(state.search.state.step)
        return self.objective.trial(params, state.model.memory.linear.scale, self.box)

    def review(
        self, state: Any, report: Report, iterates: Iterates, pair: SecantPair
    ) -> tuple[TerminationState, Verdict]:
        """Most fits take a few full steps and meet their own test. They are spared the others."""
        lengths = [report.point.linear.jacobian.lengths]
        skipped = self._termination.skip_review(state.termination, report, iterates, lengths)
        is_routine = (state.num_evals <= state.num_iters + 1) & (state.num_evals < ROUTINE)
        in_full = functools.partial(self._review_in_full, state, report, iterates, pair)
        return choose(~(is_routine & report.arrived), in_full, skipped, report.unbatched)

    def _review_in_full(
        self, state: Any, report: Report, iterates: Iterates, pair: SecantPair
    ) -> tuple[TerminationState, Verdict]:
        """Where the tests would first end the fit, it may begin again from the undamped step."""
        after, verdict = SolveProblem.review(self, state, report, iterates, pair)
        point, rule = verdict.point, self.rule
        if type(rule) is not GaussNewton:
            return after, verdict

        def after_undamped_step() -> tuple[TerminationState, Verdict]:
            (x,), box = point.params, self.box
            assert point.grad is not None
            active = jnp.zeros_like(x, bool) if box is None else box.active([x], point.grad)[0]
            step, is_due = rule.undamped_step(state.model.memory, point, active)
            params = Line([x], [step], box).at(jnp.ones((), x.dtype))
            moved = self._termination.begin_again(after, verdict, params)
            return select(is_due, moved, (after, verdict))

        ends = (verdict.status != RUNNING) | (verdict.action == VERIFY)
        is_first = ~state.termination.verification.under_way & jnp.isfinite(point.value)
        return seldom(ends & is_first & report.running, after_undamped_step, (after, verdict))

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

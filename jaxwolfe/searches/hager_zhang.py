"""Hager and Zhang's search (2005): double secant steps on the slope, guarded by bisection.

Two things differ from the paper. The low end of the bracket must meet the decrease condition,
not just stay below the start, so the bracket always holds an acceptable step. And bisection is
geometric while the bracket spans orders of magnitude.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jaxwolfe.common import Flag, Scalar, first_match, pytree_class, select
from jaxwolfe.searches import conditions, interpolation, options
from jaxwolfe.searches.bracket import MIN_SHRINKAGE, Bracket, narrow
from jaxwolfe.searches.conditions import Origin, Trial
from jaxwolfe.searches.method import Proposal, WolfeMethod

EXPANSION = 5.0
"""The paper's factor of growth, used until a trial is too long."""


class SecantNotes(NamedTuple):
    bracket: Bracket
    round_span: Scalar
    """The bracket's span when this pair of secant steps began; infinite outside a pair."""
    was_first_secant: Flag


@pytree_class
class HagerZhang(WolfeMethod):
    name = "hager_zhang"
    requirements = (*WolfeMethod.requirements, options.between("c1", 0, 0.5))

    def curvature_error(self, origin: Origin, trial: Trial) -> Scalar:
        return conditions.weak_curvature_error(origin, trial, self.c2)

    def slope_bounds(self) -> list[Scalar]:
        return [self.c2]

    def begin(self, origin: Origin, step: Scalar) -> SecantNotes:
        bracket = Bracket.unbounded(origin)
        return SecantNotes(bracket, bracket.high.step, jnp.zeros((), bool))

    def propose(
        self, notes: SecantNotes, origin: Origin, trial: Trial, unseen: Flag, count: Scalar
    ) -> Proposal:
        bracket, pointless = narrow(self, notes.bracket, origin, trial, unseen)
        low, high = bracket
        changes_sign = jnp.isfinite(high.slope) & (high.slope >= 0)

        # The second secant goes through the first one's trial and the end that it replaced.
        replaced = select(high.step == trial.step, notes.bracket.high, notes.bracket.low)
        second = interpolation.secant_root(replaced, trial)
        take_second = changes_sign & notes.was_first_secant & bracket.holds(second)

        first = interpolation.secant_root(low, high)
        slow = bracket.span > MIN_SHRINKAGE * notes.round_span
        take_first = changes_sign & ~take_second & ~slow & bracket.holds(first)

        step = first_match(
            (~bracket.closed, EXPANSION * trial.step),
            (take_second, second),
            (take_first, first),
            otherwise=interpolation.split(low.step, high.step, count),
        )
        round_span = first_match(
            (take_second, notes.round_span), (take_first, bracket.span), otherwise=jnp.inf
        )
        stalled = pointless | ~bracket.holds(step)
        return Proposal(SecantNotes(bracket, round_span, take_first), step, stalled)

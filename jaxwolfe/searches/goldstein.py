"""Goldstein's search: the value must lie between two lines through the start."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxwolfe.common import Flag, Scalar, first_match, pytree_class, select
from jaxwolfe.searches import conditions, interpolation, options
from jaxwolfe.searches.bracket import Bracket
from jaxwolfe.searches.conditions import Origin, Trial
from jaxwolfe.searches.method import Method, Proposal


class GoldsteinNotes(NamedTuple):
    bracket: Bracket
    low_unseen: Flag
    """Whether the low end was too short for its value to mean anything."""


@pytree_class
class Goldstein(Method):
    name = "goldstein"
    requirements = (*Method.requirements, options.between("c1", 0, 0.5))

    def curvature_error(self, origin: Origin, trial: Trial) -> Scalar:
        """φ(α) ≥ φ(0) + (1 − c1)·α·φ'(0), which refuses a step that is too short."""
        return -conditions.decrease_error(origin, trial, 1 - self.c1)

    def value_bounds(self) -> dict[str, Scalar]:
        return super().value_bounds() | {"Goldstein line": 1 - self.c1}

    def begin(self, origin: Origin, step: Scalar) -> GoldsteinNotes:
        return GoldsteinNotes(Bracket.unbounded(origin), jnp.zeros((), bool))

    def propose(
        self, notes: GoldsteinNotes, origin: Origin, trial: Trial, unseen: Flag, count: Scalar
    ) -> Proposal:
        before = notes.bracket
        too_long = (self.decrease_error(origin, trial) > 0) & ~unseen
        bracket = select(too_long, Bracket(before.low, trial), Bracket(trial, before.high))
        low_unseen = jnp.where(too_long, notes.low_unseen, unseen)
        low, high = bracket.low.step, bracket.high.step

        # The vertex of a parabola lies in the middle of its acceptable interval.
        vertex = interpolation.quadratic_minimum(origin.as_trial(), trial)
        farthest = trial.step * interpolation.stride(8, count)
        convex = ~unseen & (vertex > trial.step)
        step = first_match(
            (~bracket.closed & convex, jnp.clip(vertex, 2 * trial.step, farthest)),
            (~bracket.closed, farthest),
            (low == 0, interpolation.shorten(origin, trial, before.high, count)),
            otherwise=interpolation.split(low, high, count),
        )
        # Every step that can be seen at all is too long.
        cornered = low_unseen & (high <= 2 * low)
        return Proposal(GoldsteinNotes(bracket, low_unseen), step, cornered | ~bracket.holds(step))

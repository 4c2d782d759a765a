"""Bracket and zoom: grow the step until one is too long, then interpolate between the ends."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxwolfe.common import Flag, Scalar, first_match, pytree_class
from jaxwolfe.searches import conditions, interpolation
from jaxwolfe.searches.bracket import MIN_SHRINKAGE, Bracket, narrow
from jaxwolfe.searches.conditions import Origin, Trial
from jaxwolfe.searches.interpolation import inverse_stride, stride
from jaxwolfe.searches.method import Proposal, WolfeMethod

MIN_GROWTH = 0.1
"""While no trial has been too long, the first grows by at least this share, later ones by more."""

END_MARGIN = 1e-3
"""A trial keeps this share of the bracket between itself and an end that was itself a trial."""

TRUSTED_ULPS = 100.0
"""A cubic is fitted only to values that differ by this many units in the last place."""


class ZoomNotes(NamedTuple):
    bracket: Bracket
    earlier_span: Scalar
    """The bracket's span before the last trial."""


@pytree_class
class StrongWolfe(WolfeMethod):
    name = "strong_wolfe"

    def begin(self, origin: Origin, step: Scalar) -> ZoomNotes:
        bracket = Bracket.unbounded(origin)
        return ZoomNotes(bracket, bracket.high.step)

    def propose(
        self, notes: ZoomNotes, origin: Origin, trial: Trial, unseen: Flag, count: Scalar
    ) -> Proposal:
        bracket, pointless = narrow(self, notes.bracket, origin, trial, unseen)
        low, high = bracket
        slow = bracket.span > MIN_SHRINKAGE * notes.earlier_span
        ahead = _extrapolate(notes.bracket.low, trial, count)
        modelled = _interpolate(low, high, jnp.where(low.step == trial.step, ahead, 0), count)
        trusted = bracket.holds(modelled) & jnp.isfinite(high.value) & ~slow
        step = first_match(
            (~bracket.closed, ahead),
            (trusted, modelled),
            otherwise=interpolation.split(low.step, high.step, count),
        )
        stalled = pointless | ~bracket.holds(step)
        return Proposal(ZoomNotes(bracket, notes.bracket.span), step, stalled)


@pytree_class
class WeakWolfe(StrongWolfe):
    name = "weak_wolfe"

    def curvature_error(self, origin: Origin, trial: Trial) -> Scalar:
        return conditions.weak_curvature_error(origin, trial, self.c2)

    def slope_bounds(self) -> list[Scalar]:
        return [self.c2]


def _extrapolate(earlier: Trial, trial: Trial, count: Scalar) -> Scalar:
    """A step beyond `trial`, which like the `earlier` one was too short."""
    farthest = trial.step * stride(8, count)
    flattening = trial.slope > earlier.slope
    blind = trial.step * stride(4, count)
    step = jnp.where(flattening, interpolation.secant_root(earlier, trial), blind)
    # Slopes that flatten without ever reaching zero would otherwise be followed at a crawl.
    nearest = trial.step * (1 + MIN_GROWTH * count * count)
    return jnp.minimum(jnp.maximum(step, nearest), farthest)


def _interpolate(low: Trial, high: Trial, ahead: Scalar, count: Scalar) -> Scalar:
    """The minimum of the model that suits how φ rises between `low` and `high`.

    `ahead` is where the slopes near `low` point, if the last trial fell short, and otherwise 0.
    """
    span = high.step - low.step
    chord = (high.value - low.value) / span
    # φ rises above the tangent at `low` like this power of the distance: 2 for a parabola.
    power = (high.slope - low.slope) / (chord - low.slope)

    rose = high.value > low.value
    cubic = interpolation.cubic_minimum(low, high)
    steep = low.step + span * interpolation.power_minimum(1 - high.slope / low.slope, power)
    corner = low.step + span * (1 - 1 / power)  # Where the two tangents cross.
    ulp = jnp.finfo(span.dtype).eps * jnp.abs(low.value)
    blurred = (high.slope > 0) & ((high.slope - low.slope) * span < TRUSTED_ULPS * ulp)
    step = first_match(
        (blurred, interpolation.secant_root(low, high)),
        (rose & (power > 3), steep),
        ((power > 1) & (power < 1.5), jnp.minimum(cubic, corner)),
        otherwise=cubic,
    )
    # A flat stretch before a corner would have the models creep along it.
    step = jnp.maximum(step, jnp.where((power > 1) & (power < 2), jnp.minimum(ahead, corner), 0))

    # While every trial has overshot, the step shrinks by more each time.
    at_origin = low.step == 0
    nearest = jnp.where(at_origin, inverse_stride(128, count), END_MARGIN)
    farthest = jnp.where(
        at_origin & rose & (count > 1), inverse_stride(4, count - 1), 1 - END_MARGIN
    )
    return jnp.clip(step, low.step + nearest * span, low.step + farthest * span)

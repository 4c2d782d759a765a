"""Bracket and zoom: grow the step until one is too long, then interpolate between the ends."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxwolfe.common import Flag, Scalar, first_match, pytree_class
from jaxwolfe.searches import conditions, interpolation
from jaxwolfe.searches.bracket import MIN_SHRINKAGE, Bracket, narrow
from jaxwolfe.searches.conditions import Origin, Trial
from jaxwolfe.searches.interpolation import stride
from jaxwolfe.searches.method import Proposal, WolfeMethod

MIN_GROWTH = 1.1
"""While no trial has been too long, each step is at least this many times the last."""

END_MARGIN = 1e-3
"""A trial keeps this share of the bracket between itself and an end that was itself a trial."""

TRUSTED_ULPS = 100.0
"""A cubic is fitted only to values that differ by this many units in the last place."""


class ZoomNotes(NamedTuple):
    bracket: Bracket
    earlier_width: Scalar
    """The bracket's width before the last trial."""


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
        slow = bracket.width > MIN_SHRINKAGE * notes.earlier_width
        modelled = _interpolate(low, high, count)
        trusted = bracket.holds(modelled) & jnp.isfinite(high.value) & ~slow
        step = first_match(
            (~bracket.closed, _extrapolate(notes.bracket.low, trial, count)),
            (trusted, modelled),
            otherwise=interpolation.split(low.step, high.step, count),
        )
        stalled = pointless | ~bracket.holds(step)
        return Proposal(ZoomNotes(bracket, notes.bracket.width), step, stalled)


@pytree_class
class WeakWolfe(StrongWolfe):
    name = "weak_wolfe"

    def curvature_error(self, origin: Origin, trial: Trial) -> Scalar:
        return conditions.weak_curvature_error(origin, trial, self.c2)


def _extrapolate(earlier: Trial, trial: Trial, count: Scalar) -> Scalar:
    """A step beyond `trial`, which like the `earlier` one was too short."""
    farthest = trial.step * stride(10.0, count)
    flattening = trial.slope > earlier.slope
    step = jnp.where(flattening, interpolation.secant_root(earlier, trial), farthest)
    # Slopes that flatten without ever reaching zero would otherwise be followed at a crawl.
    nearest = trial.step * stride(MIN_GROWTH, count * count)
    return jnp.minimum(jnp.maximum(step, nearest), farthest)


def _interpolate(low: Trial, high: Trial, count: Scalar) -> Scalar:
    """The minimum of the model that suits how φ rises between `low` and `high`."""
    width = high.step - low.step
    chord = (high.value - low.value) / width
    # φ rises above the tangent at `low` like this power of the distance: 2 for a parabola.
    power = (high.slope - low.slope) / (chord - low.slope)

    cubic = interpolation.cubic_minimum(low, high)
    steep = low.step + width * interpolation.power_minimum(1 - high.slope / low.slope, power)
    corner = low.step + width * (1 - 1 / power)  # Where the two tangents cross.
    ulp = jnp.finfo(width.dtype).eps * jnp.abs(low.value)
    blurred = (high.slope > 0) & ((high.slope - low.slope) * width < TRUSTED_ULPS * ulp)
    step = first_match(
        (blurred, interpolation.secant_root(low, high)),
        (power > 3, steep),
        ((power > 1) & (power < 1.5), jnp.minimum(cubic, corner)),
        otherwise=cubic,
    )

    at_origin = low.step == 0
    nearest = jnp.where(at_origin, 1 / stride(100.0, count), END_MARGIN)
    farthest = jnp.where(at_origin & (count > 1), 1 / stride(3.0, count - 1), 1 - END_MARGIN)
    return jnp.clip(step, low.step + nearest * width, low.step + farthest * width)

"""Moré and Thuente's search (1994), with the constants of MINPACK-2.

It keeps the `best` trial and one `other`, in either order, and picks the next step by which of
four shapes φ has between `best` and the newest trial. Values here are relative to φ(0).
"""

from typing import NamedTuple

import jax.numpy as jnp

from jaxwolfe.common import Flag, Scalar, first_match, pytree_class, select
from jaxwolfe.searches.bracket import MIN_SHRINKAGE, is_contradictory, out_of_points
from jaxwolfe.searches.conditions import Origin, Trial, allowance
from jaxwolfe.searches.interpolation import cubic_minimum, quadratic_minimum, secant_root, split
from jaxwolfe.searches.method import Proposal, WolfeMethod

MIN_REACH, MAX_REACH = 1.1, 4.0
"""Before there is a bracket, each advance lies between these multiples of the one before."""


class Interval(NamedTuple):
    best: Trial
    other: Trial
    """The other end of the interval. Its step is infinite until a minimum is bracketed."""
    earlier_span: Scalar
    turned: Flag
    """Whether some trial has had both a sufficient decrease and a slope of 0 or more."""


@pytree_class
class MoreThuente(WolfeMethod):
    name = "more_thuente"

    def begin(self, origin: Origin, step: Scalar) -> Interval:
        zero, far = jnp.zeros_like(step), jnp.full_like(step, jnp.inf)
        start = Trial(zero, zero, origin.slope)
        return Interval(start, Trial(far, far, far), far, jnp.zeros((), bool))

    def propose(
        self, notes: Interval, origin: Origin, trial: Trial, unseen: Flag, count: Scalar
    ) -> Proposal:
        best, other = notes.best, notes.other
        decreased = unseen | (self.decrease_error(origin, trial) <= 0)
        turned = notes.turned | (decreased & (trial.slope >= 0))
        limit = allowance(origin, self.noise)
        trial = _denoised(
            trial._replace(value=trial.value - origin.value), best, origin, unseen, limit
        )

        # A lower trial without sufficient decrease is judged by its height over the Armijo line.
        tilted = ~turned & ~decreased & (trial.value <= best.value)
        tilt = jnp.where(tilted, self.c1 * origin.slope, 0)
        step, higher, crossed = _next_step(*(_tilt(point, tilt) for point in (best, other, trial)))
        new_best = select(higher, best, trial)
        new_other = select(higher, trial, select(crossed, best, other))

        low = jnp.minimum(new_best.step, new_other.step)
        high = jnp.maximum(new_best.step, new_other.step)
        bracketed = jnp.isfinite(high)
        slow = high - low >= MIN_SHRINKAGE * notes.earlier_span
        step = first_match(
            (bracketed & slow, low + 0.5 * (high - low)),
            ((step > low) & (step < high), step),
            otherwise=split(low, high, count),
        )

        contradicted = is_contradictory(new_best, new_other, origin, limit)
        stalled = contradicted | out_of_points(best, other, trial) | ~((step > low) & (step < high))
        span = jnp.abs(other.step - best.step)
        return Proposal(Interval(new_best, new_other, span, turned), step, stalled)


def _denoised(trial: Trial, best: Trial, origin: Origin, unseen: Flag, limit: Scalar) -> Trial:
    """`trial` with the value that the slopes imply, where its own would mislead.

    That is where values and slopes both put it within noise of `best`, and its value either has no
    digits left or rises although the slopes fall.
    """
    advance, change = trial.step - best.step, trial.value - best.value
    has_no_digits = jnp.abs(change) <= 2 * jnp.finfo(change.dtype).eps * jnp.abs(origin.value)
    misleads = has_no_digits | ((change > 0) & (advance * trial.slope < 0))
    implied = best.value + 0.5 * advance * (best.slope + trial.slope)
    expected = 0.5 * jnp.abs(advance) * jnp.maximum(jnp.abs(best.slope), jnp.abs(trial.slope))
    is_noise = jnp.maximum(jnp.abs(change), expected) <= limit
    is_noise |= unseen & (change == 0)  # The step may have moved nothing.
    return trial._replace(value=jnp.where(is_noise & misleads, implied, trial.value))


def _tilt(point: Trial, slope: Scalar) -> Trial:
    """`point` on φ(α) − `slope`·α."""
    return Trial(point.step, point.value - slope * point.step, point.slope - slope)


def _next_step(best: Trial, other: Trial, trial: Trial) -> tuple[Scalar, Flag, Flag]:
    """The next step, whether `trial` is higher than `best`, and whether their slopes oppose."""
    higher = trial.value > best.value
    crossed = jnp.sign(trial.slope) * jnp.sign(best.slope) < 0
    flatter = jnp.abs(trial.slope) < jnp.abs(best.slope)
    bracketed = jnp.isfinite(other.step)
    advance = trial.step - best.step
    cubic, secant = cubic_minimum(best, trial), secant_root(trial, best)

    def nearer(a: Scalar, b: Scalar) -> Scalar:
        return jnp.where(jnp.abs(a - trial.step) < jnp.abs(b - trial.step), a, b)

    def farther(a: Scalar, b: Scalar) -> Scalar:
        return jnp.where(jnp.abs(a - trial.step) > jnp.abs(b - trial.step), a, b)

    # Higher: stay close to `best`.
    quadratic = quadratic_minimum(best, trial)
    cubic_is_closer = jnp.abs(cubic - best.step) <= jnp.abs(quadratic - best.step)
    retreat = jnp.where(cubic_is_closer, cubic, 0.5 * (cubic + quadratic))

    # Lower and flatter: the minimum lies ahead, where the cubic may have none.
    farthest = trial.step + MAX_REACH * advance
    edge = jnp.where(bracketed, other.step, farthest)
    ahead = jnp.where((cubic - trial.step) * jnp.sign(advance) > 0, cubic, edge)
    inside = nearer(nearer(ahead, secant), trial.step + MIN_SHRINKAGE * (other.step - trial.step))
    nearest = jnp.where(best.step == 0, 0, trial.step + MIN_REACH * advance)
    outside = jnp.clip(farther(ahead, secant), nearest, farthest)

    step = first_match(
        (higher, retreat),
        (crossed, farther(cubic, secant)),
        (flatter & bracketed, inside),
        (flatter, outside),
        (bracketed, cubic_minimum(trial, other)),
        otherwise=farthest,
    )
    return step, higher, crossed

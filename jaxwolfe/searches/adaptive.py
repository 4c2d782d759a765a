"""The first trial that `initial_step="adaptive"` learns from the searches before.

Many steps meet a search's conditions, and the choice among them decides a run. The right choice
depends on the direction and on the loss, which the last few searches reveal:

- **A gradient,** perhaps rescaled as by RMSProp, zigzags under exact steps. The exact step of the
  line *before* does not. Barzilai and Borwein's two steps are taken in turn, as Frassoldati,
  Zanni and Zanghirati propose.
- **A direction with memory,** such as Adam's, is quickest at a steady step that is as long as the
  conditions allow. So is a gradient where the lines are no parabolas, as with ReLUs.
- **A direction that is already scaled,** such as L-BFGS's, takes a step of 1.
- **On minibatches** a step fits its own batch at the cost of the others, and that holds the loss up
  by an amount in proportion to the step's gain. So the step is steady, and its gain is capped at a
  share of how much the loss has been varying anyway.

Call `observe` and `plan` before a search, and `learn` after it.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jaxwolfe.common import Flag, Scalar, first_match, select
from jaxwolfe.searches import interpolation
from jaxwolfe.searches.conditions import Origin, Trial

MAX_MOVE = 0.1
"""The share of their norm by which a new run's first trial, or a step on minibatches, may move the
parameters. A longer one can saturate a network and still meet the conditions."""

VISIBLE = 100.0
"""A change of value says something about a line if it is this many times the rounding."""

MEAN_WEIGHT = 0.1
"""The weight of the newest search in a running mean."""

MAX_UPHILL_SHARE = 1e-3
"""A direction has memory if more than this share of it has lately opposed the gradient."""

MAX_MISFIT = 0.38
"""A direction is scaled if the mean `_misfit` is below this, which is that of a factor of 2.2."""

MAX_ROUGHNESS = 0.02
"""Lines count as parabolas if the mean of `_roughness` is below this."""

SHORT_RATIO = 0.5
"""Barzilai and Borwein's short step is taken if it is below this share of their long one."""

GROWTH = 1.05
"""The factor by which a steady step grows, until it is well beyond the exact one."""

OVERSHOOT = 0.55
"""A second trial goes this share of the way from the exact step to the longest acceptable one."""

TOO_SHORT = 0.1
"""A step below this share of the exact one is doubled. Only backtracking accepts such steps."""

MAX_GAIN = 1.0
"""On minibatches, the mean gain that the tangents may predict, over the loss's `deviation`."""

REUSE = 10.0
"""A direction with memory applies each gradient about this often, so it may gain that much less."""

EARLY = 150.0
"""At search n the cap is 1 + EARLY/n times as high, since noise matters little at the start."""

FAR = 0.2
"""Two slopes, or two values, that differ by this share belong to different losses."""

TREND = 8
"""A loss that has moved the same way this many times in a row is drifting, and is not noisy."""


class Memory(NamedTuple):
    """What the searches so far have shown. The names are keys of a stored state. All begin at 0."""

    last_step: Scalar
    """0 after a failure."""
    exact_step: Scalar
    """The minimum of the last line, which is Barzilai and Borwein's long step."""
    short_step: Scalar
    """Their short step, for the current line."""
    start_value: Scalar
    start_slope: Scalar
    end_slope: Scalar
    direction_norm: Scalar
    """These four describe the last line."""
    uphill_share: Scalar
    """The most of the direction that has opposed the gradient, halved at each search since."""
    misfit: Scalar
    """A running mean of the exact step's `_misfit`. A step of 1 counts as 0."""
    roughness: Scalar
    trend: Scalar
    """How many times in a row `start_value` has risen or, if negative, fallen."""
    is_noisy: Scalar
    """1 if the loss changes from one search to the next, as on minibatches."""
    num_searches: Scalar
    mean_value: Scalar
    """The mean of all the start values."""
    deviation: Scalar
    """A running mean of their distance from it, which holds both the noise and the progress."""
    mean_slope: Scalar
    """A running mean of |φ'(0)|."""


class Survey(NamedTuple):
    """What a search's scalars do not show of its line."""

    size: Scalar
    length: Scalar
    """The norms of the parameters and of the direction."""
    uphill_share: Scalar
    """The share of Σ|gᵢ·pᵢ| that cancels, because some components go uphill."""


class Plan(NamedTuple):
    """How a search begins. `longest` and `aim` are those of its `Origin`."""

    step: Scalar
    longest: Scalar
    aim: Scalar


def observe(memory: Memory, start: Trial, stored: Trial, rounding: Scalar) -> Memory:
    """Judge whether the loss is noisy, from its value and slope at the `start` of a line.

    `stored` is what the last search found at the same point. An annealed weight, or a later link of
    the chain, also changes that. But it moves the loss one way, where batches move it both ways.
    """
    way = jnp.sign(start.value - memory.start_value)
    trend = way + jnp.where(way * memory.trend > 0, memory.trend, 0)
    has_changed = jnp.isfinite(stored.value) & (jnp.abs(start.value - stored.value) > rounding)
    is_far = _are_far(start.value, stored.value) | _are_far(start.slope, stored.slope)
    was_noisy = memory.is_noisy > 0
    is_noisy = has_changed & (is_far | was_noisy) & (jnp.abs(trend) < TREND)
    is_noisy |= was_noisy & ~jnp.isfinite(stored.value)  # The last batch was NaN.

    count, excess = memory.num_searches + 1, start.value - memory.mean_value
    # A high value lifts no cap, or steps that are too long would earn longer ones.
    most = jnp.where(memory.deviation > 0, memory.deviation, jnp.inf)
    excess, weight = jnp.minimum(excess, most), _weight(memory)
    seen = memory._replace(
        start_value=start.value,
        trend=trend,
        is_noisy=is_noisy.astype(trend.dtype),
        mean_value=memory.mean_value + excess / count,
        deviation=_towards(memory.deviation, jnp.abs(excess - excess / count), weight),
        mean_slope=_towards(memory.mean_slope, jnp.abs(start.slope), weight),
    )
    return select(jnp.isfinite(start.value) & jnp.isfinite(start.slope), seen, memory)


def plan(
    memory: Memory, origin: Origin, survey: Survey, rounding: Scalar, leeway: Scalar
) -> tuple[Plan, Memory]:
    """How to search from `origin`. `leeway` is that of the search's `Method`."""
    last, exact, short = memory.last_step, memory.exact_step, _short_step(memory, origin.slope)
    uphill_share = jnp.fmax(survey.uphill_share, 0.5 * memory.uphill_share)
    has_memory, is_noisy = uphill_share > MAX_UPHILL_SHARE, memory.is_noisy > 0
    is_scaled = _is_scaled(memory, origin.slope, survey.length, has_memory) & ~is_noisy
    is_new = (memory.num_searches < 2) | (last == 0)

    safe = MAX_MOVE * survey.size / survey.length
    safe = jnp.where(safe > 0, safe, jnp.inf)
    overshoot = 1 + OVERSHOOT * leeway
    steady = jnp.where(is_noisy, GROWTH * last, jnp.clip(overshoot * exact, last, GROWTH * last))
    is_steady = is_noisy | has_memory | (memory.roughness > MAX_ROUGHNESS)
    step = first_match(
        (is_scaled, 1),
        (is_new, jnp.fmin(1, jnp.maximum(safe, VISIBLE * rounding / -origin.slope))),
        (is_steady, jnp.clip(TOO_SHORT * exact, steady, 2 * last)),
        (short < SHORT_RATIO * exact, jnp.minimum(short, memory.short_step)),
        otherwise=exact,
    )
    longest = jnp.where(is_noisy, jnp.fmin(safe, _noise_cap(memory, has_memory, rounding)), jnp.inf)
    memory = memory._replace(
        short_step=jnp.where(last > 0, short, jnp.inf),
        uphill_share=uphill_share,
        direction_norm=survey.length,
    )
    return Plan(step, longest, aim=jnp.where(is_scaled | is_new, 1, overshoot)), memory


def learn(
    memory: Memory, origin: Origin, taken: Trial, rounding: Scalar, has_slope: bool
) -> Memory:
    """The memory after a search that returned `taken`, which may have no slope."""
    step, rise = taken.step, taken.value - origin.value
    slope = taken.slope if has_slope else 2 * rise / step - origin.slope  # That of the parabola.
    exact = interpolation.secant_root(origin.as_trial(), taken._replace(slope=slope))
    is_convex = (slope > origin.slope) & jnp.isfinite(exact)
    exact = jnp.where(is_convex, exact, 2 * step / TOO_SHORT)
    is_visible = is_convex & (jnp.abs(rise) > VISIBLE * rounding)
    roughness = jnp.where(is_visible, _roughness(origin, taken._replace(slope=slope)), 0)
    misfit = jnp.where(step == 1, 0, _misfit(exact))
    # One hard batch takes the steady step only a quarter of the way to its own, in the logarithm.
    last = memory.last_step
    retreat = jnp.sqrt(last) * jnp.sqrt(jnp.sqrt(last) * jnp.sqrt(step))
    learnt = memory._replace(
        last_step=jnp.where((memory.is_noisy > 0) & (step < last), retreat, step),
        exact_step=exact,
        start_slope=origin.slope,
        end_slope=slope,
        misfit=_towards(memory.misfit, misfit, _weight(memory)),
        roughness=_towards(memory.roughness, roughness, MEAN_WEIGHT),
    )
    # A failure drops the step, so that it cannot freeze the next search. A refused start keeps it.
    has_searched = jnp.isfinite(origin.value) & (origin.slope < 0)
    # It has evaluated its start again. Another value there means that the given one was stale.
    failed = memory._replace(
        last_step=jnp.where(has_searched, 0, last),
        is_noisy=jnp.where(has_searched & (jnp.abs(rise) > rounding), 1, memory.is_noisy),
    )
    memory = select(step > 0, learnt, failed)
    return memory._replace(num_searches=memory.num_searches + has_searched.astype(step.dtype))


def _is_scaled(memory: Memory, slope: Scalar, length: Scalar, has_memory: Flag) -> Flag:
    """Whether the exact step is near 1, on a line with this `slope` and `length`.

    L-BFGS scales its direction only from the second search on. So for that search the first one's
    step says nothing, but its curvature does.
    """
    stiffening = (length / memory.direction_norm) ** 2
    expected = memory.exact_step * (slope / memory.start_slope) / stiffening
    return jnp.where(
        memory.num_searches < 2,
        _misfit(expected) < MAX_MISFIT,
        has_memory & (memory.exact_step > 0) & (memory.misfit < MAX_MISFIT),
    )


def _misfit(step: Scalar) -> Scalar:
    """How far `step` is from 1, as a ratio either way. It is limited, as kinks give outliers."""
    return jnp.minimum(jnp.abs(step - 1) / (step + 1), 1.4 * MAX_MISFIT)


def _noise_cap(memory: Memory, has_memory: Flag, rounding: Scalar) -> Scalar:
    """The step at which the mean gain on a batch is the most that the noise allows."""
    gain = MAX_GAIN * memory.deviation * (1 + EARLY / jnp.maximum(memory.num_searches, 1))
    gain = jnp.where(has_memory, gain / REUSE, gain)
    return jnp.maximum(gain, VISIBLE * rounding) / memory.mean_slope


def _short_step(memory: Memory, slope: Scalar) -> Scalar:
    """sᵀy / yᵀDy, for directions −Dg. The slopes give both, where the new line has this `slope`."""
    bend = memory.end_slope - memory.start_slope
    short = memory.last_step * bend / (bend + memory.end_slope - slope)
    return jnp.where((short > 0) & (short < memory.exact_step), short, memory.exact_step)


def _roughness(origin: Origin, taken: Trial) -> Scalar:
    """How far the mean slope is from midway between the two ends. For a parabola it is 0."""
    above_tangent = taken.value - origin.value - taken.step * origin.slope
    place = above_tangent / (taken.step * (taken.slope - origin.slope))
    return jnp.minimum(jnp.abs(place - 0.5), 0.5)


def _weight(memory: Memory) -> Scalar:
    """The weight of this search in a mean that forgets the first, whose direction is untypical."""
    return jnp.maximum(MEAN_WEIGHT, 1 / jnp.maximum(memory.num_searches, 1))


def _towards(mean: Scalar, newest: Scalar, weight: Scalar | float) -> Scalar:
    return mean + weight * (newest - mean)


def _are_far(one: Scalar, other: Scalar) -> Flag:
    return jnp.abs(one - other) > FAR * jnp.maximum(jnp.abs(one), jnp.abs(other))

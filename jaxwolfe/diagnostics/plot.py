"""A picture of one search."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxwolfe.api import scipy_habits
from jaxwolfe.api.linesearches import method_of
from jaxwolfe.api.transformation import LineSearch
from jaxwolfe.common import PyTree
from jaxwolfe.diagnostics import sampling
from jaxwolfe.diagnostics.intervals import intervals_of
from jaxwolfe.diagnostics.trace import Trace, trace
from jaxwolfe.searches.conditions import Origin, Trial
from jaxwolfe.searches.method import Method
from jaxwolfe.searches.status import Status

CURVE_POINTS = 600

LOG_RATIO = 50.0
"""An axis whose points of interest differ by more than this factor is made logarithmic."""

_CURVE, _BOUND, _GOOD, _TRIAL, _FAINT = "#1f4e79", "#d95f02", "#1b9e77", "#222222", "#888888"


@scipy_habits.explained()
def plot(
    fun: Callable[..., Any],
    params: PyTree,
    direction: PyTree,
    *,
    linesearch: LineSearch | None = None,
    args: tuple[Any, ...] = (),
    ax: Any = None,
) -> Any:
    """Draw a search: φ with its tangent and the Armijo line, and below it φ' with its bounds.

    Acceptable steps are shaded, steps where φ is not finite are hatched, and the trials are
    numbered in order. It runs outside `jit`, and needs Matplotlib, from the `plot` extra.

    Args:
        fun: `fun(params, *args)` returns a real scalar. An aux output is ignored.
        params: The start: any pytree.
        direction: A pytree like `params`.
        linesearch: The default is `strong_wolfe()`.
        args: Further arguments of `fun`.
        ax: The Matplotlib axes to draw in, whose lower part then holds the slope; or a pair of
            axes, for φ and for φ'. By default a new figure.

    Returns:
        The axes of φ.

    Examples:
        >>> jaxwolfe.plot(lambda x: x**2, 1.0, -2.0).figure.savefig("search.png")
    """
    try:
        from matplotlib import pyplot
        from mpl_toolkits.axes_grid1 import make_axes_locatable
    except ImportError as error:
        raise ImportError(
            "jaxwolfe.plot needs matplotlib. Install the plot extra, jaxwolfe[plot]."
        ) from error

    line, _ = sampling.line_through(fun, params, direction, method_of(linesearch), args)
    found = trace(
        lambda x: line.objective(x)[0], line.params, line.direction, linesearch=linesearch
    )
    tried = np.asarray(found.steps, float)
    longest = tried.max() if tried.size else float(line.method.initial_step)
    logarithmic = tried.size > 0 and longest > LOG_RATIO * tried.min()
    reach = longest * (3 if logarithmic else 1.25)
    intervals = intervals_of(line, 2 * reach)
    if intervals and intervals[-1][1] < 2 * reach:  # Show the whole of an interval that is near.
        reach = max(reach, 1.1 * intervals[-1][1])
    grid = (
        np.geomspace(tried.min() / 10, reach, CURVE_POINTS)
        if logarithmic
        else np.linspace(0, reach, CURVE_POINTS)
    )
    curve = jax.tree.map(lambda field: np.asarray(field, float), sampling.sample(line, grid))
    origin = sampling.origin_of(line)

    if ax is None:
        _, ax = pyplot.subplots(
            2, sharex=True, height_ratios=[3, 2], figsize=(7, 5.5), layout="constrained"
        )
    if np.ndim(ax) == 0:
        ax = ax, make_axes_locatable(ax).append_axes("bottom", size="60%", pad=0.1, sharex=ax)
    top, bottom = ax
    for axes in (top, bottom):
        _shade(axes, curve, intervals, labelled=axes is top)
        axes.set_xscale("log" if logarithmic else "linear")
        axes.set_xlim(grid[0], reach)
    _draw_values(top, line.method, origin, curve, found)
    _draw_slopes(bottom, line.method, origin, curve, found)
    trials = "1 trial" if tried.size == 1 else f"{tried.size} trials"
    status = Status(int(found.status)).name
    top.set_title(f"{line.method.name}: {status}, step {float(found.step):.4g}, {trials}")
    top.tick_params(labelbottom=False)
    bottom.set_xlabel("step α")
    return top


def _shade(axes: Any, curve: Trial, intervals: list[tuple[float, float]], labelled: bool) -> None:
    for index, (low, high) in enumerate(intervals):
        label = "acceptable" if labelled and index == 0 else None
        # The edge keeps an interval visible however narrow it is.
        axes.axvspan(max(low, curve.step[0]), high, color=_GOOD, alpha=0.2, label=label)
    if not (finite := np.isfinite(curve.value)).all():
        style = {"facecolor": "none", "edgecolor": "#cccccc", "hatch": "//", "linewidth": 0}
        label = "not finite" if labelled else None
        span = axes.get_xaxis_transform()
        axes.fill_between(curve.step, 0, 1, where=~finite, transform=span, label=label, **style)


def _draw_values(axes: Any, method: Method, origin: Origin, curve: Trial, found: Trace) -> None:
    steps, start = curve.step, float(origin.value)
    tangent = start + steps * float(origin.slope)
    axes.plot(steps, curve.value, color=_CURVE, label="φ")
    axes.plot(steps, tangent, color=_FAINT, linestyle=":", label="tangent")
    for label, share in method.value_bounds().items():
        axes.plot(steps, start + float(share) * (tangent - start), "--", color=_BOUND, label=label)

    # The decrease matters, not how high a wild trial went, so the view stops a little above φ(0).
    finite = curve.value[np.isfinite(curve.value)]
    if finite.size and np.isfinite(start):
        low, high = min(float(finite.min()), start), max(float(finite.max()), start)
        high = min(high, start + 2 * (start - low)) if low < start else high
        pad = 0.12 * (high - low) or 1.0
        axes.set_ylim(low - pad, high + pad)
    _mark_trials(axes, found, found.values)
    axes.set_ylabel("value φ(α)")
    axes.legend(fontsize="small")


def _draw_slopes(axes: Any, method: Method, origin: Origin, curve: Trial, found: Trace) -> None:
    start = float(origin.slope)
    axes.plot(curve.step, curve.slope, color=_CURVE)
    axes.axhline(0, color=_FAINT, linewidth=0.6)
    for index, share in enumerate(method.slope_bounds()):
        label = "curvature bound" if index == 0 else None
        axes.axhline(float(share) * start, color=_BOUND, linestyle="--", label=label)
    if np.isfinite(start) and start != 0:
        steepest = np.nanmin(np.append(curve.slope, start))
        axes.set_ylim(1.3 * np.clip(steepest, -4 * abs(start), -abs(start)), 2.5 * abs(start))
    if method.store_grad:
        _mark_trials(axes, found, found.slopes)
    axes.set_ylabel("slope φ′(α)")
    if method.slope_bounds():
        axes.legend(fontsize="small")


def _mark_trials(axes: Any, found: Trace, heights: Any) -> None:
    """Number the trials. One off the scale is an arrow at the edge, and a NaN a cross."""
    low, high = axes.get_ylim()
    edge = 0.09 * (high - low)
    last_label = np.full(2, np.inf)
    trials = zip(found.steps.tolist(), heights.tolist(), strict=True)
    for number, (step, height) in enumerate(trials, 1):
        if not np.isfinite(height):
            marker, shown = "x", high - edge
        elif height > high:
            marker, shown = "^", high - edge
        elif height < low:
            marker, shown = "v", low + edge
        else:
            marker, shown = "o", height
        taken = step == float(found.step)
        axes.plot(step, shown, marker, color=_GOOD if taken else _TRIAL, zorder=4 if taken else 3)
        # Trials that converge on one spot would print their numbers on top of each other.
        spot = (axes.transScale + axes.transLimits).transform((step, shown))
        if np.abs(spot - last_label).max() > 0.02:
            axes.annotate(str(number), (step, shown), (4, 4), textcoords="offset points")
            last_label = spot

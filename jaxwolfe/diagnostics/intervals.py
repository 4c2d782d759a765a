"""The steps that a search would accept."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxwolfe.api import scipy_habits
from jaxwolfe.api.linesearches import method_of
from jaxwolfe.api.transformation import LineSearch
from jaxwolfe.common import PyTree, is_traced
from jaxwolfe.diagnostics import sampling
from jaxwolfe.loops.search import SearchProblem
from jaxwolfe.searches import conditions, options
from jaxwolfe.searches.conditions import Trial

GRID_POINTS = 512
"""The size of each of two grids, one even and one geometric."""

DECADES = 24
"""How far below `max_step` the geometric grid reaches."""

BISECTIONS = 52
"""One for each bit of a float64."""


@scipy_habits.explained()
def acceptable_steps(
    fun: Callable[..., Any],
    params: PyTree,
    direction: PyTree,
    *,
    linesearch: LineSearch | None = None,
    max_step: float,
    args: tuple[Any, ...] = (),
) -> list[tuple[float, float]]:
    """The `(low, high)` intervals in (0, `max_step`] where `linesearch` would report `SUCCESS`.

    It samples about a thousand steps and bisects every change of verdict, so it can miss detail
    finer than its grid. The result is a Python list, so call it outside `jit`.

    Args:
        fun: `fun(params, *args)` returns a real scalar.
        params: The start: any pytree.
        direction: A pytree like `params`.
        linesearch: The default is `strong_wolfe()`.
        max_step: The longest step to look at.
        args: Further arguments of `fun`.

    Examples:
        >>> [(low, high)] = jaxwolfe.acceptable_steps(lambda x: x**2, 1.0, -2.0, max_step=2.0)
        >>> round(low, 3), round(high, 3)
        (0.05, 0.95)
    """
    options.check_concrete([options.between("max_step", 0, math.inf)], {"max_step": max_step})
    line, _ = sampling.line_through(fun, params, direction, method_of(linesearch), args)
    return intervals_of(line, max_step)


def intervals_of(line: SearchProblem, max_step: float) -> list[tuple[float, float]]:
    if is_traced((line, max_step)):
        raise TypeError("acceptable_steps and plot need concrete inputs: call them outside jit.")
    method, origin, max_step = line.method, sampling.origin_of(line), float(max_step)

    def at(steps: np.ndarray) -> Trial:
        # Few distinct lengths, so few compilations.
        padded = np.resize(steps, 4 ** math.ceil(math.log(steps.size, 4) + 1e-9))
        trials = sampling.sample(line, padded.astype(method.c1.dtype))
        return jax.tree.map(lambda field: np.asarray(field)[: steps.size], trials)

    def accepted(trials: Trial) -> np.ndarray:
        return np.asarray(sampling.accepted(method, origin, trials))

    even = np.linspace(0, max_step, GRID_POINTS)[1:]
    grid = np.union1d(even, np.geomspace(max_step * 10.0**-DECADES, max_step, GRID_POINTS))
    trials = at(grid)
    # Where the decrease is lost in rounding, the verdict flickers and means nothing.
    tangent = Trial(trials.step, origin.value, origin.slope)
    visible = ~np.asarray(conditions.lost_in_noise(origin, tangent, 100 * method.noise))
    grid, slopes = grid[visible], trials.slope[visible]
    if not grid.size:
        return []

    # An interval narrower than the grid lies around a minimum.
    minima = _edges(grid, slopes < 0, lambda steps: at(steps).slope < 0)
    grid = np.union1d(grid, minima)
    verdicts = accepted(at(grid))
    edges = _edges(grid, verdicts, lambda steps: accepted(at(steps))).tolist()
    ends = [0.0] * int(verdicts[0]) + edges + [max_step] * int(verdicts[-1])
    return list(zip(ends[::2], ends[1::2], strict=True))


def _edges(grid: np.ndarray, flags: Any, test: Callable[[np.ndarray], Any]) -> np.ndarray:
    """The steps where `test`, which gave `flags` on `grid`, changes; each from its true side."""
    (changes,) = np.nonzero(flags[:-1] != flags[1:])
    inside = np.where(flags[changes], grid[changes], grid[changes + 1])
    outside = np.where(flags[changes], grid[changes + 1], grid[changes])
    for _ in range(BISECTIONS if changes.size else 0):
        middle = 0.5 * (inside + outside)
        holds = test(middle)
        inside, outside = np.where(holds, middle, inside), np.where(holds, outside, middle)
    return inside

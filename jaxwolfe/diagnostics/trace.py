"""A search with its trials written down."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from jaxwolfe.api import arguments, scipy_habits
from jaxwolfe.api.linesearches import MAX_EVALS, method_of
from jaxwolfe.api.results import describe
from jaxwolfe.api.search import as_result
from jaxwolfe.api.transformation import LineSearch
from jaxwolfe.common import PyTree, is_traced
from jaxwolfe.engine.run import check_width
from jaxwolfe.loops.search import run_search
from jaxwolfe.searches.status import succeeded

MAX_LOG = 1 << 16
"""The most trials that are recorded, so that a budget meant as no limit takes no memory."""


class Trace(NamedTuple):
    """The fields of a `SearchResult`, then the step, value and slope of each trial in order.

    Under `jit` or `vmap` the last three have a fixed length, with NaN after `num_evals` entries.
    A search that takes no gradients has NaN slopes.
    """

    step: jax.Array
    params: PyTree
    value: jax.Array
    grad: PyTree
    aux: PyTree
    status: jax.Array
    num_evals: jax.Array
    steps: jax.Array
    values: jax.Array
    slopes: jax.Array

    @property
    def success(self) -> jax.Array:
        """Whether the status is `SUCCESS` or `APPROXIMATE`."""
        return succeeded(self.status)

    def __repr__(self) -> str:
        return describe(self)


@scipy_habits.explained()
def trace(
    fun: Callable[..., Any],
    params: PyTree,
    direction: PyTree,
    *,
    linesearch: LineSearch | None = None,
    args: tuple[Any, ...] = (),
    value: Any = None,
    grad: PyTree = None,
    has_aux: bool = False,
    width: int | None = None,
) -> Trace:
    """`search`, with every trial's step, value and slope. A traced `max_evals` records 64.

    Args:
        fun: `fun(params, *args)` returns a real scalar, or `(scalar, aux)` with `has_aux`.
        params: The start: any pytree.
        direction: A pytree like `params`.
        linesearch: The default is `strong_wolfe()`.
        args: Further arguments of `fun`.
        value: The value at `params`, if known.
        grad: `jax.grad` at `params`, if known.
        has_aux: Whether `fun` returns a pair.
        width: How many problems run side by side under `jax.vmap`. The default chooses.

    Returns:
        The fields of a `SearchResult`, and `steps`, `values` and `slopes`. Under `jit` these are
            padded with NaN.

    Examples:
        >>> print(jaxwolfe.trace(lambda x: x**2, 1.0, -2.0).steps)
        [1.  0.5]
    """
    check_width(width)
    call, method = arguments.positional_call(fun, args, has_aux), method_of(linesearch)
    problem, shapes = arguments.search_problem(call, params, direction, method, value, grad)
    size = MAX_EVALS if is_traced(method.max_evals) else min(int(method.max_evals), MAX_LOG)
    point, outcome = run_search(dataclasses.replace(problem, log_size=size), width)
    steps, values, slopes = outcome.log
    if not method.store_grad:
        slopes = slopes * float("nan")
    length = size if is_traced(outcome.num_evals) else int(outcome.num_evals)
    result = as_result(point, outcome, shapes)
    return Trace(*result, steps[:length], values[:length], slopes[:length])

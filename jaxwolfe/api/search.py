"""One line search."""

from collections.abc import Callable
from typing import Any

from jaxwolfe.api import arguments, scipy_habits
from jaxwolfe.api.arguments import Shapes
from jaxwolfe.api.linesearches import method_of
from jaxwolfe.api.results import SearchResult
from jaxwolfe.api.transformation import LineSearch
from jaxwolfe.common import PyTree
from jaxwolfe.engine.run import check_width
from jaxwolfe.linalg import vectors
from jaxwolfe.loops.search import Outcome, run_search
from jaxwolfe.objective.objective import Point


@scipy_habits.explained()
def search(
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
    lower: PyTree = None,
    upper: PyTree = None,
) -> SearchResult:
    """Find a step along `direction` that `linesearch` accepts.

    Args:
        fun: `fun(params, *args)` returns a real scalar, or `(scalar, aux)` with `has_aux`.
        params: The start: any pytree.
        direction: A pytree like `params`.
        linesearch: The search to run. The default is `strong_wolfe()`.
        args: Further arguments of `fun`.
        value: The value at `params`, if known.
        grad: `jax.grad` at `params`, if known. With both, the start is not evaluated again,
            unless its `aux` is needed.
        has_aux: Whether `fun` returns a pair.
        width: How many problems run side by side under `jax.vmap`. The default chooses.
        lower: A number, an array or a pytree prefix of `params`. `None` or −∞ is no bound. A start
            outside the bounds is moved inside, and `fun` is never evaluated outside.
        upper: The same. With either, the line bends along the bounds that it meets.

    Returns:
        The accepted point. After a failure, the lowest finite point seen, or else the start.

    Examples:
        >>> found = jaxwolfe.search(lambda x: x**2, 1.0, -2.0)
        >>> float(found.step), bool(found.success)
        (0.5, True)
    """
    check_width(width)
    call = arguments.positional_call(fun, args, has_aux)
    method = method_of(linesearch)
    problem, shapes = arguments.search_problem(
        call, params, direction, method, value, grad, (lower, upper)
    )
    point, outcome = run_search(problem, width)
    return as_result(point, outcome, shapes)


def as_result(point: Point, outcome: Outcome, shapes: Shapes) -> SearchResult:
    step = outcome.taken.step.astype(vectors.scalar_dtype(point.params))
    params, value, grad, aux = shapes.restore(point)
    return SearchResult(step, params, value, grad, aux, outcome.status, outcome.num_evals)

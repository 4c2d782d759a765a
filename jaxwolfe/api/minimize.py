"""One whole solve."""

from collections.abc import Callable
from typing import Any

import jax

from jaxwolfe.api import arguments, scipy_habits
from jaxwolfe.api.arguments import Shapes
from jaxwolfe.api.results import MinimizeResult
from jaxwolfe.api.solvers import Solver, parts_of
from jaxwolfe.backend.transforms import is_staging
from jaxwolfe.common import Option, PyTree
from jaxwolfe.engine.run import check_width
from jaxwolfe.loops import curvature as curvatures
from jaxwolfe.loops.solving import run_solve
from jaxwolfe.loops.watching import StepInfo, watcher_for
from jaxwolfe.objective import trees
from jaxwolfe.objective.bounds import read_box
from jaxwolfe.objective.tracing import trace_objective


@scipy_habits.explained()
def minimize(
    fun: Callable[..., Any],
    params: PyTree,
    *,
    solver: Solver | None = None,
    args: tuple[Any, ...] = (),
    gtol: Option = None,
    max_iters: Option = 10_000,
    max_evals: Option = 100_000,
    has_aux: bool = False,
    width: int | None = None,
    lower: PyTree = None,
    upper: PyTree = None,
    curvature: PyTree = None,
    return_curvature: bool = False,
    callback: Callable[[StepInfo], Any] | None = None,
    progress: bool = False,
) -> Any:
    """Find a local minimum of `fun`, starting from `params`.

    Under `jax.vmap`, the work follows the mean problem, not the slowest. The solution has
    derivatives, in both modes, by `args`, by the bounds and by whatever `fun` closes over.

    Args:
        fun: `fun(params, *args)` returns a real scalar, or `(scalar, aux)` with `has_aux`.
        params: The start: any pytree.
        solver: The default is `bfgs()` for up to 32 real unknowns, and `lbfgs()` beyond.
        args: Further arguments of `fun`.
        gtol: Stop when no component of the gradient is larger. The default is 1e-8 in float64,
            1e-6 in float32 and 1e-4 in 16 bits. The test is absolute, so lower it for a loss that
            is tiny everywhere. A solve that rounding keeps from it ends as `APPROXIMATE`.
        max_iters: The most steps.
        max_evals: The most evaluations, the first included.
        has_aux: Whether `fun` returns a pair.
        width: How many problems run side by side under `jax.vmap`. The default chooses.
        lower: A number, an array or a pytree prefix of `params`. `None` or −∞ is no bound. A start
            outside the bounds is moved inside, and `fun` is never evaluated outside.
        upper: The same. With either, `gtol` is for the projected gradient.
        curvature: What an earlier solve of a similar problem has learnt of the Hessian. It is a
            hint: a poor one costs evaluations, never the answer.
        return_curvature: Also return that, as an opaque pytree of arrays.
        callback: Runs on the host after each step, under `jit` too, with a record of `num_iters`,
            `params`, `value` and `grad`. Under `jax.vmap` the problems then run one after another.
        progress: Show a line with the steps, the value and the size of the gradient, for each
            problem in turn. It needs the `progress` extra.

    Returns:
        A `MinimizeResult`, or the pair of it and the curvature. After a failure it holds the
        lowest finite point seen, or else the start.

    Examples:
        >>> fit = jaxwolfe.minimize(lambda x: x**2 + jnp.exp(x), 0.0)
        >>> print(f"{fit.params:.5f}", fit.success)
        -0.35173 True
    """
    check_width(width)
    limits = arguments.solve_limits(gtol, max_iters, max_evals)
    leaves, skeleton = trees.split_params(params, promote_integers=True)
    rule, method = parts_of(solver, leaves)
    box = read_box(lower, upper, leaves, skeleton)
    watcher = watcher_for(callback, progress, leaves, skeleton)
    hint = curvatures.checked(curvature)

    call = arguments.positional_call(fun, args, has_aux)._replace(order=rule.order)
    objective, leaves, aux = trace_objective(call, leaves, skeleton, (method, limits, box, hint))
    extras = {"keeps_memory": bool(return_curvature), "watcher": watcher}
    problem = arguments.solve_problem(objective, leaves, box, rule, method, limits, **extras)
    point, *counts, learnt = run_solve(problem, hint, width)
    if watcher is not None and not is_staging():
        jax.effects_barrier()
    fit = MinimizeResult(*Shapes(skeleton, aux).restore(point), *counts)
    return (fit, learnt) if return_curvature else fit

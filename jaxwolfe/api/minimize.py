"""One whole solve."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxwolfe.api import arguments, default_solver, scipy_habits
from jaxwolfe.api.arguments import Shapes
from jaxwolfe.api.solvers import Solver, check_has_curvature, parts_of
from jaxwolfe.backend.products import at_full_precision
from jaxwolfe.backend.transforms import is_staging
from jaxwolfe.common import Option, PyTree
from jaxwolfe.engine.run import check_width
from jaxwolfe.inputs import trees
from jaxwolfe.inputs.bounds import read_box
from jaxwolfe.l1 import penalty
from jaxwolfe.l1.penalty import run_penalised
from jaxwolfe.loops import curvature as curvatures
from jaxwolfe.loops.solving import run_solve
from jaxwolfe.loops.stopping import StopInfo, trace_with_stop
from jaxwolfe.loops.watching import StepInfo, watcher_for


@scipy_habits.explained()
@at_full_precision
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
    l1: PyTree = None,
    curvature: PyTree = None,
    return_curvature: bool = False,
    callback: Callable[[StepInfo], Any] | None = None,
    progress: bool = False,
    stop: Callable[[StopInfo], Any] | None = None,
    verify: bool = True,
) -> Any:
    """Find a local minimum of `fun`, starting from `params`.

    Under `jax.vmap`, a batch does not wait for its slowest problem. The solution has
    derivatives, in both modes, by `args`, by the bounds and by whatever `fun` closes over.

    Args:
        fun: `fun(params, *args)` returns a real scalar, or `(scalar, aux)` with `has_aux`.
        params: The start: any pytree.
        solver: The default goes by the size, cost and kind of the loss: `bfgs()` for up to 32
            unknowns, `lbfgs(100)` for a wide linear model, `ssbroyden()` or `kron_lbfgs()` for a
            network, and `lbfgs()` for a cheap loss. With a `curvature`, it is the one that made it.
        args: Further arguments of `fun`.
        gtol: Stop as soon as no component of the gradient is larger. By default a solve measures
            the curvature instead, and succeeds if nothing is left to gain, in any units. It is then
            `APPROXIMATE` unless the gradient is within 1e-8 in float64, 1e-6 in float32 or 1e-4 in
            16 bits. So is a solve that rounding keeps from a given `gtol`.
        max_iters: The most steps.
        max_evals: The most evaluations, the first included.
        has_aux: Whether `fun` returns a pair.
        width: How many problems run side by side under `jax.vmap`. The default chooses.
        lower: A number, an array or a pytree prefix of `params`. `None` or −∞ is no bound. A start
            outside the bounds is moved inside, and `fun` is never evaluated outside.
        upper: The same. `gtol` ignores a parameter that a bound holds back.
        l1: Adds Σ l1·|x| to the value, and is given as a bound is. A parameter that it removes is
            exactly 0. The result's `grad` is that of `fun` alone, and `gtol` is for the smallest
            subgradient.
        curvature: What an earlier solve of a similar problem has learnt of the Hessian. It is a
            hint: a poor one costs evaluations, never the answer.
        return_curvature: Also return that, as an opaque pytree of arrays.
        callback: Runs on the host after each step, under `jit` too, with a record of `num_iters`,
            `params`, `value` and `grad`. Under `jax.vmap` the problems then run one after another.
        progress: Show a line with the steps, the value and the size of the gradient, for each
            problem in turn. It needs the `progress` extra.
        stop: Asked after each step whether to end there, with the status `STOPPED`. It gets a
            record of `num_iters`, `params`, `value`, `last_value`, `grad` and `aux`. It is traced
            like `fun`, so each problem of a batch stops on its own.
        verify: `False` leaves out the measurement, which is quicker to compile and to run. It
            needs a `gtol`, and never gives `APPROXIMATE`: a solve restarts after a failed search,
            and is `STALLED` after a second in a row. Use it for problems that are well scaled.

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
    _check_verify(verify, gtol)
    hint, keeps_memory = curvatures.checked(curvature), bool(return_curvature)
    if solver is None and hint is not None:
        solver = default_solver.maker_of(hint)
    order = 1 if solver is None else parts_of(solver)[0].order
    if solver is not None and (l1 is not None or hint is not None or keeps_memory):
        check_has_curvature(solver, "l1, curvature and return_curvature need")
    call = arguments.positional_call(fun, args, has_aux)._replace(order=order)

    leaves, skeleton = trees.split_params(params, promote_integers=True)
    box = read_box(lower, upper, leaves, skeleton)
    weights = penalty.read_weights(l1, leaves, skeleton)
    watcher = watcher_for(callback, progress, leaves, skeleton)
    others = solver, limits, box, weights, hint
    objective, leaves, aux, test = trace_with_stop(call, stop, leaves, skeleton, others)
    chosen = solver or default_solver.by_cost(
        leaves,
        lambda: objective,
        inputs=(leaves, others, test),
        keeps_memory=keeps_memory,
        is_penalised=weights is not None,
        width=width,
    )
    rule, method = parts_of(chosen)
    problem = arguments.solve_problem(
        objective,
        leaves,
        box,
        rule.for_params(leaves, skeleton),
        method,
        limits,
        verifies=bool(verify),
        keeps_memory=keeps_memory,
        watcher=watcher,
        stop=test,
    )
    if weights is None:
        solution = run_solve(problem, hint, width)
    else:
        solution = run_penalised(problem, weights, hint, width)
    if (watcher is not None or problem.has_effects) and not is_staging():
        jax.effects_barrier()
    fit = Shapes(skeleton, aux).result(solution)
    return (fit, solution.memory) if return_curvature else fit


def _check_verify(verify: Any, gtol: Option) -> None:
    if not isinstance(verify, bool | np.bool_):
        raise TypeError(
            f"verify must be True or False, got {type(verify).__name__}. It chooses the program, "
            "so under jit it must be a static argument."
        )
    if not verify and gtol is None:
        raise ValueError(
            "verify=False needs a gtol: the gradient is then the only test, and no default suits "
            "all units. Pass one that suits your loss, such as gtol=1e-6."
        )

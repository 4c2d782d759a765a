"""Nonlinear least squares."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxwolfe.api import arguments, scipy_habits
from jaxwolfe.api.linesearches import method_of
from jaxwolfe.api.results import MinimizeResult
from jaxwolfe.api.transformation import LineSearch
from jaxwolfe.common import Option, PyTree, check_function
from jaxwolfe.directions.gauss_newton import GaussNewton
from jaxwolfe.engine.run import check_width
from jaxwolfe.linalg import vectors
from jaxwolfe.loops.solving import run_solve
from jaxwolfe.objective import inputs, losses, trees
from jaxwolfe.objective.flat import flatten
from jaxwolfe.objective.squares import Squares
from jaxwolfe.objective.tracing import check_pair, trace_objective
from jaxwolfe.searches import options


@scipy_habits.explained()
def least_squares(
    fun: Callable[..., PyTree],
    params: PyTree,
    *,
    args: tuple[Any, ...] = (),
    lower: PyTree = None,
    upper: PyTree = None,
    loss: str | None = None,
    loss_scale: Option = 1.0,
    linesearch: LineSearch | None = None,
    max_iters: Option = 10_000,
    max_evals: Option = 100_000,
    has_aux: bool = False,
    width: int | None = None,
) -> MinimizeResult:
    """Minimise ½·Σr² over the residuals r that `fun` returns, by damped Gauss–Newton steps.

    There is no tolerance to set. `SUCCESS` means that the linearised residuals leave nothing to
    gain that the dtype could show, which depends on the units of neither data nor parameters. The
    solution has the derivatives of `minimize`.

    Args:
        fun: `fun(params, *args)` returns any pytree of residuals, or `(residuals, aux)` with
            `has_aux`. A complex residual counts as two.
        params: The start: any pytree.
        args: Further arguments of `fun`.
        lower: A number, an array or a pytree prefix of `params`. `None` or −∞ is no bound.
        upper: The same.
        loss: `"huber"`, `"soft_l1"` or `"cauchy"` replace r² by s²·ρ(r²/s²), as in SciPy.
        loss_scale: That s: the size of residual beyond which a point counts as an outlier.
        linesearch: The search along each direction. The default is `strong_wolfe()`.
        max_iters: The most steps.
        max_evals: The most evaluations. One is the residuals with their Jacobian.
        has_aux: Whether `fun` returns a pair.
        width: How many problems run side by side under `jax.vmap`. The default chooses.

    Returns:
        The minimum. After a failure, the lowest finite point seen, or else the start.

    Examples:
        >>> t = jnp.arange(4.0)
        >>> fit = jaxwolfe.least_squares(lambda k: jnp.exp(-k * t) - 0.5**t, 1.0)
        >>> print(f"{fit.params:.4f}", fit.success)
        0.6931 True
    """
    check_width(width)
    losses.check(loss)
    if loss_scale is None:
        raise TypeError("loss_scale must be a number, got None.")
    options.check_concrete(
        [options.between("loss_scale", 0, float("inf"))], {"loss_scale": loss_scale}
    )
    limits = arguments.solve_limits(0.0, max_iters, max_evals)
    call, method = arguments.positional_call(fun, args, has_aux), method_of(linesearch)
    check_function("fun", fun)
    flat = flatten(params, lower, upper)

    @functools.wraps(fun)
    def whole(x: jax.Array, scale: Any, *args: Any) -> Any:
        output = fun(flat.params(x), *args)
        check_pair(output, has_aux, "fun", "residuals")
        residuals, aux = output if has_aux else (output, None)
        value, weighted = losses.apply(as_one_vector(residuals), loss, scale)
        return value, (aux, weighted)

    scale = options.as_scalar("loss_scale", loss_scale, flat.x.dtype)
    call = call._replace(fun=whole, args=(scale, *call.args), has_aux=True, order=0)
    leaves, skeleton = trees.split_params(flat.x, promote_integers=False)
    traced, leaves, aux = trace_objective(call, leaves, skeleton, (method, limits, flat.box))
    objective = Squares.split(traced).tagged(leaves, order=1)
    rule = GaussNewton(objective.is_dense)
    problem = arguments.solve_problem(objective, leaves, flat.box, rule, method, limits)
    point, *counts, _ = run_solve(problem, None, width)
    grad = flat.skeleton.fill_only(vectors.conj(flat.leaves(point.grad[0])))
    aux, _ = aux.fill([*point.aux, None])
    return MinimizeResult(flat.params(point.params[0]), point.value, grad, aux, *counts)


def as_one_vector(residuals: PyTree) -> jax.Array:
    leaves = jax.tree.leaves(residuals)
    if not leaves or not all(isinstance(r, float) or trees.is_array(r) for r in leaves):
        raise TypeError(f"fun must return arrays of residuals, got {residuals!r}.")
    if not any(map(np.size, leaves)):
        raise ValueError("There are no data to fit: fun returns no residuals.")
    return vectors.ravel_real(list(map(inputs.as_inexact, leaves)))[0]

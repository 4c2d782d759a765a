"""Nonlinear least squares."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxwolfe.api import arguments, scipy_habits
from jaxwolfe.api.linesearches import method_of
from jaxwolfe.api.results import MinimizeResult
from jaxwolfe.api.transformation import LineSearch
from jaxwolfe.common import Option, PyTree, check_function
from jaxwolfe.directions.gauss_newton import GaussNewton, MatrixFree
from jaxwolfe.engine.run import check_width
from jaxwolfe.linalg import vectors
from jaxwolfe.loops.solving import run_solve
from jaxwolfe.objective import inputs, losses, trees
from jaxwolfe.objective.flat import flatten
from jaxwolfe.objective.losses import Loss, Robust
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

    There is no tolerance to set. `SUCCESS` means that one more step would lower the sum by less
    than its rounding, whatever the units. The solution has derivatives, as that of `minimize` has.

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
    limits = {"max_iters": max_iters, "max_evals": max_evals, "width": width}
    more = {"args": args, "lower": lower, "upper": upper, "has_aux": has_aux}
    return solve(fun, params, read_loss(loss, loss_scale), linesearch=linesearch, **limits, **more)


def read_loss(loss: str | None = None, loss_scale: Option = 1.0) -> Loss:
    losses.check(loss)
    if loss_scale is None:
        raise TypeError("loss_scale must be a number, got None.")
    options.check_concrete(
        [options.between("loss_scale", 0, float("inf"))], {"loss_scale": loss_scale}
    )
    width = options.as_scalar("loss_scale", loss_scale, jnp.result_type(float))
    return Loss() if loss is None else Robust(name=loss, width=width)


DEFAULTS = inspect.unwrap(least_squares).__kwdefaults__


def solve(fun: Callable[..., PyTree], params: PyTree, loss: Loss, **given: Any) -> MinimizeResult:
    """Minimise any `loss` of what `fun` returns, with the other options of `least_squares`."""
    given = DEFAULTS | given
    has_aux, width = given["has_aux"], given["width"]
    check_width(width)
    limits = arguments.solve_limits(0.0, given["max_iters"], given["max_evals"])
    call = arguments.positional_call(fun, given["args"], has_aux)
    method = method_of(given["linesearch"])
    check_function("fun", fun)
    flat = flatten(params, given["lower"], given["upper"])

    @functools.wraps(fun)
    def whole(x: jax.Array, loss: Loss, *args: Any) -> Any:
        output = fun(flat.params(x), *args)
        check_pair(output, has_aux, "fun", "residuals")
        residuals, aux = output if has_aux else (output, None)
        residuals = as_one_vector(residuals)
        return loss.value(residuals), (aux, residuals)

    call = call._replace(fun=whole, args=(loss, *call.args), has_aux=True, order=0)
    leaves, skeleton = trees.split_params(flat.x, promote_integers=False)
    traced, leaves, aux = trace_objective(call, leaves, skeleton, (method, limits, flat.box))
    objective = Squares.split(traced, loss).tagged(leaves, order=1)
    rule = (GaussNewton if objective.is_dense else MatrixFree)(height=objective.height)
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

"""Nonlinear least squares."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxwolfe.api import arguments, scipy_habits
from jaxwolfe.api.linesearches import method_of
from jaxwolfe.api.results import MinimizeResult
from jaxwolfe.api.transformation import LineSearch
from jaxwolfe.backend import collectives
from jaxwolfe.backend.products import at_full_precision
from jaxwolfe.common import Option, PyTree, check_function
from jaxwolfe.engine.run import check_width
from jaxwolfe.fitting import losses
from jaxwolfe.fitting.flat import as_one_vector, flatten
from jaxwolfe.fitting.gauss_newton import GaussNewton, MatrixFree
from jaxwolfe.fitting.losses import Loss, Robust
from jaxwolfe.fitting.squares import Squares
from jaxwolfe.inputs import trees
from jaxwolfe.linalg import vectors
from jaxwolfe.loops.solving import run_solve
from jaxwolfe.objective.calls import Call, check_pair, trace_objective
from jaxwolfe.searches import options


@scipy_habits.explained()
@at_full_precision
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
    judge, args = read_loss(loss, loss_scale), arguments.positional_call(fun, args, has_aux).args
    given = {"lower": lower, "upper": upper, "linesearch": linesearch, "has_aux": has_aux}
    limits = {"max_iters": max_iters, "max_evals": max_evals, "width": width}
    return solve(fun, params, args, judge, **given, **limits)


def read_loss(loss: str | None = None, loss_scale: Option = 1.0) -> Loss:
    losses.check(loss)
    if loss_scale is None:
        raise TypeError("loss_scale must be a number, got None.")
    options.check_concrete(
        [options.between("loss_scale", 0, float("inf"))], {"loss_scale": loss_scale}
    )
    outlier_size = options.as_scalar("loss_scale", loss_scale, jnp.result_type(float))
    return Loss() if loss is None else Robust(name=loss, outlier_size=outlier_size)


DEFAULTS = inspect.unwrap(least_squares).__kwdefaults__


def solve(
    fun: Callable[..., PyTree], params: PyTree, args: tuple[Any, ...], loss: Loss, **given: Any
) -> MinimizeResult:
    """Minimise any `loss` of what `fun` returns, with the other options of `least_squares`."""
    given = DEFAULTS | given
    has_aux, width = given["has_aux"], given["width"]
    check_width(width)
    limits = arguments.solve_limits(0.0, given["max_iters"], given["max_evals"])
    method = method_of(given["linesearch"])
    check_function("fun", fun)
    flat = flatten(params, given["lower"], given["upper"])

    def whole(x: jax.Array, *args: Any) -> Any:
        output = fun(flat.params(x), *args)
        check_pair(output, has_aux, "fun", "residuals")
        residuals, aux = output if has_aux else (output, None)
        residuals = as_one_vector(residuals)
        return loss.value(residuals), (aux, residuals)

    call = Call(whole, args, {}, has_aux=True, order=0)
    leaves, skeleton = trees.split_params(flat.x, promote_integers=False)
    traced, leaves, aux = trace_objective(call, leaves, skeleton, (method, limits, flat.box))
    if collectives.lockstep_axes(traced.jaxpr):
        raise ValueError(
            "The model of a fit cannot use a collective such as pmean. Shard the data and use "
            "jax.jit, or pass the sum of squares to minimize."
        )
    objective = Squares.split(traced, loss).tagged(leaves, order=1)
    rule = (GaussNewton if objective.is_dense else MatrixFree)(height=objective.height)
    problem = arguments.solve_problem(objective, leaves, flat.box, rule, method, limits)
    point, status, num_iters, num_evals, _ = run_solve(problem, None, width)
    return MinimizeResult(
        params=flat.params(point.params[0]),
        value=point.value,
        grad=flat.skeleton.fill_only(vectors.conj(flat.leaves(point.grad[0]))),
        aux=aux.fill([*point.aux, None])[0],
        status=status,
        num_iters=num_iters,
        num_evals=num_evals,
    )

"""The covariance and the standard errors of a maximum-likelihood fit."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxwolfe.api import arguments, scipy_habits
from jaxwolfe.backend.products import at_full_precision
from jaxwolfe.common import Flag, PyTree, check_function
from jaxwolfe.derivatives import checked_solve
from jaxwolfe.fitting.flat import Flat, flatten
from jaxwolfe.inputs import trees
from jaxwolfe.linalg import dense, vectors
from jaxwolfe.objective.calls import trace_objective
from jaxwolfe.objective.objective import Objective
from jaxwolfe.tracing.reuse import differentiable

ROUNDING = 100.0
"""A solve may end this many times the effect of the last places above the minimum."""


@scipy_habits.explained()
@at_full_precision
def covariance(
    fun: Callable[..., Any],
    params: PyTree,
    *,
    args: tuple[Any, ...] = (),
    lower: PyTree = None,
    upper: PyTree = None,
) -> jax.Array:
    """The inverse Hessian of a negative log-likelihood at its minimum.

    A bound does not shrink it, but two equal bounds give a variance of 0. A parameter that the data
    do not determine has an infinite row and column. The whole matrix is infinite if the Hessian is
    not positive definite, or a minimum is over a standard error away.

    Args:
        fun: `fun(params, *args)` returns the negative log-likelihood: a sum, not a mean.
        params: The minimum, such as `minimize(...).params`.
        args: Further arguments of `fun`.
        lower: The bounds that the fit had.
        upper: The same.

    Returns:
        A matrix in the order of `jax.flatten_util.ravel_pytree(params)`.

    Examples:
        >>> loss = lambda mean: jnp.sum((mean - jnp.arange(4.0)) ** 2) / 2
        >>> print(jaxwolfe.covariance(loss, 1.5).round(4))
        [[0.25]]
    """
    return _covariance(fun, params, args, lower, upper)[0]


@scipy_habits.explained()
@at_full_precision
def standard_errors(
    fun: Callable[..., Any],
    params: PyTree,
    *,
    args: tuple[Any, ...] = (),
    lower: PyTree = None,
    upper: PyTree = None,
) -> PyTree:
    """The roots of the diagonal of `covariance`, shaped like `params`.

    Like it, they are infinite unless `params` is within a standard error of a minimum.

    Args:
        fun: `fun(params, *args)` returns the negative log-likelihood: a sum, not a mean.
        params: The minimum, such as `minimize(...).params`.
        args: Further arguments of `fun`.
        lower: The bounds that the fit had.
        upper: The same.

    Examples:
        >>> loss = lambda p: jnp.sum((p["mean"] - jnp.arange(4.0)) ** 2) / 2
        >>> print(jaxwolfe.standard_errors(loss, {"mean": 1.5})["mean"].round(4))
        0.5
    """
    matrix, flat = _covariance(fun, params, args, lower, upper)
    return flat.skeleton.fill_only(flat.leaves(jnp.sqrt(jnp.diagonal(matrix))))


def _covariance(
    fun: Callable[..., Any], params: PyTree, args: Any, lower: PyTree, upper: PyTree
) -> tuple[jax.Array, Flat]:
    check_function("fun", fun)
    call = arguments.positional_call(fun, args, False)._replace(has_aux=None, order=2)
    flat = flatten(params, lower, upper)
    dense.check_covariance_fits(flat.x, "Pass only the parameters whose errors you need.")
    of_vector = lambda x, *args: fun(flat.params(x), *args)  # noqa: E731
    leaves, skeleton = trees.split_params(flat.x, promote_integers=False)
    objective, (x,), _ = trace_objective(call._replace(fun=of_vector), leaves, skeleton)
    return _inverse_hessian(objective, x, *flat.held()), flat


@differentiable()
def _inverse_hessian(
    objective: Objective, x: jax.Array, on_a_bound: jax.Array, fixed: jax.Array
) -> jax.Array:
    product = objective.hessian_product([x])
    hessian = checked_solve.matrix_of(lambda v: product([v])[0], x)
    found = dense.covariance(hessian, fixed)
    is_near = _is_near_minimum(*jax.lax.stop_gradient((objective, x, hessian, found)), on_a_bound)
    return jnp.where(is_near | fixed[:, None] | fixed[None], found, jnp.inf)


def _is_near_minimum(
    objective: Objective,
    x: jax.Array,
    hessian: jax.Array,
    covariance: jax.Array,
    on_a_bound: jax.Array,
) -> Flag:
    """Whether Newton's step is at most one standard error long, or its gain is only rounding."""
    point, counts = objective.evaluate([x]), jnp.diagonal(covariance)
    assert point.grad is not None
    counts, eps = jnp.isfinite(counts) & (counts != 0), vectors.epsilon([x, point.value])
    grad = jnp.where(counts & ~on_a_bound, point.grad[0], 0)
    step = dense.times(jnp.where(counts[:, None] & counts[None], covariance, 0), grad)
    last_places = jnp.where(counts, jnp.diagonal(hessian) * (eps * x) * (eps * x), 0)
    rounding = eps**0.5 * jnp.abs(point.value).astype(x.dtype) + ROUNDING * jnp.sum(last_places)
    return jnp.sum(grad * step) <= 1 + rounding

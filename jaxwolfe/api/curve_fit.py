"""Fitting a model to data, with error bars."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxwolfe.api.errors import errors_of
from jaxwolfe.api.least_squares import as_one_vector, least_squares
from jaxwolfe.api.results import FitResult
from jaxwolfe.common import PyTree, check_function, is_traced
from jaxwolfe.linalg import dense
from jaxwolfe.objective import losses, squares, trees
from jaxwolfe.objective.flat import flatten
from jaxwolfe.objective.program import call_compiled


def curve_fit(
    model: Callable[[PyTree, Any], jax.Array],
    x: PyTree,
    y: Any,
    params: PyTree,
    *,
    sigma: Any = None,
    where: Any = None,
    **options: Any,
) -> FitResult:
    """Fit `model(params, x)` to `y` by least squares, and give the errors of the parameters.

    Args:
        model: Returns an array shaped like `y`.
        x: Whatever `model` takes.
        y: The data, of any numeric dtype.
        params: The start: any pytree.
        sigma: The standard deviation of `y`: a number, or an array shaped like it. It is absolute.
            Without it, one for all points is estimated from the residuals.
        where: Booleans shaped like `y`. The other points count for nothing, even if they are NaN.
        **options: Those of `least_squares`, but for `args` and `has_aux`.

    Returns:
        The fit. A parameter on a bound has the error 0, and one that the data do not determine ∞.

    Examples:
        >>> line = lambda p, x: p["slope"] * x
        >>> fit = jaxwolfe.curve_fit(line, jnp.array([3.0, 4.0]), [6, 8], {"slope": 1.0}, sigma=0.5)
        >>> print(f"{fit.params['slope']:.2f} ± {fit.standard_errors['slope']:.2f}")
        2.00 ± 0.10
    """
    check_function("model", model)
    if unfit := {"args", "has_aux"} & set(options):
        raise TypeError(
            f"curve_fit takes no {unfit.pop()}. Put more data in x, or use least_squares."
        )
    y, spread, mask = _checked(y, sigma, where)
    if isinstance(x, list) and all(isinstance(item, int | float) for item in x):
        x = np.asarray(x)
    x = jax.tree.map(lambda leaf: _usable(leaf, mask), x)

    def fit(data: Any, x: PyTree) -> tuple[list[Any], Any]:
        y, spread, mask = data
        y = trees.as_inexact(y) if mask is None else jnp.where(mask, trees.as_inexact(y), 0)
        if spread is not None:
            spread = trees.as_inexact(spread)
            spread = jnp.where(spread > 0, spread, jnp.nan)
            spread = spread if mask is None else jnp.where(mask, spread, 1)

        def residuals(params: PyTree) -> jax.Array:
            predicted = jnp.asarray(model(params, x))
            if predicted.shape != y.shape:
                raise ValueError(
                    f"y must have the model's shape, {predicted.shape}, got {y.shape}."
                )
            errors = predicted - y if spread is None else (predicted - y) / spread
            return errors if mask is None else jnp.where(mask, errors, 0)

        points = (y.size if mask is None else jnp.sum(mask)) * (1 + jnp.iscomplexobj(y))
        found = _with_errors(residuals, params, None if sigma is not None else points, options)
        return trees.split(found, trees.is_array)

    return call_compiled(fit, (y, spread, mask), x)


def _with_errors(
    residuals: Callable[[PyTree], jax.Array], params: PyTree, points: Any, options: dict[str, Any]
) -> FitResult:
    """The fit. The noise is estimated if the number of `points` is given."""
    fit = least_squares(residuals, params, **options)
    flat = flatten(fit.params, options.get("lower"), options.get("upper"))
    loss, scale = options.get("loss"), jnp.asarray(options.get("loss_scale", 1.0))

    def weighted(x: jax.Array) -> jax.Array:
        return losses.apply(as_one_vector(residuals(flat.params(x))), loss, scale, min_weight=0)[1]

    covariance, chi_square = (
        dense.covariance(squares.gram(weighted, flat.x), flat.on_a_bound),
        2 * fit.value,
    )
    if points is not None:
        spare = (points - jnp.sum(~flat.on_a_bound)).astype(covariance.dtype)
        variance = jnp.where(spare > 0, chi_square.astype(spare.dtype) / spare, jnp.inf)
        known = jnp.isfinite(covariance) & (covariance != 0)
        scaled = jnp.where(spare > 0, variance * jnp.where(known, covariance, 0), jnp.inf)
        covariance = jnp.where(known, scaled, covariance)
    errors = errors_of(covariance, flat)
    return FitResult(
        fit.params, errors, covariance, chi_square, fit.status, fit.num_iters, fit.num_evals
    )


def _checked(y: Any, sigma: Any, where: Any) -> tuple[Any, Any, Any]:
    """The three as arrays: of NumPy, unless they are traced."""
    y, sigma, where = (
        item
        if item is None or isinstance(item, jax.core.Tracer)
        else (jnp if is_traced(item) else np).asarray(item)
        for item in (y, sigma, where)
    )
    if not trees.is_array(y):
        raise TypeError(f"y must be an array of numbers, got {y!r}.")
    if sigma is not None and sigma.shape not in ((), y.shape):
        raise ValueError(
            f"sigma must be a number or have the shape of y, {y.shape}, got {sigma.shape}."
        )
    if where is not None and (where.shape != y.shape or where.dtype != bool):
        raise ValueError(
            f"where must be booleans shaped like y, {y.shape}, got {where.dtype} {where.shape}."
        )
    if sigma is not None and not is_traced(sigma) and (sigma.ndim == 0 or not is_traced(where)):
        used = sigma if where is None or sigma.ndim == 0 else sigma[where]
        if not np.all(used > 0):
            raise ValueError(f"sigma must be positive, got {np.min(used)}.")
    return y, sigma, where


def _usable(x: Any, mask: Any) -> Any:
    """A leaf of `x` with no integers that wrap round, and no masked NaN to spoil a gradient."""
    if not trees.is_array(x):
        return x
    if jnp.issubdtype(x.dtype, jnp.integer) and x.dtype.itemsize < 4:
        return x.astype("int32")
    if mask is None or not trees.is_inexact_array(x) or x.shape != mask.shape:
        return x
    if not is_traced(x) and not np.isnan(x).any():
        return x
    library = jnp if is_traced((x, mask)) else np
    return library.where(library.isnan(x) & ~mask, library.ravel(x)[library.argmax(mask)], x)

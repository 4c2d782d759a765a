"""Fitting a model to data, with error bars."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxwolfe.api import least_squares, scipy_habits
from jaxwolfe.api.results import FitResult
from jaxwolfe.backend import mesh_axes
from jaxwolfe.backend.products import at_full_precision
from jaxwolfe.common import Leaves, PyTree, check_function, is_traced
from jaxwolfe.fitting import measurements, overflow, pointwise
from jaxwolfe.fitting.errors import fit_errors
from jaxwolfe.fitting.flat import flatten
from jaxwolfe.fitting.losses import Poisson
from jaxwolfe.inputs import conversion, narrowing, tables, trees
from jaxwolfe.inputs.trees import Skeleton
from jaxwolfe.linalg import vectors
from jaxwolfe.objective.calls import Call, trace_objective
from jaxwolfe.searches.status import Status, code
from jaxwolfe.tracing.reuse import call_compiled


@scipy_habits.explained()
@at_full_precision
def curve_fit(
    model: Callable[[PyTree, Any], jax.Array],
    x: PyTree,
    y: Any,
    params: PyTree,
    *,
    sigma: Any = None,
    where: Any = None,
    likelihood: str | None = None,
    **options: Any,
) -> FitResult:
    """Fit `model(params, x)` to `y` by least squares, and give the errors of the parameters.

    Args:
        model: Returns an array shaped like `y`.
        x: Any pytree. Lists, ranges, Series and NumPy integers in it reach `model` as NumPy
            floats, and a DataFrame as named columns. For an index, pass a JAX array.
        y: The data: numbers in any form that NumPy takes. Masked entries are left out.
        params: The start: any pytree.
        sigma: The standard deviation of `y`: a number, or an array shaped like it, in its units.
            Without it, one for all points is estimated from the residuals.
        where: Booleans shaped like `y`. The other points count for nothing, even if they are NaN.
        likelihood: `"poisson"` fits counts by maximum likelihood, where `model` gives their
            expected values. It takes no `sigma` or `loss`, and `chi_square` is the deviance.
        **options: Those of `least_squares`, but for `args` and `has_aux`.

    Returns:
        The fit. The error of a parameter is ∞ if the data do not determine it.
            All errors are ∞ if the fit failed more than a standard error from the minimum.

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
    measured = measurements.read(x, y, sigma, where)
    robust = {name: options.pop(name) for name in ("loss", "loss_scale") if name in options}
    is_poisson = measurements.is_poisson(likelihood, measured, robust.get("loss"))
    if unknown := set(options) - set(least_squares.DEFAULTS):
        raise TypeError(f"curve_fit got an unexpected keyword argument {unknown.pop()!r}.")
    dtype = _dtype_for_integers(params, x, measured.y)
    y = conversion.as_floats(measured.y, dtype)
    spread = sigma if type(sigma) is float else measured.sigma
    spread = conversion.as_floats(spread, dtype) if trees.is_array(spread) else spread

    x = tables.read(x, dtype)
    # Inside `shard_map`, the trace must already vary wherever the whole fit will.
    arrays, rest = trees.split(x, trees.is_inexact_array)
    x = rest.fill(mesh_axes.vary(arrays, mesh_axes.varying_axes(measured.where)))

    def predict(params: PyTree) -> tuple[jax.Array, jax.Array]:
        predicted = jnp.asarray(model(params, x))
        if predicted.shape != y.shape:
            raise ValueError(f"y must have the model's shape, {predicted.shape}, got {y.shape}.")
        return jnp.zeros_like(conversion.as_inexact(predicted).real, shape=()), predicted

    start, skeleton = _split_start(params, measured.y)
    call = Call(predict, (), {}, has_aux=True, name="model", order=0)
    others = trees.split((measured, options, robust), is_traced)[0]
    try:
        traced, start, _ = trace_objective(call, start, skeleton, others)
    except (TypeError, IndexError) as error:
        measurements.explain_times(x)
        error.add_note(scipy_habits.MODEL)
        raise
    narrowing.check_traced("x", jax.tree.leaves(x), traced.data)
    wraps = overflow.check(traced.jaxpr, traced.data, x)

    def fit(arrays: Any) -> FitResult:
        start, data, (y, spread, keep, wraps) = arrays
        y, spread, keep = mesh_axes.gathered((conversion.as_inexact(y), spread, keep))
        if spread is not None:
            spread = jnp.where(spread > 0, spread, jnp.nan)
        if keep is not None:
            data, y = pointwise.without_dropped(traced.jaxpr, data, keep), jnp.where(keep, y, 0)
            spread = spread if spread is None else jnp.where(keep, spread, 1)

        def outputs(leaves: PyTree) -> jax.Array:
            """The residuals, or else the expected counts."""
            _, found = traced.program(*trees.split(leaves, skeleton.taken)[0], *data)
            found = mesh_axes.gathered(found)
            with jax.numpy_dtype_promotion("standard"):
                found = found if is_poisson else found - y
                found = found if spread is None else found / spread
            return found if keep is None else jnp.where(keep, found, 0)

        loss = Poisson(counts=jnp.ravel(y)) if is_poisson else least_squares.read_loss(**robust)
        points = (y.size if keep is None else jnp.sum(keep)) * (1 + jnp.iscomplexobj(y))
        best = least_squares.solve(outputs, skeleton.fill(start), (), loss, **options)
        flat = flatten(best.params, options.get("lower"), options.get("upper"))
        known = sigma is not None or is_poisson
        errors, covariance = fit_errors(
            traced.program, outputs, loss, flat, best.success, points, known
        )
        return FitResult(
            params=best.params,
            standard_errors=errors,
            covariance=covariance,
            chi_square=2 * best.value,
            status=jnp.where((points > 0) & ~wraps, best.status, code(Status.STALLED)),
            num_iters=best.num_iters,
            num_evals=best.num_evals,
        )

    return call_compiled(fit, (start, traced.data, (y, spread, measured.where, wraps)))


def _split_start(params: PyTree, y: Any) -> tuple[Leaves, Skeleton]:
    """Under strict promotion, a start of Python numbers can only work in the dtype of the data."""
    is_plain = all(type(leaf) in (int, float) for leaf in jax.tree.leaves(params))
    if is_plain and jax.numpy_dtype_promotion.value == "strict" and y.dtype == np.float32:
        params = jax.tree.map(np.float32, params)
    leaves, skeleton = trees.split_params(params, promote_integers=True)
    return mesh_axes.gathered(leaves), skeleton


def _dtype_for_integers(params: PyTree, x: PyTree, y: Any) -> np.dtype:
    """The dtype of the other floats. Without 64-bit mode, JAX rounds only after the model has."""
    if not jax.enable_x64.value:
        return np.dtype(float)
    others = jax.tree.leaves((_split_start(params, y)[0], x, y))
    return vectors.scalar_dtype(list(filter(trees.is_inexact_array, others)))

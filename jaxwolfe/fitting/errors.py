"""The standard errors and the covariance of a curve fit, from the Jacobian at its end."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxwolfe.backend import cache
from jaxwolfe.common import Flag, PyTree, Scalar
from jaxwolfe.fitting import jacobian, qr
from jaxwolfe.fitting.flat import Flat, as_one_vector
from jaxwolfe.fitting.losses import Loss
from jaxwolfe.linalg import dense
from jaxwolfe.linalg.vectors import reciprocal
from jaxwolfe.tracing.program import Program


def fit_errors(
    model: Program,
    fun: Callable[[PyTree], jax.Array],
    loss: Loss,
    flat: Flat,
    success: Flag,
    points: Any,
    noise_is_known: bool,
) -> tuple[PyTree, jax.Array]:
    """The errors and the covariance of a fit of `fun`, which runs `model`, to so many `points`.

    The errors are not the roots of the covariance, which may be out of range where they are not.
    """
    x = flat.x
    dense.check_covariance_fits(x, "Use least_squares, which gives no errors.")
    function = lambda x: (as_one_vector(fun(flat.params(x))), None)  # noqa: E731
    outputs, columns, _ = jacobian.linearise(model, function, x)
    columns = jacobian.mended(function, x, outputs, columns, flat.box)
    estimate = None if noise_is_known else points
    errors, covariance = _errors(loss, outputs, columns, x, *flat.held(), success, estimate)
    return flat.skeleton.fill_only(flat.leaves(errors)), covariance


@cache.jit
def _errors(
    loss: Loss,
    outputs: jax.Array,
    columns: jax.Array,
    x: jax.Array,
    on_a_bound: jax.Array,
    fixed: jax.Array,
    success: Flag,
    points: Any,
) -> tuple[jax.Array, jax.Array]:
    """Given the number of `points`, the noise is estimated from the residuals."""
    weighted, lengths = qr.normalised(loss.weighted(columns, outputs, False).astype(x.dtype))
    shape, unknown = qr.covariance(jnp.where(fixed[:, None], 0, weighted), fixed)

    noise = jnp.ones((), x.dtype)
    if points is not None:
        spare = (points - jnp.sum(~fixed)).astype(x.dtype)
        noise = _root_of_twice(loss, outputs).astype(x.dtype) / jnp.sqrt(jnp.maximum(spare, 1))
        unknown |= ~fixed & (spare <= 0)
    units = reciprocal(lengths)
    slopes = loss.slopes(outputs) * reciprocal(noise).astype(outputs.dtype)
    grad = jnp.where(on_a_bound, 0, units * dense.times(columns, slopes).astype(x.dtype))
    is_near = success | (jnp.sum(grad * dense.times(shape, grad)) <= 1)
    unknown |= ~fixed & ~is_near

    spread = jnp.sqrt(jnp.where(fixed | unknown, 1, jnp.diagonal(shape)))
    errors = noise * units * spread
    correlation = shape / (spread[:, None] * spread[None])
    covariance = errors[:, None] * errors[None] * (correlation + correlation.T) / 2
    covariance = jnp.where(unknown[:, None] | unknown[None], jnp.inf, covariance)
    errors = jnp.where(fixed, 0, jnp.where(unknown, jnp.inf, errors))
    covariance = jnp.where(fixed[:, None] | fixed[None], 0, covariance)
    return errors, covariance


def _root_of_twice(loss: Loss, outputs: jax.Array) -> Scalar:
    """√χ², even where χ² is out of range."""
    size = jax.lax.stop_gradient(loss.size(outputs))
    square = 2 * loss.value(outputs, reciprocal(size))
    return size * jnp.sqrt(jnp.where(size == 0, 1, square))

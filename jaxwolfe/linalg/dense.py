"""Positive definite systems whose matrix is at hand."""

import jax
import jax.numpy as jnp
import jax.scipy.linalg
from jax import lax

MAX_BY_HAND = 16
"""Up to this size, elimination in plain arithmetic beats a call to LAPACK, and lets the loop around
it stay one kernel."""

REGULARISER = 16.0
"""In epsilons of a matrix with a unit diagonal: more than rounding takes from an eigenvalue."""

UNDETERMINED = 0.05
"""A variance means nothing if this share of it depends on the regulariser."""


def solve(matrix: jax.Array, targets: jax.Array) -> jax.Array:
    """matrix⁻¹·targets, for a matrix of targets. NaN unless `matrix` is positive definite."""
    size = len(matrix)
    if size > MAX_BY_HAND:
        return jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(matrix), True), targets)

    def eliminate(k: jax.Array, rows: jax.Array) -> jax.Array:
        """A step of Gauss and Jordan. A positive definite matrix needs no pivoting."""
        row, column = (
            lax.dynamic_index_in_dim(rows, k, axis, False, allow_negative_indices=False)
            for axis in (0, 1)
        )
        pivot = lax.dynamic_index_in_dim(row, k, 0, False, allow_negative_indices=False)
        row = row / jnp.where(pivot > 0, pivot, jnp.nan)
        is_own = jnp.arange(size, dtype=k.dtype)[:, None] == k
        return jnp.where(is_own, row[None], rows - column[:, None] * row[None])

    def step(rows: jax.Array, k: jax.Array) -> tuple[jax.Array, None]:
        return eliminate(k, rows), None

    rows, _ = lax.scan(step, jnp.hstack([matrix, targets]), jnp.arange(size, dtype=jnp.int32))
    return rows[:, size:]


def identity_like(vector: jax.Array) -> jax.Array:
    """The identity that acts on `vector`, varying as it does inside `shard_map`."""
    return jnp.eye(vector.size, dtype=vector.dtype) + jnp.zeros_like(vector)[None]


def inverse_root(sizes: jax.Array) -> jax.Array:
    """The scale that brings a diagonal of `sizes` to 1."""
    return lax.rsqrt(jnp.where(sizes > 0, sizes, 1))


@jax.jit
def covariance(information: jax.Array, fixed: jax.Array) -> jax.Array:
    """The inverse of `information` among the unknowns that are not `fixed`, and 0 for those.

    The row and column of an unknown that it does not determine are infinite.
    """
    eye, pinned = jnp.eye(len(information), dtype=information.dtype), fixed[:, None] | fixed[None]
    information = jnp.where(pinned, eye, information)
    scale = inverse_root(jnp.diagonal(information))
    shift = REGULARISER * float(jnp.finfo(eye.dtype).eps)
    inverse = solve(scale[:, None] * information * scale[None] + shift * eye, eye)
    # The shift has taken this from the inverse, to first order.
    loss = shift * jnp.matmul(inverse, inverse, precision="highest")
    determined = jnp.diagonal(loss) < UNDETERMINED * jnp.diagonal(inverse)
    found = scale[:, None] * (inverse + loss) * scale[None]
    found = jnp.where(determined[:, None] & determined[None], (found + found.T) / 2, jnp.inf)
    return jnp.where(pinned, 0, found)

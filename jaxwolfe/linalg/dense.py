"""Positive definite systems whose matrix is at hand."""

import jax
import jax.numpy as jnp
import jax.scipy.linalg
from jax import lax

from jaxwolfe.backend import platforms
from jaxwolfe.backend.platforms import barrier_on_cpu
from jaxwolfe.backend.products import precise

MAX_BY_HAND = 16
"""Up to this size, elimination in plain arithmetic beats a call to LAPACK, and lets the loop around
it stay one kernel."""

MAX_UNROLLED = 5
"""Up to this size it is written out, which makes a small fit a tenth quicker."""

REGULARISER = 16.0
"""The shift of a matrix with a unit diagonal, in epsilons: more than rounding takes from an
eigenvalue."""

UNDETERMINED = 0.05
"""A variance means nothing if this share of it depends on the regulariser."""

COPIES = 3
"""A covariance takes at least the matrix, its factor and its inverse."""


def inverse(matrix: jax.Array) -> jax.Array:
    """NaN unless `matrix` is positive definite."""
    size = len(matrix)
    if size > MAX_BY_HAND:
        eye = identity_like(matrix[0])
        return jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(matrix), True), eye)
    if size <= MAX_UNROLLED:
        return _unrolled_inverse(matrix)

    def sweep(rows: jax.Array, k: jax.Array) -> tuple[jax.Array, None]:
        """A step of Gauss and Jordan, in place. A positive definite matrix needs no pivoting."""
        row, is_own = row_of(rows, k), jnp.arange(size, dtype=k.dtype) == k
        pivot, row = row_of(row, k), jnp.where(is_own, -1, row)
        rest = jnp.where(is_own[:, None] | is_own[None], 0, rows)
        return rest - row[:, None] * (row / jnp.where(pivot > 0, pivot, jnp.nan))[None], None

    return -lax.scan(sweep, matrix, jnp.arange(size, dtype=jnp.int32))[0]


def _unrolled_inverse(matrix: jax.Array) -> jax.Array:
    """The sweeps of `inverse`, on each entry of the lower triangle by itself."""
    indices = range(len(matrix))
    entries = {frozenset([i, j]): matrix[i, j] for i in indices for j in range(i + 1)}
    for k in indices:
        # Without the barrier, XLA repeats all the earlier sweeps for each entry of the result.
        row = barrier_on_cpu([entries[frozenset([i, k])] for i in indices])
        pivot, row[k] = row[k], -jnp.ones_like(row[k])
        scale = 1 / jnp.where(pivot > 0, pivot, jnp.nan)
        entries = {
            pair: (0 if k in pair else entry) - row[min(pair)] * (row[max(pair)] * scale)
            for pair, entry in entries.items()
        }
    flat = [entries[frozenset([i, j])] for i in indices for j in indices]
    return -jnp.stack(flat).reshape(matrix.shape)


def cholesky(matrix: jax.Array) -> jax.Array:
    """The lower factor."""
    if len(matrix) > MAX_BY_HAND:
        return jnp.linalg.cholesky(matrix)

    def eliminate(rest: jax.Array, k: jax.Array) -> tuple[jax.Array, jax.Array]:
        row = row_of(rest, k) * lax.rsqrt(row_of(row_of(rest, k), k))
        return rest - row[:, None] * row[None], row

    return jnp.tril(lax.scan(eliminate, matrix, jnp.arange(len(matrix), dtype=jnp.int32))[1].T)


def diagonal(matrix: jax.Array) -> jax.Array:
    """Unlike `jnp.diagonal`, it lets a loop stay one kernel."""
    return jnp.sum(jnp.where(jnp.eye(len(matrix), dtype=bool), matrix, 0), axis=0)


def row_of(array: jax.Array, index: jax.Array) -> jax.Array:
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def times(a: jax.Array, b: jax.Array) -> jax.Array:
    """a·b, with all its digits on an accelerator too."""
    return precise(jnp.matmul, a, b)


def identity_like(vector: jax.Array) -> jax.Array:
    """The identity that acts on `vector`, varying as it does inside `shard_map`."""
    return jnp.eye(vector.size, dtype=vector.dtype) + jnp.zeros_like(vector)[None]


def inverse_root(sizes: jax.Array) -> jax.Array:
    """The scale that brings a diagonal of `sizes` to 1."""
    return lax.rsqrt(jnp.where(sizes > 0, sizes, 1))


def check_covariance_fits(x: jax.Array, advice: str) -> None:
    """Raise unless the device can hold the covariance of the unknowns `x` while it is worked on."""
    needed, available = COPIES * x.size**2 * x.dtype.itemsize, platforms.device_memory()
    if needed > available:
        raise ValueError(
            f"The errors of {x.size:,} parameters take a {x.size:,} × {x.size:,} matrix, and at "
            f"least {needed / 2**30:,.0f} GiB of memory to invert it, but the device has "
            f"{available / 2**30:,.0f} GiB. {advice}"
        )


@jax.jit
def covariance(information: jax.Array, fixed: jax.Array) -> jax.Array:
    """The inverse of `information` among the unknowns that are not `fixed`, and 0 for those.

    The row and column of an unknown that it does not determine are infinite.
    """
    eye, pinned = jnp.eye(len(information), dtype=information.dtype), fixed[:, None] | fixed[None]
    information = jnp.where(pinned, eye, information)
    scale = inverse_root(jnp.diagonal(information))
    shift = REGULARISER * float(jnp.finfo(eye.dtype).eps)
    shifted = inverse(scale[:, None] * information * scale[None] + shift * eye)
    # The shift has taken this from the inverse, to first order.
    loss = shift * times(shifted, shifted)
    determined = jnp.diagonal(loss) < UNDETERMINED * jnp.diagonal(shifted)
    found = scale[:, None] * (shifted + loss) * scale[None]
    found = jnp.where(determined[:, None] & determined[None], (found + found.T) / 2, jnp.inf)
    return jnp.where(pinned, 0, found)

"""The triangular factor of a Jacobian, with the accuracy of QR and mostly at the price of JᵀJ.

Inverting JᵀJ is quick, but squares the condition number. Its result shows whether that
has cost too many digits, and only then are the columns themselves made orthogonal.

Every matrix here holds a column of J in each row.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxwolfe.backend import mesh_axes
from jaxwolfe.backend.branches import seldom
from jaxwolfe.backend.cpu import kernel, sums
from jaxwolfe.common import Flag
from jaxwolfe.linalg import dense
from jaxwolfe.linalg.vectors import reciprocal

LOST_DIGITS = 0.6
"""The share of its digits that JᵀJ may lose. Float32 then keeps three."""

DEPENDENT = 2.0
"""A mix of columns is 0 if it is within this many epsilons of the sum of its terms. A parabola in
years comes to 8."""

UNDETERMINED = 0.1
"""A variance means nothing if a direction that is lost in rounding could add this share to it."""


class Jacobian(NamedTuple):
    columns: jax.Array
    """The columns as they came, or any others with the same angles between them."""
    lengths: jax.Array
    cosines: jax.Array
    """JᵀJ for columns of length 1. It has 0 for a column of length 0."""


class Factor(NamedTuple):
    """The factor in JᵀJ + diag(ridge) = L·Lᵀ."""

    lower: jax.Array
    inverse: jax.Array
    """L⁻¹. The row of a column that depends on earlier ones is 0."""
    lost: jax.Array
    """The least that such a row could be, and 0 for the others."""


def measured(columns: jax.Array) -> tuple[Jacobian, Flag]:
    """The Jacobian, and whether it is right: the squares of its entries must be in range."""
    gram, limits = sums.short_gram(columns), jnp.finfo(columns.dtype)
    gram = products(columns, columns) if gram is None else gram
    squares = dense.diagonal(gram)
    scale = lax.rsqrt(jnp.where(squares == 0, 1, squares))
    in_range = jnp.all((squares > limits.tiny / limits.eps) & (squares < jnp.inf))
    return Jacobian(columns, squares * scale, scale[:, None] * gram * scale[None]), in_range


def measured_safely(columns: jax.Array) -> Jacobian:
    """The Jacobian of `columns` whose squares may be out of range."""
    totals = jnp.sum(jnp.abs(columns), axis=1)
    found, _ = measured(columns * reciprocal(totals)[:, None])
    return found._replace(lengths=totals * found.lengths)


def normalised(columns: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Columns of length 1 or 0, and the lengths that they had, in any units."""
    totals = jnp.sum(jnp.abs(columns), axis=1)
    columns = lax.optimization_barrier(columns * reciprocal(totals)[:, None])
    norms = jnp.sqrt(jnp.sum(jnp.square(columns), axis=1) + (totals == 0).astype(totals.dtype))
    return columns / norms[:, None], totals * norms


def products(a: jax.Array, b: jax.Array) -> jax.Array:
    """a·bᵀ, in a form that lets a small loop stay one kernel."""
    if len(a) * b.size < kernel.LIBRARY_SIZE:
        return jnp.sum(a[:, None] * b[None], axis=-1)
    return dense.times(a, b.T)


def is_sound(inverse: jax.Array) -> Flag:
    """Whether this `inverse` of a matrix of cosines has kept enough digits."""
    return jnp.sum(dense.diagonal(inverse)) <= float(jnp.finfo(inverse.dtype).eps) ** -LOST_DIGITS


def by_gram_schmidt(columns: jax.Array, ridge: jax.Array) -> Factor:
    """Each column is cleared of the earlier ones twice: once leaves the rounding of a long sum."""
    eye, eps = dense.identity_like(ridge), float(jnp.finfo(ridge.dtype).eps)

    def clear(carry: tuple[jax.Array, jax.Array], k: jax.Array) -> tuple[tuple, tuple]:
        (basis, inverse), is_earlier = carry, jnp.arange(len(eye), dtype=k.dtype) < k
        column, mix, lower = dense.row_of(basis, k), dense.row_of(eye, k), jnp.zeros_like(ridge)
        for _ in range(2):
            parts = dense.times(basis, column) + dense.times(inverse, ridge * mix)
            parts = jnp.where(is_earlier, parts, 0)
            column, mix = column - dense.times(parts, basis), mix - dense.times(parts, inverse)
            lower += parts
        square, rounding = jnp.sum(jnp.square(column)), DEPENDENT * eps * jnp.sum(jnp.abs(mix))
        is_lost = square <= jnp.square(rounding)
        length = jnp.where(is_lost, 0, jnp.sqrt(square + jnp.sum(ridge * jnp.square(mix))))
        basis, inverse = (
            lax.dynamic_update_index_in_dim(rows, row * reciprocal(length), k, 0)
            for rows, row in [(basis, column), (inverse, mix)]
        )
        lost = jnp.where(is_lost, mix / rounding, 0)
        return (basis, inverse), (lower + length * dense.row_of(eye, k), lost)

    start = mesh_axes.vary((columns, jnp.zeros_like(eye)), mesh_axes.varying_axes((columns, ridge)))
    (_, inverse), (lower, lost) = lax.scan(clear, start, jnp.arange(len(eye), dtype=jnp.int32))
    return Factor(lower, inverse, lost)


def compressed(jacobian: Jacobian) -> Jacobian:
    """`jacobian` with only as many entries in a column as there are columns."""
    (size, height), is_empty = jacobian.columns.shape, jacobian.lengths == 0
    padded = jacobian.cosines + jnp.where(is_empty[None], dense.identity_like(jacobian.lengths), 0)

    def with_care() -> jax.Array:
        columns, lengths = normalised(jacobian.columns)
        if dense.MAX_BY_HAND < size <= height:
            return jnp.linalg.qr(columns.T, mode="r").T
        return by_gram_schmidt(columns, jnp.zeros_like(lengths)).lower

    is_poor = ~is_sound(dense.inverse(padded)) & jnp.all(jnp.isfinite(jacobian.lengths))
    lower = seldom(is_poor, with_care, dense.cholesky(padded))
    return jacobian._replace(columns=jnp.where(is_empty[:, None], 0, lower))


@jax.custom_jvp
def covariance(columns: jax.Array, fixed: jax.Array) -> tuple[jax.Array, jax.Array]:
    """(JᵀJ)⁻¹ for `columns` of length 1, and which unknowns it does not determine.

    Those that are `fixed` must have columns of 0.
    """
    ridge = fixed.astype(columns.dtype)
    quick = dense.inverse(products(columns, columns) + dense.identity_like(ridge) * ridge[None])

    def with_care() -> tuple[jax.Array, jax.Array]:
        _, inverse, lost = by_gram_schmidt(columns, ridge)
        known, unknown = (jnp.sum(jnp.square(part), axis=0) for part in (inverse, lost))
        return products(inverse.T, inverse.T), unknown > UNDETERMINED * known

    return seldom(~is_sound(quick), with_care, (quick, jnp.zeros_like(ridge, bool)))


@covariance.defjvp
def _covariance_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    found, unknown = covariance(*primals)
    image, change = (dense.times(found, rows) for rows in (primals[0], tangents[0]))
    half = dense.times(change, image.T)
    return (found, unknown), (-half - half.T, np.zeros(unknown.shape, jax.dtypes.float0))

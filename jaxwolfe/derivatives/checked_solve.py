"""Solves H·x = b for a symmetric H given by its products: to a known accuracy, or as NaN.

H is first scaled to entries of about 1, so the units of the unknowns do not matter. Along a
direction in which H is flat x does not move, and a b that pushes along it has no solution.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxwolfe.backend import mesh_axes
from jaxwolfe.common import Flag, Scalar, select
from jaxwolfe.linalg import conjugate_gradients, vectors
from jaxwolfe.linalg.dense import identity_like, inverse_root

Product = Callable[[jax.Array], jax.Array]
Corrector = Callable[[jax.Array, Flag], jax.Array]

MAX_DENSE = 256
"""Up to this many unknowns the matrix is formed and factored."""

BLOCK = 16
"""Products taken side by side. Each needs the memory of an evaluation."""

ROUNDING = 64.0
"""An eigenvalue within this many epsilons of the largest may be nothing but rounding."""

AGREEMENT = 0.01
"""A tiny eigenvalue is real if its measurements, each rounded differently, agree to this share."""

DIVISORS = 1, 3, 5
"""A vector is measured over each of these. With two, mere rounding agrees with itself by chance,
and one derivative in a hundred with a flat direction is NaN."""

SCALING_ROUNDS, PROBES = 12, 4
"""Each round halves the exponent of a wrong scale, as judged from a few random products."""

MAX_PASSES = 5
"""The first solve, and the corrections that must show it to be right."""

CLEAR = 4.0
"""Iterative corrections see a curvature well from this many times the rounding of the largest."""

VANISHED = 1e-3
"""A random vector has a part of about 1 along any direction, and hardly ever one below this."""


class Inverse(NamedTuple):
    """Functions from b to x."""

    checked: Product
    rough: Product | None
    """An unchecked solve, for a b that is mostly rounding. Only a factored matrix has one."""


def prepare(product: Product, like: jax.Array, eps: float) -> Inverse:
    """The inverse for vectors `like` this one and products good to `eps`."""
    return (_dense if like.size <= MAX_DENSE else _iterative)(product, like, eps)


def matrix_of(product: Product, like: jax.Array) -> jax.Array:
    return _products(product, identity_like(like))


def _products(product: Product, rows: jax.Array) -> jax.Array:
    # A block that left a remainder would compile the product again.
    block = max(size for size in range(1, BLOCK + 1) if len(rows) % size == 0)
    return lax.map(product, rows, batch_size=block)


def _scaled(product: Product, scale: jax.Array) -> Product:
    return lambda x: scale * product(scale * x)


def _dense(product: Product, like: jax.Array, eps: float) -> Inverse:
    matrix = matrix_of(product, like)
    scale = inverse_root(jnp.abs(jnp.diagonal(matrix)))
    estimates, basis = jnp.linalg.eigh(scale[:, None] * matrix * scale[None])
    axes = basis.T

    # A product along an axis measures a small curvature far better than the matrix holds it.
    again = _curvatures(product, axes * scale[None])
    curvatures, unit = again[0], eps * vectors.largest(estimates)
    flat = (jnp.abs(estimates) <= ROUNDING * unit) & ~_is_real(curvatures, again, eps * unit)
    inverses = jnp.where(flat, 0, 1 / curvatures)

    def correct(residual: jax.Array, first: Flag | None = None) -> jax.Array:
        shares = inverses * jnp.sum(axes * residual[None], axis=1)
        return jnp.sum(basis * shares[None], axis=1)

    def hidden_error(size: Scalar, extent: Scalar) -> Scalar:
        # The target's own rounding is magnified. And a product that rounds by some share of a
        # curvature comes from a matrix, such as XᵀX, that has lost many times as much.
        scatter = vectors.largest((again - curvatures[None]) * inverses[None])
        return eps * size * vectors.largest(inverses) + ROUNDING * scatter * extent

    scaled = _scaled(product, scale)
    checked = _refined(scaled, scale, vectors.largest(estimates), correct, hidden_error, eps)
    return Inverse(checked, _scaled(correct, scale))


def _iterative(product: Product, like: jax.Array, eps: float) -> Inverse:
    scale = _equilibrate(product, like)
    scaled = _scaled(product, scale)

    def correct(residual: jax.Array, first: Flag) -> jax.Array:
        # A later residual is mostly rounding, which a flat direction would magnify without end.
        shift = jnp.where(first, 0, ROUNDING * eps).astype(like.dtype)
        tolerance = jnp.where(first, eps**0.75, eps**0.25).astype(like.dtype)
        return conjugate_gradients.solve(
            lambda x: scaled(x) + shift * x, residual, tolerance, 10 * like.size, indefinite=True
        )

    is_too_soft = _is_too_soft(scaled, correct, scale, eps)

    def hidden_error(size: Scalar, extent: Scalar) -> Scalar:
        # The corrections are blind to curvature below the shift.
        return jnp.where(is_too_soft | (ROUNDING * eps * extent > size), extent, 0)

    def share_that_bends(change: jax.Array) -> Scalar:
        # Unless the matrix `is_too_soft`, what is not flat has at least this curvature.
        unit = change / vectors.largest(change)
        return jnp.sqrt(abs(vectors.dot(unit, scaled(unit))) / (CLEAR * ROUNDING * eps))

    norm = jnp.ones((), like.dtype)
    return Inverse(
        _refined(scaled, scale, norm, correct, hidden_error, eps, share_that_bends), None
    )


class _Remnant(NamedTuple):
    vector: jax.Array
    image: jax.Array
    curvature: Scalar
    passes: Scalar
    going: Flag


def _is_too_soft(product: Product, correct: Corrector, like: jax.Array, eps: float) -> Flag:
    """Whether some direction bends too little for `correct` to see, and yet is not flat.

    Correcting a random vector towards the solution of H·x = 0 leaves just what `correct` misses.
    """

    def least(square: Scalar) -> Scalar:
        # Each flat direction adds about 1 to the square, and so dilutes a soft one.
        return eps**2 / jnp.clip(square, 1, ROUNDING)

    def purify(last: _Remnant) -> _Remnant:
        vector = last.vector - correct(last.image, last.passes == 0)
        image, passes = product(vector), last.passes + 1
        square = vectors.dot(vector, vector)
        curvature = jnp.where(square > VANISHED**2, abs(vectors.dot(vector, image)) / square, 0)
        falling = (curvature > ROUNDING**2 * least(square)) & (curvature < last.curvature / 2)
        return _Remnant(vector, image, curvature, passes, falling & (passes < MAX_PASSES))

    vector = jax.random.normal(jax.random.key(1), like.shape, like.dtype)
    unknown, none = jnp.asarray(jnp.inf, like.dtype), jnp.zeros((), jnp.int32)
    start = _Remnant(vector, product(vector), unknown, none, none == 0)
    end = mesh_axes.while_loop(lambda r: r.going, purify, start, mesh_axes.varying_axes(like))
    square = vectors.dot(end.vector, end.vector)
    again = jnp.abs(_curvatures(product, end.vector[None])[:, 0]) / square
    return _is_real(end.curvature, again, least(square)) & (end.curvature < CLEAR * ROUNDING * eps)


def _curvatures(product: Product, rows: jax.Array) -> jax.Array:
    """x·H·x for each of `rows`, once for each of the `DIVISORS`."""
    copies = jnp.concatenate([rows / divisor for divisor in DIVISORS])
    found = jnp.sum(copies * _products(product, copies), axis=1).reshape(len(DIVISORS), -1)
    return found * jnp.square(jnp.asarray(DIVISORS, rows.dtype))[:, None]


def _is_real(curvature: jax.Array, again: jax.Array, least: float | Scalar) -> Flag:
    """Whether a small `curvature`, measured `again` with other rounding, is more than rounding."""
    repeatable = jnp.all(jnp.abs(again - curvature[None]) < AGREEMENT * jnp.abs(curvature)[None], 0)
    return repeatable & (jnp.abs(curvature) > ROUNDING**2 * least)


def _equilibrate(product: Product, like: jax.Array) -> jax.Array:
    """The d that gives every row of diag(d)·H·diag(d) a length of about 1."""

    def improve(scale: jax.Array, key: jax.Array) -> tuple[jax.Array, None]:
        signs = jax.random.rademacher(key, (PROBES, like.size), jnp.int32).astype(like.dtype)
        lengths = jnp.mean(jnp.abs(lax.map(_scaled(product, scale), signs)), axis=0)
        return scale * inverse_root(lengths), None

    keys = jax.random.split(jax.random.key(0), SCALING_ROUNDS)
    return lax.scan(improve, jnp.ones_like(like), keys)[0]


class _Pass(NamedTuple):
    solution: jax.Array
    unexplained: Scalar
    """The size of the residual before the last correction."""
    change: Scalar
    """The size of that correction, which estimates the error before it."""
    passes: Scalar
    is_drift: Flag
    """Whether that correction was only rounding along flat directions, and so was not made."""


def _refined(
    scaled: Product,
    scale: jax.Array,
    norm: Scalar,
    correct: Corrector,
    hidden_error: Callable[[Scalar, Scalar], Scalar],
    eps: float,
    share_that_bends: Callable[[jax.Array], Scalar | float] = lambda change: 1.0,
) -> Product:
    """Iterative refinement in the scaled unknowns, where the matrix has the size `norm`.

    `correct` solves roughly. `hidden_error` bounds what no residual shows, from the sizes of the
    target and of the solution. `share_that_bends` bounds the part of a correction that is not
    rounding along flat directions.
    """

    def solve(target: jax.Array) -> jax.Array:
        target = scale * target
        size = vectors.largest(target)

        def improve(state: _Pass) -> _Pass:
            residual = target - scaled(state.solution)
            change = correct(residual, state.passes == 0)
            unexplained, whole = vectors.largest(residual), vectors.largest(change)
            real = share_that_bends(change) * whole
            is_drift = real < jnp.minimum(whole, eps**0.25 * vectors.largest(state.solution))
            after = select(is_drift, (state.solution, real), (state.solution + change, whole))
            return _Pass(after[0], unexplained, after[1], state.passes + 1, is_drift)

        def unsettled(state: _Pass) -> Flag:
            moving = state.change > math.sqrt(eps) * vectors.largest(state.solution)
            return moving & ~state.is_drift & (state.passes < MAX_PASSES)

        start = _Pass(jnp.zeros_like(target), size, size, jnp.int32(0), jnp.bool(False))
        end = mesh_axes.while_loop(
            unsettled, improve, start, mesh_axes.varying_axes((target, scale))
        )
        extent = vectors.largest(end.solution)
        accurate = end.change + hidden_error(size, extent) <= eps**0.25 * extent
        solved = end.unexplained <= math.sqrt(eps) * size + ROUNDING * eps * norm * extent
        return jnp.where(size == 0, 0, jnp.where(accurate & solved, scale * end.solution, jnp.nan))

    return solve

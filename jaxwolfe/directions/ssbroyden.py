"""Al-Baali's self-scaled Broyden update, on a factor L of the inverse Hessian H = L·Lᵀ.

The factor's condition number is the square root of the matrix's, so float32 can hold it. In L's
coordinates H is the identity, a gradient g is Lᵀg, and the update only changes the plane of the
last two gradients. So a step takes one product with Lᵀ and one with L.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxwolfe.backend.branches import choose
from jaxwolfe.common import Flag, PyTree, Scalar, pytree_class, select
from jaxwolfe.directions import dense_start
from jaxwolfe.directions.first import first_direction
from jaxwolfe.directions.rule import Context, Rule, Step
from jaxwolfe.linalg import vectors
from jaxwolfe.linalg.deferred import SLOTS, Deferred
from jaxwolfe.linalg.secant import SecantPair

MAX_UNKNOWNS = 16_384

CHANCE = 5000.0
"""The first matrix takes scales within this factor for alike. The update never shrinks the matrix
as a whole, so each scale that is too large costs a step."""

RATE, SHORTEST = 0.1, 0.1
"""Since the matrix never shrinks as a whole, −H·g is mostly twice too long. So the direction is
scaled by a running mean of the best steps, with this rate and no lower than this."""

RETREAT = 0.7
"""A failed search shortens the next direction by this factor, and the matrix is dropped only once
that is below `SHORTEST`. Mostly the cause is noise in the values, and the matrix is sound."""

MAX_GROWTH, FEW_UNKNOWNS = 5.0, 32
"""With more than a few unknowns N, the factor grows by at most 5/N in a step. Growth also reaches
directions that no step has explored, and a network would bend between its training points."""

SETTLED = 1e-3
"""The limit on growth relaxes once a step is less than this share of the parameters."""


class Mapped(NamedTuple):
    """A gradient g, or a change of one, with Lᵀg and H·g."""

    plain: jax.Array
    whitened: jax.Array
    image: jax.Array


class Factor(NamedTuple):
    matrix: Deferred
    last: Mapped
    """The gradient that the last direction was for."""
    length: Scalar
    """The share of −H·g that has lately led to the minimum along the line."""
    informed: Flag
    """Whether the matrix holds anything learnt since it was last dropped."""


@pytree_class
class SSBroyden(Rule):
    def blank(self, params: PyTree) -> Factor:
        matrix = Deferred.of(dense_start.identity("ssbroyden", params, MAX_UNKNOWNS))
        grad = Mapped(*(jnp.zeros_like(matrix.rows[0]) for _ in Mapped._fields))
        return Factor(matrix, grad, jnp.ones_like(matrix.scale), jnp.zeros((), bool))

    def restored(self, stored: Factor) -> Factor:
        used = jnp.clip(stored.matrix.used, 0, SLOTS)
        return stored._replace(matrix=stored.matrix._replace(used=used))

    def learn(self, memory: Factor, pair: SecantPair, forget: Flag, step: Step | None) -> Factor:
        """Sets the first matrix, and makes room for the update, which `turn` makes."""
        is_first = pair.is_usable & ~memory.informed
        root = jnp.sqrt(dense_start.diagonal(pair, step, CHANCE))
        matrix, last = memory.matrix.with_room(2, is_first, root), memory.last.plain
        grad = select(is_first, Mapped(last, root * last, root * (root * last)), memory.last)
        length = jnp.where(is_first, 1, jnp.where(forget, RETREAT * memory.length, memory.length))
        kept = length > RETREAT * SHORTEST
        if step is not None:
            kept &= ~step.starts_over
        return Factor(matrix, grad, length, (memory.informed | is_first) & kept)

    def turn(self, memory: Factor, context: Context) -> tuple[Factor, PyTree]:
        flat, restore = vectors.ravel_real(context.grad)
        grad, pair = _mapped(memory.matrix, flat), context.pair
        if context.active is None:
            change = Mapped(*map(jnp.subtract, grad, memory.last))
        else:  # The two gradients may have had different components taken out.
            change = _mapped(memory.matrix, vectors.ravel_real(pair.y)[0])
        memory = _updated(memory._replace(last=grad), pair, change, context.params)
        first = functools.partial(first_direction, context, stretches=not context.in_solve)
        newton = restore(-memory.length * memory.last.image)
        return memory, choose(~memory.informed, first, newton, context.unbatched)


def _mapped(matrix: Deferred, vector: jax.Array) -> Mapped:
    whitened = matrix.transposed_times(vector)
    return Mapped(vector, whitened, matrix.times(whitened))


def _updated(memory: Factor, pair: SecantPair, change: Mapped, params: PyTree) -> Factor:
    """Take in `pair`, whose y is `change`.

    Of L⁻¹s it uses the part in the plane of the gradients, which dot products give. That is all of
    it for a step along the direction. For any other, H·y = s still holds, and H stays definite.
    """
    s, grad, sy = vectors.ravel_real(pair.s)[0], memory.last, pair.sy
    eps, square = vectors.epsilon(s), vectors.dot(change.whitened, change.whitened)
    usable = pair.is_usable & memory.informed & (square > 0)
    sy, square = jnp.where(usable, sy, 1), jnp.where(usable, square, 1)

    # The plane has the axes `along` y and `across` it.
    along = Mapped(*(part * jax.lax.rsqrt(square) for part in change))
    share = vectors.dot(grad.whitened, along.whitened)
    across = Mapped(*(g - share * y for g, y in zip(grad, along, strict=True)))
    across_square = vectors.dot(across.whitened, across.whitened)
    is_plane = across_square > eps * jnp.square(share)
    per_across = jnp.where(is_plane, jax.lax.rsqrt(jnp.where(is_plane, across_square, 1)), 0)
    tangent = (vectors.dot(s, across.plain) * per_across) * (jnp.sqrt(square) / sy)
    a, h = jnp.maximum(jnp.square(tangent), eps), square / sy
    growth, stretch = _coefficients(a, h, s.size)
    growth = jnp.minimum(growth, _most_growth(s, params))
    best = jnp.clip((1 + a) / h, SHORTEST, 1)
    length = memory.length * (best / memory.length) ** RATE

    unit_step = s * jax.lax.rsqrt(sy)
    slope = vectors.dot(grad.plain, unit_step)
    sideways = growth * (stretch - 1) * per_across * across.image
    columns = jnp.stack([unit_step - growth * along.image, sideways])
    rows = jnp.stack([along.whitened, per_across * across.whitened])
    after = Mapped(
        grad.plain,
        growth * stretch * across.whitened + slope * along.whitened,
        jnp.square(growth * stretch) * across.image + slope * unit_step,
    )
    sound = usable & jnp.isfinite(vectors.dot(after.image, grad.plain))
    columns, rows = jnp.where(sound, columns, 0), jnp.where(sound, rows, 0)
    matrix = memory.matrix.updated(jnp.where(sound, growth, 1), columns, rows)
    last, length = select(sound, (after, length), (grad, memory.length))
    return Factor(matrix, last, length, memory.informed)


def _most_growth(s: jax.Array, params: PyTree) -> Scalar | float:
    if s.size <= FEW_UNKNOWNS:
        return jnp.inf
    x, s = jax.lax.stop_gradient((vectors.ravel_real(params)[0], s))
    slack = jnp.fmax(SETTLED * jnp.linalg.norm(x) / jnp.linalg.norm(s), 1)
    return 1 + MAX_GROWTH / s.size * slack


def _coefficients(a: Scalar, h: Scalar, size: int) -> tuple[Scalar, Scalar]:
    """The factors by which L grows as a whole, and then across y.

    The update is H ← (H − Hy·(Hy)ᵀ/y·Hy + φ·(y·Hy)·wwᵀ)/τ + ssᵀ/s·y, with w = s/s·y − Hy/y·Hy and
    φ = (1 − θ)/σ. Here h is y·Hy / s·y, and a the squared tangent of the angle between s and y, in
    L's coordinates.
    """
    b = (1 + a) / h
    rho = jnp.minimum(1, 1 / (b * (1 + jnp.sqrt(a / (1 + a)))))
    theta = jnp.maximum((rho - 1) / a, jnp.minimum(1 / rho, (1 - b) / b))
    sigma = jnp.maximum(1 + a * theta, rho)  # It is so already, but for rounding.
    q, least = sigma ** (-1 / max(size - 1, 1)), jnp.minimum(1, 1 / b)
    is_past_bfgs = theta > 0
    inverse = 1 / jnp.where(is_past_bfgs, theta, 1)
    tau = jnp.where(is_past_bfgs, least * jnp.minimum(q, inverse), jnp.minimum(least * q, sigma))
    return jax.lax.rsqrt(tau), jnp.sqrt((1 + a) / sigma)

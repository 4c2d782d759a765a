"""Limited-memory BFGS from a learnt diagonal matrix.

A diagonal solves problems whose parameters differ by orders of magnitude. But where the Hessian is
a multiple of the identity plus a few stiff directions, it spreads eigenvalues that were all alike.
So it is used only while it fits the newest pair clearly better than a scalar does.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxwolfe.backend.branches import choose
from jaxwolfe.common import Flag, PyTree, Scalar, pytree_class, select, static
from jaxwolfe.directions import scales, two_loop
from jaxwolfe.directions.rule import Context, Rule, Step
from jaxwolfe.directions.two_loop import Ring
from jaxwolfe.linalg import vectors
from jaxwolfe.linalg.secant import SecantPair

DIAGONAL_RATE = 0.25
"""How much of its BFGS update the diagonal takes. All of it is too jumpy for even scales."""

MARGIN = 1.5
"""How much better than a scalar the diagonal must fit."""


class Pairs(NamedTuple):
    """The fields of a `Ring`, and a diagonal. Stored states name this class and these fields."""

    params_changes: PyTree
    grad_changes: PyTree
    head: Scalar
    weights: jax.Array
    diagonal: PyTree
    """The diagonal of the inverse Hessian. It means nothing without a pair."""

    @property
    def ring(self) -> Ring:
        return Ring(self.params_changes, self.grad_changes, self.head, self.weights)


@pytree_class
class LBFGS(Rule):
    memory_size: int | None = static()
    """`None` if it was traced. Only `blank` needs it; the rest goes by the ring's shape."""

    leaves_bounds_late = True

    def blank(self, params: PyTree) -> Pairs:
        return Pairs(*Ring.blank(params, self.memory_size), diagonal=_ones(params))

    def restored(self, stored: Pairs) -> Pairs:
        return Pairs(*stored.ring.mended(), diagonal=stored.diagonal)

    def learn(self, memory: Pairs, pair: SecantPair, forget: Flag, step: Step | None) -> Pairs:
        first = _ones(pair.s)  # Up to a factor, the diagonal to begin with if there is no pair yet.
        if step is not None:
            # Among many parameters one step says little of their scales, unless all else failed.
            scaled = functools.partial(_by_scales, pair, step)
            first = choose(step.after_restart, scaled, first, step.unbatched)
        diagonal = _adjusted(select(memory.weights[0] > 0, memory.diagonal, first), pair)
        diagonal = select(pair.is_usable, diagonal, memory.diagonal)
        return Pairs(*memory.ring.with_pair(pair, forget), diagonal=diagonal)

    def direction(self, memory: Pairs, context: Context) -> PyTree:
        s, y = jax.tree.map(jnp.abs, memory.ring.newest_normalised())
        ss, yy = vectors.dot(s, s), vectors.dot(y, y)
        misfit = vectors.dot(y, jax.tree.map(jnp.multiply, y, memory.diagonal))
        misfit *= vectors.dot(s, jax.tree.map(jnp.divide, s, memory.diagonal))
        is_scalar = (MARGIN * misfit >= yy * ss) & (yy > 0) & jnp.isfinite(yy)
        scalar = 1 / jnp.where(is_scalar, yy, 1)

        def times(diagonal: jax.Array, leaf: jax.Array) -> jax.Array:
            return (
                jnp.where(is_scalar, scalar.astype(diagonal.dtype), diagonal).astype(leaf.dtype)
                * leaf
            )

        return two_loop.direction(
            memory.ring, lambda v: jax.tree.map(times, memory.diagonal, v), context
        )


def _by_scales(pair: SecantPair, step: Step) -> PyTree:
    return jax.tree.map(jnp.square, scales.of_parameters(pair, step)[0])


def _ones(like: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.ones_like(leaf.real), like)


def _adjusted(old: PyTree, pair: SecantPair) -> PyTree:
    """The diagonal D after `pair`.

    The BFGS update multiplies entry i of D⁻¹ by 1 + (its share of y·Dy) − (its share of s·D⁻¹s).
    D is also rescaled as a whole, by s·y / y·Dy.
    """
    of_y = jax.tree.map(lambda d, y: jnp.abs(y) * d * jnp.abs(y), old, pair.y)
    of_s = jax.tree.map(lambda d, s: jnp.abs(s) / d * jnp.abs(s), old, pair.s)
    per_y, per_s = 1 / vectors.total(of_y), 1 / vectors.total(of_s)
    gain = vectors.subtract(vectors.scale(per_y, of_y), vectors.scale(per_s, of_s))

    def adjust(old: jax.Array, rescaled: jax.Array, gain: jax.Array) -> jax.Array:
        new = rescaled / (1 + DIAGONAL_RATE * gain)
        return jnp.where(jnp.isfinite(new) & (new > 0), new, old)

    return jax.tree.map(adjust, old, vectors.scale(pair.sy * per_y, old), gain)

"""Limited-memory BFGS: the two-loop recursion over a ring of the last secant pairs.

The recursion starts from a diagonal matrix that is learnt along the way, not from a multiple of
the identity. That is what solves problems whose parameters differ by orders of magnitude.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxwolfe.common import Flag, PyTree, Scalar, first_match, select
from jaxwolfe.directions.rule import HessianAtPoint, Move, Rule, curvature, negate, unit_scale
from jaxwolfe.engine import vectors

DIAGONAL_RATE = 0.25
"""How much of its BFGS update the diagonal takes. All of it is too jumpy for even scales."""

_IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


class Pairs(NamedTuple):
    """A ring with one spare slot, `head`.

    Every move is written there, and `head` goes on only if the pair is kept. So the ring is
    updated in place, with no branch and no copy.
    """

    params_changes: PyTree
    grad_changes: PyTree
    head: Scalar
    weights: jax.Array
    """1 / s·y of each pair, newest first; 0 where there is none."""
    diagonal: PyTree
    """The inverse Hessian that the recursion starts from. It means nothing without a pair."""


@dataclasses.dataclass(frozen=True)
class LBFGS(Rule):
    memory_size: int | None
    """`None` if it was traced. Only `blank` needs it; the rest goes by the ring's shape."""

    def blank(self, params: PyTree) -> Pairs:
        if self.memory_size is None:
            raise ValueError(
                "memory_size sets the shape of the state, so it cannot be traced. "
                "With optax.inject_hyperparams, pass static_args='memory_size'."
            )
        slots, dtype = self.memory_size + 1, vectors.scalar_dtype(params)

        def ring() -> PyTree:
            return jax.tree.map(lambda x: lax.broadcast(jnp.zeros_like(x), (slots,)), params)

        weights = jnp.zeros(self.memory_size, dtype)
        diagonal = jax.tree.map(lambda x: jnp.ones_like(x.real), params)
        return Pairs(ring(), ring(), jnp.zeros((), jnp.int32), weights, diagonal)

    def clear(self, memory: Pairs) -> Pairs:
        return memory._replace(weights=jnp.zeros_like(memory.weights))

    def learn(self, memory: Pairs, move: Move, forget: Flag) -> Pairs:
        sy, _, usable = curvature(move)
        params_changes, grad_changes = jax.tree.map(
            lambda ring, new: ring.at[memory.head].set(jnp.where(usable, new, 0), **_IN_BOUNDS),
            memory[:2],
            move[:2],
        )
        next_head = jnp.where(memory.head == memory.weights.size, 0, memory.head + 1)
        shifted = jnp.concatenate([1 / sy[None], memory.weights[:-1]])
        return Pairs(
            params_changes,
            grad_changes,
            head=jnp.where(usable, next_head, memory.head),
            weights=first_match((forget, 0), (usable, shifted), otherwise=memory.weights),
            diagonal=select(usable, _adjust_diagonal(memory, move, sy), memory.diagonal),
        )

    def direction(
        self, memory: Pairs, grad: PyTree, move: Move, hessian: HessianAtPoint, needed: Flag
    ) -> PyTree:
        size = memory.weights.size
        slots = memory.head - 1 - jnp.arange(size, dtype=jnp.int32)
        slots = jnp.where(slots < 0, slots + size + 1, slots)

        def pair(slot: Scalar) -> tuple[PyTree, PyTree]:
            return jax.tree.map(lambda ring: ring.at[slot].get(**_IN_BOUNDS), memory[:2])

        def weighted_dot(weight: Scalar, a: PyTree, b: PyTree) -> Scalar:
            # An empty slot may hold another problem's pair, whose product could overflow.
            return jnp.where(weight > 0, weight * vectors.dot(a, b), 0)

        def newest_first(vector: PyTree, entry: Any) -> tuple[PyTree, Scalar]:
            slot, weight = entry
            s, y = pair(slot)
            share = weighted_dot(weight, s, vector)
            return vectors.add_scaled(vector, -share, y), share

        def oldest_first(vector: PyTree, entry: Any) -> tuple[PyTree, None]:
            slot, weight, share = entry
            s, y = pair(slot)
            return vectors.add_scaled(vector, share - weighted_dot(weight, y, vector), s), None

        vector, shares = lax.scan(newest_first, negate(grad), (slots, memory.weights))
        scaled = jax.tree.map(lambda d, v: d.astype(v.dtype) * v, memory.diagonal, vector)
        vector = select(memory.weights[0] > 0, scaled, vectors.scale(unit_scale(grad), vector))
        return lax.scan(oldest_first, vector, (slots, memory.weights, shares), reverse=True)[0]


def _adjust_diagonal(memory: Pairs, move: Move, sy: Scalar) -> PyTree:
    """The diagonal D after `move`.

    The BFGS update multiplies entry i of D⁻¹ by 1 + (its share of y·Dy) − (its share of s·D⁻¹s).
    D is also rescaled as a whole, by s·y / y·Dy.
    """
    old = jax.tree.map(lambda d: jnp.where(memory.weights[0] > 0, d, 1), memory.diagonal)
    of_y = jax.tree.map(lambda d, y: jnp.abs(y) * d * jnp.abs(y), old, move.grad_change)
    of_s = jax.tree.map(lambda d, s: jnp.abs(s) / d * jnp.abs(s), old, move.params_change)
    per_y, per_s = 1 / vectors.total(of_y), 1 / vectors.total(of_s)
    gain = vectors.subtract(vectors.scale(per_y, of_y), vectors.scale(per_s, of_s))

    def adjust(old: jax.Array, rescaled: jax.Array, gain: jax.Array) -> jax.Array:
        new = rescaled / (1 + DIAGONAL_RATE * gain)
        return jnp.where(jnp.isfinite(new) & (new > 0), new, old)

    return jax.tree.map(adjust, old, vectors.scale(sy * per_y, old), gain)

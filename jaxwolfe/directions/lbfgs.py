"""Limited-memory BFGS: the two-loop recursion over a ring of the last secant pairs.

The recursion starts from a diagonal matrix that is learnt along the way, not from a multiple of
the identity. That is what solves problems whose parameters differ by orders of magnitude.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxwolfe.backend.branches import choose
from jaxwolfe.common import Flag, PyTree, Scalar, first_match, select
from jaxwolfe.directions.first import first_direction
from jaxwolfe.directions.rule import Context, Rule, Step
from jaxwolfe.linalg import dense, vectors
from jaxwolfe.linalg.secant import SecantPair
from jaxwolfe.linalg.vectors import negate

DIAGONAL_RATE = 0.25
"""How much of its BFGS update the diagonal takes. All of it is too jumpy for even scales."""


class Pairs(NamedTuple):
    """A ring with one spare slot, `head`.

    Every pair is written there, and `head` goes on only if the pair is kept. So the ring is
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

    def mend(self, memory: Pairs) -> Pairs:
        return memory._replace(head=jnp.clip(memory.head, 0, memory.weights.size))

    def learn(
        self, memory: Pairs, pair: SecantPair, forget: Flag, unbatched: bool = False
    ) -> Pairs:
        return self._learn(memory, pair, forget, _ones(pair))

    def learn_in_solve(
        self, memory: Pairs, notes: None, pair: SecantPair, step: Step
    ) -> tuple[Pairs, None]:
        # Among many parameters, one step says too little of their scaling, unless all else failed.
        first = select(step.after_restart, jax.tree.map(jnp.square, step.scaling), _ones(pair))
        return self._learn(memory, pair, step.forget, first), None

    def _learn(self, memory: Pairs, pair: SecantPair, forget: Flag, first: PyTree) -> Pairs:
        """`first` is, up to a factor, the diagonal to begin with if there is no pair yet."""
        sy, usable = pair.sy, pair.is_usable
        diagonal = _adjusted(select(memory.weights[0] > 0, memory.diagonal, first), pair)
        params_changes, grad_changes = jax.tree.map(
            lambda ring, new: _set(ring, memory.head, jnp.where(usable, new, 0)),
            memory[:2],
            pair[:2],
        )
        next_head = jnp.where(memory.head == memory.weights.size, 0, memory.head + 1)
        shifted = jnp.concatenate([1 / sy[None], memory.weights[:-1]])
        return Pairs(
            params_changes,
            grad_changes,
            head=jnp.where(usable, next_head, memory.head),
            weights=first_match((forget, 0), (usable, shifted), otherwise=memory.weights),
            diagonal=select(usable, diagonal, memory.diagonal),
        )

    def direction(self, memory: Pairs, context: Context) -> PyTree:
        size = memory.weights.size
        count = jnp.sum(memory.weights > 0, dtype=jnp.int32) if context.unbatched else size

        def pair(age: Scalar) -> tuple[PyTree, PyTree]:
            slot = memory.head - 1 - jnp.asarray(age, jnp.int32)
            slot = jnp.where(slot < 0, slot + size + 1, slot)
            return jax.tree.map(lambda ring: dense.row_of(ring, slot), memory[:2])

        def weighted_dot(age: Scalar, a: PyTree, b: PyTree) -> Scalar:
            # An empty slot may hold a forgotten pair, whose product could overflow.
            weight = dense.row_of(memory.weights, age)
            return jnp.where(weight > 0, weight * vectors.dot(a, b), 0)

        def newest_first(age: Scalar, carry: tuple[PyTree, jax.Array]) -> tuple[PyTree, jax.Array]:
            (vector, shares), (s, y) = carry, pair(age)
            share = weighted_dot(age, s, vector)
            return vectors.add_scaled(vector, -share, y), _set(shares, age, share)

        def oldest_first(index: Scalar, vector: PyTree) -> PyTree:
            age = count - 1 - index
            s, y = pair(age)
            return vectors.add_scaled(
                vector, dense.row_of(shares, age) - weighted_dot(age, y, vector), s
            )

        vector, shares = lax.fori_loop(
            0, count, newest_first, (negate(context.grad), memory.weights)
        )
        scaled = jax.tree.map(lambda d, v: d.astype(v.dtype) * v, memory.diagonal, vector)
        plain = functools.partial(first_direction, context)
        vector = choose(memory.weights[0] <= 0, plain, scaled, context.unbatched)
        return lax.fori_loop(0, count, oldest_first, vector)


def _set(array: jax.Array, index: Scalar, new: jax.Array) -> jax.Array:
    return lax.dynamic_update_index_in_dim(array, new, index, 0, allow_negative_indices=False)


def _ones(pair: SecantPair) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.ones_like(leaf.real), pair.s)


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

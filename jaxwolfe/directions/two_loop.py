"""The two-loop recursion of limited-memory BFGS, over a ring of the last secant pairs."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxwolfe.backend.branches import choose
from jaxwolfe.common import Flag, PyTree, Scalar, first_match
from jaxwolfe.directions.first import first_direction
from jaxwolfe.directions.rule import Context
from jaxwolfe.linalg import dense, vectors
from jaxwolfe.linalg.secant import SecantPair


class Ring(NamedTuple):
    """The pairs, with one spare slot, `head`.

    Every pair is written there, and `head` goes on only if the pair is kept. So the ring is
    updated in place, with no branch and no copy.
    """

    params_changes: PyTree
    grad_changes: PyTree
    head: Scalar
    weights: jax.Array
    """1 / s·y of each pair, newest first; 0 where there is none."""

    @classmethod
    def blank(cls, params: PyTree, memory_size: int | None) -> "Ring":
        size = known("memory_size", memory_size)

        def slots() -> PyTree:
            return jax.tree.map(lambda x: lax.broadcast(jnp.zeros_like(x), (size + 1,)), params)

        weights = jnp.zeros(size, vectors.scalar_dtype(params))
        return cls(slots(), slots(), jnp.zeros((), jnp.int32), weights)

    def mended(self) -> "Ring":
        return self._replace(head=jnp.clip(self.head, 0, self.weights.size))

    def with_pair(self, pair: SecantPair, forget: Flag) -> "Ring":
        """This ring with `pair` if that is usable, or empty if `forget`."""
        usable = pair.is_usable
        params_changes, grad_changes = jax.tree.map(
            lambda slots, new: _set(slots, self.head, jnp.where(usable, new, 0)),
            (self.params_changes, self.grad_changes),
            (pair.s, pair.y),
        )
        next_head = jnp.where(self.head == self.weights.size, 0, self.head + 1)
        shifted = jnp.concatenate([1 / pair.sy[None], self.weights[:-1]])
        return Ring(
            params_changes,
            grad_changes,
            head=jnp.where(usable, next_head, self.head),
            weights=first_match((forget, 0), (usable, shifted), otherwise=self.weights),
        )

    def pair(self, age: Scalar | int) -> tuple[PyTree, PyTree]:
        """The s and y of so many steps before the last."""
        slot = self.head - 1 - jnp.asarray(age, jnp.int32)
        slot = jnp.where(slot < 0, slot + self.weights.size + 1, slot)
        changes = self.params_changes, self.grad_changes
        return jax.tree.map(lambda slots: dense.row_of(slots, slot), changes)

    def newest_normalised(self) -> tuple[PyTree, PyTree]:
        """The newest pair, scaled so that s·y = 1. Its squares then stay in range."""
        return vectors.scale(jnp.sqrt(self.weights[0]), self.pair(0))


def known(name: str, size: int | None) -> int:
    """An option that shapes the state. It is `None` if it was traced."""
    if size is None:
        raise ValueError(
            f"{name} sets the shape of the state, so it cannot be traced. "
            f"With optax.inject_hyperparams, pass static_args='{name}'."
        )
    return size


def direction(ring: Ring, first_matrix: Callable[[PyTree], PyTree], context: Context) -> PyTree:
    """−H·g, where H is `first_matrix` after a BFGS update by each pair of `ring`."""
    size = ring.weights.size
    count = jnp.sum(ring.weights > 0, dtype=jnp.int32) if context.unbatched else size

    def weighted_dot(age: Scalar, a: PyTree, b: PyTree) -> Scalar:
        # An empty slot may hold a forgotten pair, whose product could overflow.
        weight = dense.row_of(ring.weights, age)
        return jnp.where(weight > 0, weight * vectors.dot(a, b), 0)

    def newest_first(age: Scalar, carry: tuple[PyTree, jax.Array]) -> tuple[PyTree, jax.Array]:
        (vector, shares), (s, y) = carry, ring.pair(age)
        share = weighted_dot(age, s, vector)
        return vectors.add_scaled(vector, -share, y), _set(shares, age, share)

    def oldest_first(index: Scalar, vector: PyTree) -> PyTree:
        age = count - 1 - index
        s, y = ring.pair(age)
        share = dense.row_of(shares, age) - weighted_dot(age, y, vector)
        return vectors.add_scaled(vector, share, s)

    downhill = vectors.negate(context.grad)
    vector, shares = lax.fori_loop(0, count, newest_first, (downhill, ring.weights))
    is_empty = ring.weights[0] <= 0
    vector = choose(
        is_empty, lambda: first_direction(context), first_matrix(vector), context.unbatched
    )
    return lax.fori_loop(0, count, oldest_first, vector)


def _set(array: jax.Array, index: Scalar, new: jax.Array) -> jax.Array:
    return lax.dynamic_update_index_in_dim(array, new, index, 0, allow_negative_indices=False)

"""A large square matrix that takes rank-one updates, and is rewritten only once for several.

A product reads the matrix, and an update would read and write it. So the last few updates wait
beside it, and products add their part.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxwolfe.backend.branches import seldom
from jaxwolfe.common import Flag, Scalar
from jaxwolfe.linalg import dense

SLOTS = 8
"""So many outer products can be added in about the time of one pass over memory."""

MIN_SPLIT, MAX_BLOCKS = 512, 16
"""From this size a transposed product goes by blocks of rows, which XLA gives to several cores."""


class Deferred(NamedTuple):
    """`scale`·`base` + Σ `columns`ᵢ·`rows`ᵢᵀ, over the first `used` slots. The rest are 0."""

    base: jax.Array
    scale: Scalar
    columns: jax.Array
    rows: jax.Array
    used: Scalar

    @classmethod
    def of(cls, base: jax.Array) -> Self:
        columns, rows = (jnp.zeros((SLOTS, len(base)), base.dtype) for _ in range(2))
        return cls(base, jnp.ones((), base.dtype), columns, rows, jnp.zeros((), jnp.int32))

    def times(self, vector: jax.Array) -> jax.Array:
        waiting = dense.times(dense.times(self.rows, vector), self.columns)
        return self.scale * dense.times(self.base, vector) + waiting

    def transposed_times(self, vector: jax.Array) -> jax.Array:
        waiting = dense.times(dense.times(self.columns, vector), self.rows)
        return self.scale * _transposed_times(self.base, vector) + waiting

    def updated(self, factor: Scalar, columns: jax.Array, rows: jax.Array) -> Self:
        """`factor` times this matrix, plus these outer products. There must be room for them."""

        def put(slots: jax.Array, new: jax.Array) -> jax.Array:
            slots += jnp.zeros_like(new[:1])  # Both must be on the mesh of sharded parameters.
            return jax.lax.dynamic_update_slice_in_dim(slots, new, self.used, 0)

        return self._replace(
            scale=factor * self.scale,
            columns=put(factor * self.columns, columns),
            rows=put(self.rows, rows),
            used=self.used + len(rows),
        )

    def with_room(self, needed: int, resets: Flag, diagonal: jax.Array) -> "Deferred":
        """This matrix, or if it `resets` a `diagonal` one, with the `needed` slots free."""

        def rewritten() -> Deferred:
            products = (self.columns[i][:, None] * self.rows[i][None] for i in range(SLOTS))
            whole, eye = sum(products, self.scale * self.base), jnp.eye(len(diagonal), dtype=bool)
            return Deferred.of(jnp.where(resets, jnp.where(eye, diagonal[None], 0), whole))

        return seldom(resets | (self.used + needed > SLOTS), rewritten, self)


def _transposed_times(matrix: jax.Array, vector: jax.Array) -> jax.Array:
    size = len(vector)
    blocks = max(count for count in range(1, MAX_BLOCKS + 1) if size % count == 0 or size == 0)
    if size < MIN_SPLIT or blocks == 1:
        return dense.times(vector, matrix)
    parts = dense.times(vector.reshape(blocks, 1, -1), matrix.reshape(blocks, -1, size))
    return jnp.sum(parts, axis=(0, 1))

"""The curvature of a few unknowns, measured along each column of a factor of H⁻¹ = L·Lᵀ.

Each probe is a BFGS update, which makes the other columns conjugate to it. After the last, ½‖Lᵀg‖²
is the Newton decrement. The factor's condition number is the root of the matrix's, so float32 holds
a narrow valley. The solve goes on with this model, and the same update learns from its steps.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxwolfe.common import Flag, Leaves, Scalar
from jaxwolfe.linalg import dense, vectors


class Factor(NamedTuple):
    matrix: jax.Array
    heading: jax.Array
    """The line under way is L times this unit vector."""
    column: Scalar
    """The one to probe. It is past the last when the measurement is complete."""

    @classmethod
    def blank(cls, params: Leaves) -> Self:
        zeros = jnp.zeros_like(vectors.ravel_real(params)[0])
        return cls(zeros[:, None] * zeros[None], zeros, jnp.asarray(zeros.size, jnp.int32))

    @property
    def is_probing(self) -> Flag:
        return self.column < len(self.matrix)

    def begun(self, scales: Leaves, grad: Leaves, num_evals: Scalar) -> Self:
        """Columns along the axes. One with a scale of 0 is not probed."""
        both_parts = [
            jax.lax.complex(scale, scale) if jnp.iscomplexobj(g) else scale
            for scale, g in zip(scales, grad, strict=True)
        ]
        diagonal = vectors.ravel_real(both_parts)[0]
        matrix = jnp.where(jnp.eye(diagonal.size, dtype=bool), diagonal[None], 0)
        return self._replace(matrix=matrix, column=_first_of(diagonal != 0))

    def learnt(self, s: Leaves, y: Leaves, grad: Leaves, is_flat: Flag) -> Self:
        """The factor after a probe or a step, whose pair is scaled to s·y = 1."""
        step, change = (vectors.ravel_real(part)[0] for part in (s, y))
        row = self.heading - dense.times(change, self.matrix)
        columns = jnp.arange(step.size, dtype=jnp.int32)
        updated = self.matrix + step[:, None] * row[None]
        matrix = jnp.where((columns == self.column)[None], step[:, None], updated)
        is_left = (columns > self.column) & jnp.any(self.matrix != 0, axis=0)
        return self._replace(matrix=matrix, column=_first_of(is_left))

    def aborted(self) -> Self:
        return self._replace(column=jnp.full_like(self.column, len(self.matrix)))

    def line(self, grad: Leaves) -> tuple[Self, Leaves]:
        """The column to probe, or else Newton's step."""
        flat, restore = vectors.ravel_real(grad)
        whitened = dense.times(flat, self.matrix)
        is_probed = jnp.arange(flat.size, dtype=jnp.int32) == self.column
        way = jnp.where(self.is_probing, is_probed.astype(flat.dtype), -whitened)
        heading = way * vectors.reciprocal(vectors.norm(way))
        return self._replace(heading=heading), restore(dense.times(self.matrix, way))


def _first_of(flags: jax.Array) -> Scalar:
    indices = jnp.arange(flags.size, dtype=jnp.int32)
    return jnp.min(jnp.where(flags, indices, flags.size), initial=flags.size)

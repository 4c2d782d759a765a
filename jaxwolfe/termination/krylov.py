"""The curvature of many unknowns, measured along preconditioned conjugate gradients.

The gain that they find is a lower bound on the Newton decrement. They never enter a component of
the gradient that is exactly 0, as at a saddle, so the first probes run along a mix of those.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxwolfe.common import Flag, Leaves, Scalar, select
from jaxwolfe.linalg import vectors

MIN_PROBES, MAX_PROBES = 8, 32
"""Within these limits, a measurement takes a quarter of the evaluations so far."""


class Krylov(NamedTuple):
    scales: Leaves
    residual: Leaves
    """The gradient that the probes so far predict after `newton`, times the scales."""
    direction: Leaves
    """The next probe's, over the scales."""
    newton: Leaves
    length: Scalar
    """That of the last probe, over the scales, if its bend had been 1."""
    left: Scalar
    """The probes to come."""
    mixed: Scalar
    """The probes to come before those, among the components with no gradient."""

    @classmethod
    def blank(cls, params: Leaves) -> Self:
        zeros, none = vectors.zeros_like(params), jnp.zeros((), jnp.int32)
        length = jnp.ones((), vectors.scalar_dtype(params))
        return cls([leaf.real for leaf in zeros], zeros, zeros, zeros, length, none, none)

    @property
    def is_probing(self) -> Flag:
        return self.left > 0

    def begun(self, scales: Leaves, grad: Leaves, num_evals: Scalar) -> Self:
        mix = [jnp.where((g == 0) & (u > 0), _mix(g), 0) for g, u in zip(grad, scales, strict=True)]
        has_zeros = vectors.dot(mix, mix) > 0
        residual = select(has_zeros, mix, _times(scales, grad))
        return self._replace(
            scales=scales,
            residual=residual,
            direction=vectors.negate(residual),
            newton=vectors.zeros_like(grad),
            length=jnp.ones_like(self.length),
            left=jnp.clip(num_evals // 4, MIN_PROBES, MAX_PROBES),
            mixed=2 * has_zeros.astype(jnp.int32),
        )

    def learnt(self, s: Leaves, y: Leaves, grad: Leaves, is_flat: Flag) -> Self:
        """The state after a probe, whose pair is scaled to s·y = 1. A flat one is the last."""
        step, change = _times(list(map(vectors.reciprocal, self.scales)), s), _times(self.scales, y)
        share, is_mixed = -vectors.dot(self.residual, step), self.mixed > 0
        residual = vectors.add_scaled(self.residual, share, change)
        direction = vectors.add_scaled(
            vectors.negate(residual), vectors.dot(residual, change), step
        )
        # Components that the loss does not depend on need no second probe.
        ends_mix = is_mixed & ((self.mixed == 1) | (vectors.dot(change, change) == 0))
        scaled = _times(self.scales, grad)
        is_last = jnp.where(is_mixed, ends_mix & (vectors.dot(scaled, scaled) == 0), is_flat)
        return self._replace(
            residual=select(ends_mix, scaled, residual),
            direction=select(ends_mix, vectors.negate(scaled), direction),
            newton=vectors.add_scaled(self.newton, jnp.where(is_mixed, 0, share), s),
            length=jnp.where(is_flat, 1, vectors.norm(step)),
            left=jnp.where(is_last, 0, jnp.where(is_mixed, self.left, self.left - 1)),
            mixed=jnp.where(is_mixed & ~ends_mix, self.mixed - 1, 0),
        )

    def aborted(self) -> Self:
        return self._replace(left=jnp.zeros_like(self.left))

    def line(self, grad: Leaves) -> tuple[Self, Leaves]:
        """The direction to probe, or else the step that the probes have found."""
        factor = self.length * vectors.reciprocal(vectors.norm(self.direction))
        probe = _times(self.scales, vectors.scale(factor, self.direction))
        return self, select(self.is_probing, probe, self.newton)


def _times(scales: Leaves, vector: Leaves) -> Leaves:
    return [scale.astype(leaf.dtype) * leaf for scale, leaf in zip(scales, vector, strict=True)]


def _mix(like: jax.Array) -> jax.Array:
    """Numbers from −1 to 0 with no pattern that a loss is likely to share."""
    index = jnp.arange(1, like.size + 1, dtype=jnp.uint32).reshape(like.shape)
    scrambled = (index * index * np.uint32(2654435761)).astype(like.real.dtype)
    return (scrambled * -(2.0**-32)).astype(like.dtype)

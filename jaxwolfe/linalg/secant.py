"""One step of a solver, and what it did to the gradient."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxwolfe.common import Flag, PyTree, Scalar
from jaxwolfe.linalg import vectors
from jaxwolfe.linalg.box import Box, without


class SecantPair(NamedTuple):
    s: PyTree
    """The change of the parameters."""
    y: PyTree
    """The change of the gradient."""
    sy: Scalar
    taken: Flag
    """False if the step was not taken, so that there is nothing to learn from."""

    @property
    def is_usable(self) -> Flag:
        """Whether it may enter a positive definite model."""
        return self.taken & (self.sy > 0) & jnp.isfinite(1 / self.sy) & jnp.isfinite(self.sy)


def pair_of(s: PyTree, y: PyTree, taken: Flag, box: Box | None) -> SecantPair:
    """The pair of the changes `s` and `y`. An infinite slope on a bound tells of no curvature."""
    if box is not None:
        y = [jnp.where(jnp.isfinite(part), part, 0) for part in y]
    return SecantPair(s, y, vectors.dot(s, y), taken)


def free_change(s: PyTree, y: PyTree, params: PyTree, box: Box | None) -> PyTree:
    """`y` without the components that stayed on a bound, whose curvature is of no use."""
    if box is None:
        return y
    stayed = [flags & (part == 0) for flags, part in zip(box.touched(params), s, strict=True)]
    return without(stayed, y)


def scaling(roots: PyTree, grad: PyTree, most: Scalar) -> tuple[PyTree, Scalar]:
    """1/√Hᵢᵢ for each parameter, and the least of them, from `roots` that bound √Hᵢᵢ from below.

    No gᵢ²/Hᵢᵢ exceeds `most`. A parameter of which nothing is known gets the least scale.
    """
    floors = vectors.scale(jax.lax.rsqrt(most), jax.tree.map(jnp.abs, vectors.widen(grad)))
    roots = jax.tree.map(jnp.maximum, roots, floors)
    least = vectors.unit_scale(roots)

    def scale(root: jax.Array) -> jax.Array:
        return jnp.where(root >= jnp.finfo(root.dtype).tiny, 1 / root, least.astype(root.dtype))

    return jax.tree.map(scale, roots), least

"""Parameters and residuals as one real vector, for the code that works with matrices."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxwolfe.backend import mesh_axes
from jaxwolfe.common import Leaves, PyTree
from jaxwolfe.inputs import conversion, trees
from jaxwolfe.inputs.bounds import read_box
from jaxwolfe.inputs.trees import Skeleton
from jaxwolfe.linalg import vectors
from jaxwolfe.linalg.box import Box


class Flat(NamedTuple):
    """The start in the order of `ravel_pytree`, with a complex leaf's real parts first."""

    x: jax.Array
    box: Box | None
    leaves: Callable[[jax.Array], Leaves]
    """The way back."""
    skeleton: Skeleton

    def params(self, x: jax.Array) -> PyTree:
        return self.skeleton.fill(self.leaves(x))

    def held(self) -> tuple[jax.Array, jax.Array]:
        """Which unknowns are on a bound, and which are fixed by two equal bounds."""
        low, high = (-jnp.inf, jnp.inf) if self.box is None else (b[0] for b in self.box[:2])
        return (self.x == low) | (self.x == high), (self.x == low) & (self.x == high)


def flatten(params: PyTree, lower: PyTree, upper: PyTree) -> Flat:
    leaves, skeleton = trees.split_params(params, promote_integers=True)
    leaves = mesh_axes.gathered(leaves)
    box, (x, restore) = read_box(lower, upper, leaves, skeleton), vectors.ravel_real(leaves)

    def ravel(bounds: Leaves) -> Leaves:
        parts = [[b] * (1 + jnp.iscomplexobj(leaf)) for b, leaf in zip(bounds, leaves, strict=True)]
        return [vectors.ravel_real(parts)[0].astype(x.dtype)]

    box = None if box is None else box._replace(lower=ravel(box.lower), upper=ravel(box.upper))
    return Flat(x, box, lambda x: vectors.cast_like(restore(x), leaves), skeleton)


def as_one_vector(residuals: PyTree) -> jax.Array:
    leaves = jax.tree.leaves(residuals)
    if not leaves or not all(isinstance(r, float) or trees.is_array(r) for r in leaves):
        raise TypeError(f"fun must return arrays of residuals, got {residuals!r}.")
    if not any(map(np.size, leaves)):
        raise ValueError("There are no data to fit: fun returns no residuals.")
    # The model may run in shards, but a factorisation needs the whole of its Jacobian.
    return vectors.ravel_real(list(map(conversion.as_inexact, leaves)))[0]

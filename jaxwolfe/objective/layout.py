"""Between a solver's vectors and the user's pytree."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxwolfe.common import Leaves, PyTree
from jaxwolfe.inputs.trees import Skeleton


@dataclasses.dataclass(frozen=True)
class Layout:
    """The shape of the user's gradient. A solver's vector is its leaves, or those packed in one."""

    skeleton: Skeleton
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, params: Leaves, skeleton: Skeleton) -> "Layout":
        bare = dataclasses.replace(skeleton, rest=(None,) * len(skeleton.rest))
        return cls(bare, tuple(leaf.shape for leaf in params))

    def unpack(self, vector: Leaves) -> PyTree:
        """`vector` as the user's pytree, with `None` for each leaf that does not move."""
        return self.skeleton.fill(unpacked(vector, self.shapes))

    def pack(self, tree: PyTree, like: Leaves) -> Leaves:
        """The way back from `unpack(like)`."""
        leaves = jax.tree.leaves(tree)
        return (
            leaves if len(leaves) == len(like) else [jnp.concatenate([x.ravel() for x in leaves])]
        )


def unpacked(vector: Leaves, shapes: tuple[tuple[int, ...], ...]) -> Leaves:
    """Leaves of these `shapes`, whether or not `vector` is packed. It may hold NumPy arrays."""
    if len(vector) == len(shapes):
        return vector
    ends = np.cumsum([math.prod(shape) for shape in shapes])
    return [
        vector[0][end - math.prod(shape) : end].reshape(shape)
        for shape, end in zip(shapes, ends.tolist(), strict=True)
    ]

"""Many small leaves as one vector, and the way back to the user's pytree.

A solve's own arithmetic takes a few kernels for each leaf.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxwolfe.backend import mesh_axes
from jaxwolfe.common import Leaves, PyTree
from jaxwolfe.inputs.trees import Skeleton
from jaxwolfe.linalg import vectors
from jaxwolfe.objective.objective import Objective, Point
from jaxwolfe.tracing.program import stage

MAX_PACKED = 1 << 16
"""Above this many unknowns the copies cost more than the kernels, and leaves may be sharded."""


def packer(params: Leaves) -> Callable[[Leaves], Leaves]:
    """The function that packs leaves shaped like `params`, if that pays."""
    alike = len({leaf.dtype for leaf in params}) == 1
    small = vectors.size(params) <= MAX_PACKED and mesh_axes.explicit_mesh(params) is None
    return (
        (lambda leaves: [ravel_pytree(leaves)[0]]) if len(params) > 1 and alike and small else list
    )


def pack(objective: Objective, params: Leaves) -> tuple[Objective, Callable[[Point], Point]]:
    """The objective of the packed params, and the way back for its points."""
    if packer(params) is list:
        return objective, lambda point: point
    shapes = tuple(leaf.shape for leaf in params)

    def packed(vector: Leaves) -> tuple[Leaves, None]:
        value, aux = objective(unpacked(vector, shapes))
        return [value, *aux], None

    def unpack(point: Point) -> Point:
        assert point.grad is not None
        params, grad = unpacked(point.params, shapes), unpacked(point.grad, shapes)
        return point._replace(params=params, grad=grad)

    program, data, _ = stage(packed, packer(params)(params))
    program = objective.program.with_jaxpr(program.jaxpr)
    return Objective(data=data, program=program), unpack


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
        return leaves if len(leaves) == len(like) else [ravel_pytree(leaves)[0]]


def unpacked(vector: Leaves, shapes: tuple[tuple[int, ...], ...]) -> Leaves:
    """Leaves of these `shapes`, whether or not `vector` is packed. It may hold NumPy arrays."""
    if len(vector) == len(shapes):
        return vector
    ends = np.cumsum([math.prod(shape) for shape in shapes])
    library: Any = np if isinstance(vector[0], np.ndarray) else jnp
    parts = library.split(vector[0], ends[:-1])
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]

"""Many small leaves as one vector. A solve's own arithmetic takes a few kernels for each leaf."""

from collections.abc import Callable

import jax
from jax.flatten_util import ravel_pytree

from jaxwolfe.backend import mesh_axes
from jaxwolfe.common import Leaves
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
    flat, unravel = ravel_pytree(params)

    def packed(flat: jax.Array, objective: Objective) -> tuple[Leaves, None]:
        value, aux = objective(unravel(flat))
        return [value, *aux], None

    def unpack(point: Point) -> Point:
        assert point.grad is not None
        return point._replace(params=unravel(point.params[0]), grad=unravel(point.grad[0]))

    program, data, _ = stage(packed, flat, objective)
    program = objective.program.with_jaxpr(program.jaxpr)
    return Objective(data=data, program=program), unpack

"""The solver that `solver=None` stands for."""

from collections.abc import Callable
from typing import Any

from jaxwolfe.api import solvers
from jaxwolfe.api.solvers import Solver
from jaxwolfe.backend import mesh_axes
from jaxwolfe.backend.transforms import batch_size
from jaxwolfe.directions import bfgs, ssbroyden
from jaxwolfe.linalg import vectors
from jaxwolfe.loops import curvature
from jaxwolfe.loops.curvature import Curvature
from jaxwolfe.objective import cost
from jaxwolfe.objective.objective import Objective
from jaxwolfe.objective.trees import Leaves

FEW_UNKNOWNS = 32
"""Up to here a dense matrix costs less than the two-loop recursion, and saves evaluations."""

WORK_PER_ENTRY = 0.5
"""Beyond, an evaluation pays for the matrix if it does this much work for each of its entries."""

MAX_BYTES = 1 << 30
"""The most that the matrices of a whole batch may take."""

COPIES = 4
"""A curvature that is returned is also taken in, worked on, and kept safe from a restart."""

_BY_LABEL = {
    "BFGS": solvers.bfgs,
    "SSBroyden": solvers.ssbroyden,
    "ConjugateGradient": solvers.conjugate_gradient,
    "Newton": solvers.newton,
    "SteepestDescent": solvers.steepest_descent,
}


def maker_of(hint: Curvature) -> Solver:
    """The solver that returned `hint`, with its default search."""
    ((label, leaves),) = hint.items()
    if factory := _BY_LABEL.get(curvature.solver_name(label)):
        return factory()
    slots, *_ = getattr(leaves.get("0"), "shape", None) or (0,)
    return solvers.lbfgs(max(slots - 1, 1))


def by_cost(
    params: Leaves,
    trace: Callable[[], Objective],
    inputs: Any,
    keeps_memory: bool,
    is_penalised: bool,
    width: int | None = None,
) -> Solver:
    """The best for the objective that `trace` gives. A batch maps its data or these `inputs`."""
    size = vectors.size(params)
    if mesh_axes.explicit_mesh(params) is not None:
        return solvers.lbfgs()
    if size <= FEW_UNKNOWNS:
        return solvers.bfgs()
    objective = trace()
    # Along an L1 path, `bfgs` takes about half the evaluations of `ssbroyden`.
    dense, most = solvers.ssbroyden, ssbroyden.MAX_UNKNOWNS
    if is_penalised:
        dense, most = solvers.bfgs, bfgs.MAX_UNKNOWNS
    if size > most or cost.work(objective.jaxpr) < WORK_PER_ENTRY * size**2:
        return solvers.lbfgs()

    # Only the problems in the lanes have a matrix, and an automatic width already goes by memory.
    matrices, batched = 1, (objective.data, inputs)
    if keeps_memory:
        matrices = COPIES * batch_size(batched)
    elif objective.jaxpr.effects or mesh_axes.explicit_mesh(objective.data) is not None:
        matrices = batch_size(batched)
    elif width is not None:
        matrices = min(width, batch_size(batched))
    fits = matrices * size**2 * vectors.scalar_dtype(params).itemsize <= MAX_BYTES
    return dense() if fits else solvers.lbfgs()

"""The solver that `solver=None` stands for."""

from collections.abc import Callable
from typing import Any

from jaxwolfe.api import solvers
from jaxwolfe.api.solvers import Solver
from jaxwolfe.backend import mesh_axes
from jaxwolfe.backend.transforms import batch_size
from jaxwolfe.common import Leaves
from jaxwolfe.directions import bfgs, kron_lbfgs, ssbroyden
from jaxwolfe.linalg import vectors
from jaxwolfe.loops import curvature
from jaxwolfe.loops.curvature import Curvature
from jaxwolfe.objective.objective import Objective
from jaxwolfe.tracing import cost

FEW_UNKNOWNS = 32
"""Up to here a dense matrix costs less than the two-loop recursion, and saves evaluations."""

LONG_MEMORY, WIDE_MODEL = 100, range(257, 100_000)
"""On a linear model of so many unknowns, `lbfgs` with this memory takes about the evaluations of a
dense solver, and reads far less. Beyond, its pairs would take over 80 MB."""

WORK_PER_ENTRY = 0.5
"""An evaluation pays for a larger matrix if it does this much work for each of its entries."""

SMALL_NETWORK = 4096
"""At this size `ssbroyden` and `kron_lbfgs` reach the same error in about ten seconds on a CPU.
Before then `kron_lbfgs` leads, and the time to catch up grows with the square of the size."""

WORK_PER_ROTATION = 1 / 3
"""With this share of their work, an evaluation and its gradient cost as much as the rotations of
`kron_lbfgs`."""

MAX_BYTES = 1 << 30
"""The most that the matrices of a whole batch may take."""

COPIES = 4
"""A curvature that is returned is also taken in, worked on, and kept safe from a restart."""


def maker_of(hint: Curvature) -> Solver:
    """The solver that returned `hint`, with its default search."""
    ((label, leaves),) = hint.items()
    name, suffix = curvature.solver_name(label), str(label).rpartition("_")[2]
    slots, *_ = getattr(leaves.get("0"), "shape", None) or (0,)
    if name == "LBFGS":
        return solvers.lbfgs(max(slots - 1, 1))
    if name == "KronLBFGS" and suffix.isdecimal():
        return solvers.kron_lbfgs(max(slots - 1, 1), max_axis=int(suffix))
    if name in solvers.FACTORIES.keys() - {"KronLBFGS", "FromOptax"}:
        return solvers.FACTORIES[name]()
    raise ValueError(
        f"curvature has the label {label!r}, which names no solver of this version of jaxwolfe. "
        "It must be the second result of minimize(..., return_curvature=True)."
    )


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
    work = cost.work(objective.jaxpr)

    def fits(entries: int) -> bool:
        copies = _copies(objective, inputs, keeps_memory, width)
        return copies * entries * vectors.scalar_dtype(params).itemsize <= MAX_BYTES

    def pays_for(entries: int) -> bool:
        return work >= WORK_PER_ENTRY * entries and fits(entries)

    def suits_a_matrix(most: int) -> bool:
        return size <= most and pays_for(size**2)

    if is_penalised:  # Along an L1 path, `bfgs` takes about half the evaluations of `ssbroyden`.
        return solvers.bfgs() if suits_a_matrix(bfgs.MAX_UNKNOWNS) else solvers.lbfgs()
    if size in WIDE_MODEL and cost.is_linear_model(objective.jaxpr, len(params)):
        return solvers.lbfgs(LONG_MEMORY) if pays_for(2 * LONG_MEMORY * size) else solvers.lbfgs()
    rotations, entries = kron_lbfgs.rotation_costs(params, kron_lbfgs.MAX_AXIS)
    is_network = sum(sum(n > 1 for n in leaf.shape) >= 2 for leaf in params) >= 2
    suits_rotations = is_network and work >= WORK_PER_ROTATION * rotations and fits(entries)
    if suits_a_matrix(SMALL_NETWORK if suits_rotations else ssbroyden.MAX_UNKNOWNS):
        return solvers.ssbroyden()
    return solvers.kron_lbfgs() if suits_rotations else solvers.lbfgs()


def _copies(objective: Objective, inputs: Any, keeps_memory: bool, width: int | None) -> int:
    """How many memories a whole batch holds at once."""
    batched = objective.data, inputs
    if keeps_memory:
        return COPIES * batch_size(batched)
    if objective.jaxpr.effects or mesh_axes.explicit_mesh(objective.data) is not None:
        return batch_size(batched)
    # Only the problems in the lanes have one, and an automatic width already goes by memory.
    return 1 if width is None else min(width, batch_size(batched))

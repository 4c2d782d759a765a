"""Runs the solve loop on the user's problem, and gives the result its derivatives."""

import dataclasses
from collections.abc import Callable

import jax

from jaxwolfe.backend import mesh_axes
from jaxwolfe.derivatives import implicit
from jaxwolfe.engine.run import run
from jaxwolfe.linalg import vectors
from jaxwolfe.loops import curvature
from jaxwolfe.loops.curvature import Curvature
from jaxwolfe.loops.solve import Solution, SolveProblem
from jaxwolfe.objective.objective import Point
from jaxwolfe.objective.packing import pack, packer
from jaxwolfe.tracing.reuse import compiled, differentiable


@differentiable(2)
def run_solve(problem: SolveProblem, hint: Curvature | None, width: int | None) -> Solution:
    """The solution of `problem`, differentiable by the implicit function theorem."""
    solution = _solution(*jax.lax.stop_gradient((problem, hint)), width)
    point = implicit.as_minimum(problem.objective, problem.box, solution.point)
    return solution._replace(point=point)


def packed_problem(problem: SolveProblem) -> tuple[SolveProblem, Callable[[Point], Point]]:
    (objective, unpack), flatten = pack(problem.objective, problem.params), packer(problem.params)
    if (box := problem.box) is not None:
        box = box._replace(lower=flatten(box.lower), upper=flatten(box.upper))
    params = flatten(problem.params)
    return dataclasses.replace(problem, objective=objective, params=params, box=box), unpack


@compiled(2)
def _solution(problem: SolveProblem, hint: Curvature | None, width: int | None) -> Solution:
    rule, label = problem.rule, problem.label
    packed, unpack = packed_problem(problem)
    if packed.box is not None:
        packed = dataclasses.replace(packed, params=packed.box.clip(packed.params))
    if hint is not None:
        memory = curvature.adopt(hint, label, rule, vectors.widen(packed.params))
        packed = dataclasses.replace(packed, memory=memory)
    # The host hears of one problem after another.
    with mesh_axes.on_mesh_of(packed.objective.data):
        solution = run(packed, width if problem.watcher is None else 1)
    learnt = curvature.export(solution.memory, label) if problem.keeps_memory else None
    return solution._replace(point=unpack(solution.point), memory=learnt)

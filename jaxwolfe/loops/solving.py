"""Runs the solve loop on the user's problem, and wraps the result in its derivative rule."""

import dataclasses

import jax

from jaxwolfe.derivatives import implicit
from jaxwolfe.engine.run import run
from jaxwolfe.linalg import vectors
from jaxwolfe.loops import curvature
from jaxwolfe.loops.curvature import Curvature
from jaxwolfe.loops.solve import Solution, SolveProblem
from jaxwolfe.objective.packing import pack, packer
from jaxwolfe.objective.reuse import compiled, differentiable


@differentiable(2)
def run_solve(problem: SolveProblem, hint: Curvature | None, width: int | None) -> Solution:
    """The solution of `problem`, differentiable by the implicit function theorem."""
    solution = _solution(*jax.lax.stop_gradient((problem, hint)), width)
    point = implicit.as_minimum(problem.objective, problem.box, solution.point)
    return solution._replace(point=point)


@compiled(2)
def _solution(problem: SolveProblem, hint: Curvature | None, width: int | None) -> Solution:
    rule, box, label = problem.rule, problem.box, curvature.label(problem.rule, problem.params)
    (objective, unpack), flatten = pack(problem.objective, problem.params), packer(problem.params)
    params = flatten(problem.params)
    if box is not None:
        box = box._replace(lower=flatten(box.lower), upper=flatten(box.upper))
        params = box.clip(params)
    memory = None if hint is None else curvature.adopt(hint, label, rule, vectors.widen(params))
    packed = dataclasses.replace(
        problem, objective=objective, params=params, box=box, memory=memory
    )
    # The host hears of one problem after another.
    solution = run(packed, width if problem.watcher is None else 1)
    learnt = curvature.export(solution.memory, label) if problem.keeps_memory else None
    return solution._replace(point=unpack(solution.point), memory=learnt)

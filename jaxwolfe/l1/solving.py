"""Runs the solve loop on the two halves of each parameter."""

import dataclasses

from jaxwolfe.common import Leaves
from jaxwolfe.l1 import penalty
from jaxwolfe.l1.orthant import Orthant
from jaxwolfe.loops.curvature import Curvature
from jaxwolfe.loops.solve import Solution, SolveProblem
from jaxwolfe.loops.solving import packed_problem, run_solve
from jaxwolfe.objective.packing import packer
from jaxwolfe.tracing.reuse import differentiable


@differentiable(3)
def run_penalised(
    problem: SolveProblem, weights: Leaves, hint: Curvature | None, width: int | None
) -> Solution:
    """`run_solve` with an L1 penalty."""
    packed, unpack = packed_problem(problem)
    weights = packer(problem.params)(weights)
    start, weights, box = penalty.split(packed.params, weights, packed.box)
    objective = penalty.Penalised.of(packed.objective, start, weights)
    rule = Orthant(inner=problem.rule)
    split = dataclasses.replace(packed, objective=objective, params=start, box=box, rule=rule)
    solution = run_solve(split, hint, width)
    return solution._replace(point=unpack(objective.as_given(solution.point)))

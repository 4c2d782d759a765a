"""The plain loop of one problem, in as few kernels as XLA can manage."""

import functools
from collections.abc import Callable
from typing import Any

from jaxwolfe.backend import cache, collectives, mesh_axes, platforms
from jaxwolfe.backend.cpu import kernel
from jaxwolfe.common import PyTree
from jaxwolfe.engine.problem import Problem
from jaxwolfe.objective.objective import Point


def is_small(problem: Problem, max_matrix: int = kernel.MAX_MATRIX) -> bool:
    """Whether the whole loop, objective and all, can be one kernel."""
    return kernel.fits(run_plainly, problem, None, max_matrix=max_matrix)


def run(problem: Problem, state: Any = None) -> PyTree:
    """The result of `problem`, from `state` or else from its start. It must not be vmapped."""
    if is_small(problem):
        return kernel.call(run_plainly, problem, state)
    # All but the evaluation may still fit.
    return _loop(problem, state, functools.partial(kernel.call_if_it_fits, _advance))


@cache.jit
def run_plainly(problem: Problem, state: Any = None) -> PyTree:
    """`run`, with the kernels left to XLA."""
    return _loop(problem, state, _advance)


@cache.jit
def _advance(problem: Problem, state: Any, point: Point) -> Any:
    # Devices that communicate are like lanes: one that is done goes on until all are.
    is_alone = not collectives.lockstep_axes(problem.objective.jaxpr)
    # At each branch an accelerator waits for the host, which costs more than the work it skips.
    return problem.advance(state, point, is_alone and (platforms.is_cpu() or problem.has_effects))


def _loop(problem: Problem, state: Any, advance: Callable[[Problem, Any, Point], Any]) -> PyTree:
    state = mesh_axes.while_loop(
        lambda state: problem.objective.on_any_device(~problem.done(state)),
        lambda state: advance(problem, state, problem.evaluate(state)),
        problem.start() if state is None else state,
        problem.objective.axes,
    )
    return problem.result(state)

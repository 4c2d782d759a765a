"""A loop with one evaluation in each iteration, described so that the pool can schedule it."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar

from jaxwolfe.backend import cache, collectives, mesh_axes, platforms
from jaxwolfe.backend.cpu import kernel
from jaxwolfe.backend.jaxprs import Jaxpr, equations
from jaxwolfe.common import Flag, Leaves, PyTree, pytree_class
from jaxwolfe.linalg.box import Box
from jaxwolfe.objective.objective import Objective, Point
from jaxwolfe.tracing import cost


@pytree_class
class Problem:
    """One search or one solve. Its leaves are all the arrays that the loop reads."""

    objective: Objective
    params: Leaves
    box: Box | None = None

    has_stragglers: ClassVar[bool] = False
    """Whether one problem can take hundreds of evaluations more than the others."""

    always_mapped: ClassVar[tuple[str, ...]] = ()
    """The fields that a `vmap` around the user's loop comes to map, whatever it maps at first."""

    @property
    def other_jaxprs(self) -> list[Jaxpr]:
        """The user's code in the loop, besides the objective."""
        return []

    @property
    def has_effects(self) -> bool:
        """Whether the user's code calls the host or a collective."""
        users = self.objective.jaxpr, *self.other_jaxprs
        return any(jaxpr.effects or collectives.named_axes(jaxpr) for jaxpr in users)

    @property
    def lockstep_axes(self) -> mesh_axes.Axes:
        return collectives.lockstep_axes(self.objective.jaxpr, self.other_jaxprs)

    def start(self) -> Any:
        """The state before the first iteration. It must not evaluate the objective."""
        raise NotImplementedError

    def evaluate(self, state: Any) -> Point:
        """The first half of an iteration: the objective at the next trial."""
        raise NotImplementedError

    def advance(self, state: Any, trial: Point, unbatched: bool) -> Any:
        """The second half. It must not change the result of a state that is done.

        `unbatched` is true outside a batch, where a `lax.cond` really skips work.
        """
        raise NotImplementedError

    def done(self, state: Any) -> Flag:
        raise NotImplementedError

    def result(self, state: Any) -> PyTree:
        raise NotImplementedError


@cache.jit
def started(problem: Problem) -> Any:
    """`problem.start()`, traced once for all the places in a batch that need it."""
    return problem.start()


def is_small(problem: Problem, max_matrix: int = kernel.MAX_MATRIX) -> bool:
    """Whether the whole loop, objective and all, can be one kernel."""
    is_short = len(list(equations(problem.objective.jaxpr))) <= kernel.MAX_EQUATIONS
    return is_short and kernel.fits(run_plainly, problem, None, max_matrix=max_matrix)


def run_alone(problem: Problem, state: Any = None) -> PyTree:
    """The result of `problem`, from `state` or else from its start. It must not be vmapped."""
    if is_small(problem):
        return kernel.call(run_plainly, problem, state)
    if cost.work(problem.objective.jaxpr) >= kernel.MAX_WORK:
        return run_plainly(problem, state)
    # All but the evaluation may still fit.
    return _loop(problem, state, functools.partial(kernel.call_if_it_fits, _advance))


@cache.jit
def run_plainly(problem: Problem, state: Any = None) -> PyTree:
    """`run_alone`, with the kernels left to XLA."""
    return _loop(problem, state, _advance)


@cache.jit
def _advance(problem: Problem, state: Any, point: Point) -> Any:
    # Devices that communicate are like lanes: one that is done goes on until all are.
    is_alone = not problem.lockstep_axes
    # At each branch an accelerator waits for the host, which costs more than the work it skips.
    return problem.advance(state, point, is_alone and (platforms.is_cpu() or problem.has_effects))


def _loop(problem: Problem, state: Any, advance: Callable[[Problem, Any, Point], Any]) -> PyTree:
    state = mesh_axes.while_loop(
        lambda state: collectives.on_any_device(~problem.done(state), problem.lockstep_axes),
        lambda state: advance(problem, state, problem.evaluate(state)),
        started(problem) if state is None else state,
        problem.objective.axes,
    )
    return problem.result(state)

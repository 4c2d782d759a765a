"""Between the user's arguments and the flat arrays that the loops work on."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxwolfe.api.results import MinimizeResult
from jaxwolfe.backend import collectives
from jaxwolfe.common import Leaves, Option, PyTree, Scalar
from jaxwolfe.directions.rule import Rule
from jaxwolfe.fitting.loop import FitProblem
from jaxwolfe.fitting.squares import Squares
from jaxwolfe.inputs import conversion, trees
from jaxwolfe.inputs.bounds import read_box
from jaxwolfe.inputs.trees import Skeleton
from jaxwolfe.linalg import vectors
from jaxwolfe.linalg.box import Box
from jaxwolfe.loops import curvature
from jaxwolfe.loops.search import SearchProblem
from jaxwolfe.loops.solve import Solution, SolveProblem
from jaxwolfe.objective.calls import Call, trace_objective
from jaxwolfe.objective.objective import Objective, Point
from jaxwolfe.searches import options
from jaxwolfe.searches.method import Method

Bounds = tuple[PyTree, PyTree]
"""`lower` and `upper`, as the user gave them."""


class Shapes(NamedTuple):
    """What it takes to give a `Point` back in the user's own structures."""

    params: Skeleton
    aux: Skeleton

    def restore(self, point: Point) -> tuple[PyTree, jax.Array, PyTree, PyTree]:
        """`params`, `value`, `grad` and `aux`."""
        grad = None if point.grad is None else self.params.fill_only(vectors.conj(point.grad))
        return self.params.fill(point.params), point.value, grad, self.aux.fill(point.aux)

    def result(self, solution: Solution) -> MinimizeResult:
        params, value, grad, aux = self.restore(solution.point)
        return MinimizeResult(
            params=params,
            value=value,
            grad=grad,
            aux=aux,
            status=solution.status,
            num_iters=solution.num_iters,
            num_evals=solution.num_evals,
        )


def positional_call(fun: Callable[..., Any], args: Any, has_aux: bool) -> Call:
    """`fun(params, *args)`."""
    if not isinstance(args, tuple | list):
        raise TypeError(
            f"args must be a tuple, got {type(args).__name__}. For one argument, write args=(x,)."
        )
    return Call(fun, tuple(args), {}, bool(has_aux))


class Request(NamedTuple):
    """The arrays of one search, or of one call of `update`."""

    objective: Objective
    method: Method
    params: Leaves
    direction: Leaves
    """For a solver, the gradient as earlier links of the chain have left it."""
    value: Scalar | None
    grad: Leaves | None
    box: Box | None


def trace_request(
    call: Call,
    params: Leaves,
    skeleton: Skeleton,
    direction: Leaves,
    method: Method,
    value: Any,
    grad: Leaves | None,
    bounds: Bounds,
) -> tuple[Request, Skeleton]:
    """Trace the objective of a search. Also returns the skeleton of its aux."""
    value, box = _start_value(value), read_box(*bounds, params, skeleton)
    if not (method.store_grad or grad is None or box is not None or call.order == 2):
        call = call._replace(order=0)
    others = direction, value, grad, method, box
    objective, params, aux = trace_objective(call, params, skeleton, others)
    known = collectives.mean((direction, value, grad), objective.data_parallel_axes(params))
    method = method.resolve(*objective.precision(params))
    return Request(objective, method, params, *known, box), aux


def _start_value(value: Any) -> jax.Array | None:
    """The `value=` argument as an array."""
    if value is None:
        return None
    if not isinstance(value, int | float) and not trees.is_array(value):
        raise TypeError(f"value must be the scalar loss at params, got {type(value).__name__}.")
    if np.ndim(value) != 0:
        raise ValueError(f"value must be the scalar loss at params, got shape {np.shape(value)}.")
    return conversion.as_inexact(value)


def search_problem(
    call: Call,
    params: PyTree,
    direction: PyTree,
    method: Method,
    value: Any = None,
    grad: PyTree = None,
    bounds: Bounds = (None, None),
) -> tuple[SearchProblem, Shapes]:
    """Check the arguments of one search, and trace its objective."""
    leaves, skeleton = trees.split_params(params, promote_integers=True)
    along = trees.align("direction", direction, leaves, skeleton)
    ascent = None if grad is None else vectors.conj(trees.align("grad", grad, leaves, skeleton))
    request, aux = trace_request(call, leaves, skeleton, along, method, value, ascent, bounds)
    problem = SearchProblem(
        **request._asdict(),
        history=method.blank_history(request.method.c1.dtype),
        doubts_grad=np.True_ if grad is not None and method.store_grad else None,
    )
    return problem, Shapes(skeleton, aux)


def solve_limits(gtol: Option, max_iters: Option, max_evals: Option) -> dict[str, Option]:
    """The three, checked and by name."""
    limits = {"gtol": gtol, "max_iters": max_iters, "max_evals": max_evals}
    for name in ("max_iters", "max_evals"):
        if limits[name] is None:
            raise TypeError(f"{name} must be a number, got None.")
    ranges = (
        options.at_least("gtol", 0),
        options.whole("max_iters", 0),
        options.whole("max_evals", 1),
    )
    options.check_concrete(ranges, limits)
    return limits


def default_gtol(eps: float) -> float:
    """1e-8 in float64 and 1e-6 in float32; 16-bit types mostly end at their attainable accuracy."""
    return 1e-8 if eps < 1e-10 else 1e-6 if eps < 1e-5 else 1e-4


def solve_problem(
    objective: Objective,
    params: Leaves,
    box: Box | None,
    rule: Rule,
    method: Method,
    limits: dict[str, Option],
    **extras: Any,
) -> SolveProblem:
    (dtype, eps), gtol_is_given = objective.precision(params), limits["gtol"] is not None
    if not gtol_is_given:
        limits = limits | {"gtol": default_gtol(vectors.epsilon([params, objective.value_type]))}
    kind: Any = FitProblem if isinstance(objective, Squares) else SolveProblem
    return kind(
        objective=objective,
        params=params,
        box=box,
        rule=rule,
        label=curvature.label(rule, params),
        method=method.resolve(dtype, eps),
        measures_noise=method.noise is None,
        gtol_is_given=gtol_is_given,
        **{name: options.as_scalar(name, limit, dtype) for name, limit in limits.items()},
        **extras,
    )

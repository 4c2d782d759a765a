"""A chain of solves, each of which starts where the last one ended."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxwolfe.api import arguments, default_solver, scipy_habits
from jaxwolfe.api.minimize import minimize
from jaxwolfe.api.solvers import Solver, check_has_curvature, parts_of
from jaxwolfe.backend import mesh_axes
from jaxwolfe.backend.products import at_full_precision
from jaxwolfe.common import Leaves, PyTree, select
from jaxwolfe.directions.rule import Rule
from jaxwolfe.inputs import conversion, narrowing, trees
from jaxwolfe.l1 import penalty
from jaxwolfe.loops import curvature as curvatures
from jaxwolfe.loops.curvature import Curvature
from jaxwolfe.loops.rounds import in_rounds
from jaxwolfe.objective.calls import trace_objective
from jaxwolfe.objective.objective import Objective
from jaxwolfe.searches.status import Status, code
from jaxwolfe.tracing.reuse import call_compiled


@scipy_habits.explained("gtol")
@at_full_precision
def path(
    fun: Callable[..., Any],
    params: PyTree,
    values: PyTree,
    *,
    args: tuple[Any, ...] = (),
    **options: Any,
) -> Any:
    """Minimise `fun(params, value, *args)` for each of `values` in order.

    Each solve starts from the last solution and its curvature, so a path of nearby problems takes a
    few evaluations for each. A solve that failed is passed over. It works under `jax.jit`,
    `jax.vmap` and `sweep`, and each solution has the derivatives of `minimize`.

    Args:
        fun: Returns a real scalar, or `(scalar, aux)` with `has_aux`.
        params: The start of the first solve.
        values: A pytree whose leaves share a leading axis. Put the easiest problem first: for a
            regularisation path, the strongest penalty.
        args: Further arguments of `fun`, the same for every solve.
        **options: Those of `minimize`. `curvature` is for the first solve, and `return_curvature`
            gives that of the last successful one. Budgets are for each solve. `l1` may be a
            function of the value.

    Returns:
        A `MinimizeResult` whose arrays have the leading axis of `values`.

    Examples:
        >>> ridge = lambda w, decay: (w - 1) ** 2 + decay * w**2
        >>> print(jaxwolfe.path(ridge, 0.0, jnp.array([3.0, 1.0, 0.0])).params.round(3))
        [0.25 0.5  1.  ]
    """
    args = arguments.positional_call(fun, args, has_aux=False).args
    return _solve_in_turn(fun, params, _with_one_length(values), args, **options)


def _solve_in_turn(
    fun: Callable[..., Any],
    params: PyTree,
    values: PyTree,
    args: tuple[Any, ...],
    *,
    solver: Solver | None = None,
    l1: PyTree = None,
    curvature: PyTree = None,
    return_curvature: bool = False,
    **options: Any,
) -> Any:
    first = curvatures.checked(curvature)
    leaves, skeleton = trees.split_params(params, promote_integers=True)

    def objective() -> Objective:
        value = jax.tree.map(lambda leaf: jnp.zeros_like(leaf, shape=leaf.shape[1:]), values)
        call = arguments.positional_call(fun, (value, *args), options.get("has_aux", False))
        return trace_objective(call, leaves, skeleton)[0]

    if solver is None and first is not None:
        solver = default_solver.maker_of(first)
    elif solver is None:
        inputs, is_penalised = (leaves, values, l1, options), l1 is not None
        solver = default_solver.by_cost(
            leaves, objective, inputs, keeps_memory=True, is_penalised=is_penalised
        )
    check_has_curvature(solver, "path needs")
    rule = parts_of(solver)[0].for_params(leaves, skeleton)

    def solve_all(given: tuple[Leaves, PyTree]) -> Any:
        (leaves, values), frames = given, []

        def solve(last: tuple[Leaves, Curvature], value: PyTree) -> tuple[Any, list[Any]]:
            fit, learnt = minimize(
                fun,
                skeleton.fill(last[0]),
                args=(value, *args),
                solver=solver,
                l1=l1(value) if penalty.is_function(l1) else l1,
                curvature=last[1],
                return_curvature=True,
                **options,
            )
            found = trees.split(fit.params, skeleton.taken)[0]
            arrays, frame = trees.split(fit, trees.is_array)
            frames.append(frame)
            is_wanted = fit.success | (fit.status == code(Status.STOPPED))
            return select(is_wanted, lax.stop_gradient((found, learnt)), last), arrays

        start = leaves, curvatures.to_carry(first, rule, leaves)
        start = mesh_axes.vary(start, mesh_axes.varying_axes((values, args)))
        (_, learnt), stacked = lax.scan(solve, start, values)
        fits = frames[-1].fill(stacked)
        return (fits, learnt) if return_curvature else fits

    return call_compiled(
        lambda given: in_rounds(solve_all, given, _bytes_kept(rule, leaves)), (leaves, values)
    )


def _bytes_kept(rule: Rule, params: Leaves) -> int:
    """The memory that one path holds on to between its solves."""
    blank = jax.tree.leaves(jax.eval_shape(curvatures.to_carry, None, rule, params))
    return default_solver.COPIES * sum(leaf.size * leaf.dtype.itemsize for leaf in blank)


def _with_one_length(values: PyTree) -> PyTree:
    def as_array(node: Any) -> Any:
        array = conversion.as_array("values", node)
        if isinstance(node, list | tuple) and array.ndim > 1:
            raise ValueError(
                "values is a sequence of sequences. For one value in each row pass an array, and "
                "for several series of values a tuple of arrays."
            )
        narrowing.check("values", array)
        return array

    values = jax.tree.map(as_array, values, is_leaf=conversion.is_sequence)
    shapes = [leaf.shape for leaf in jax.tree.leaves(values)]
    if len({shape[:1] for shape in shapes}) != 1 or not shapes[0]:
        raise ValueError(f"values must be arrays that share a leading axis, got shapes {shapes}.")
    return values

"""A chain of solves, each of which starts where the last one ended."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxwolfe.api import arguments, default_solver, scipy_habits
from jaxwolfe.api.minimize import minimize
from jaxwolfe.api.solvers import parts_of
from jaxwolfe.backend import mesh_axes
from jaxwolfe.common import PyTree, select
from jaxwolfe.loops import curvature
from jaxwolfe.objective import inputs, integers, penalty, trees
from jaxwolfe.objective.layout import Layout
from jaxwolfe.objective.objective import Objective
from jaxwolfe.objective.reuse import call_compiled
from jaxwolfe.objective.tracing import trace_objective
from jaxwolfe.searches.status import Status, code


@scipy_habits.explained("gtol")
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
    values = _with_one_length(values)
    leaves, skeleton = trees.split_params(params, promote_integers=True)
    returns_curvature = options.pop("return_curvature", False)
    first = curvature.checked(options.pop("curvature", None))
    l1 = options.pop("l1", None)
    weights_at = l1 if penalty.is_function(l1) else lambda value: l1
    if options.get("solver") is None and first is not None:
        options["solver"] = default_solver.maker_of(first)
    elif options.get("solver") is None:

        def objective() -> Objective:
            value = jax.tree.map(lambda leaf: jnp.zeros_like(leaf, shape=leaf.shape[1:]), values)
            call = arguments.positional_call(fun, (value, *args), options.get("has_aux", False))
            return trace_objective(call, leaves, skeleton)[0]

        given = leaves, values, l1, options
        options["solver"] = default_solver.by_cost(
            leaves, objective, given, keeps_memory=True, is_penalised=l1 is not None
        )

    def solve_all(given: Any, args: tuple[Any, ...]) -> tuple[list[Any], Any]:
        leaves, values = given
        frames = []

        def solve(last: Any, value: PyTree) -> tuple[Any, list[Any]]:
            start, hint = skeleton.fill(last[0]), last[1]
            own = {"l1": weights_at(value), "curvature": hint, "return_curvature": True}
            fit, learnt = minimize(fun, start, args=(value, *args), **own, **options)
            found = trees.split(fit.params, skeleton.taken)[0]
            arrays, frame = trees.split(fit, trees.is_array)
            frames.append(frame)
            is_wanted = fit.success | (fit.status == code(Status.STOPPED))
            return select(is_wanted, lax.stop_gradient((found, learnt)), last), arrays

        rule = parts_of(options["solver"])[0].with_layout(Layout.of(leaves, skeleton))
        blank = curvature.to_carry(first, rule, leaves)
        axes = mesh_axes.varying_axes(
            (values, [x for x in jax.tree.leaves(args) if isinstance(x, jax.Array)])
        )
        (_, learnt), stacked = lax.scan(solve, mesh_axes.vary((leaves, blank), axes), values)
        fits = frames[-1].fill(stacked)
        return trees.split((fits, learnt) if returns_curvature else fits, trees.is_array)

    return integers.without_wrapping(lambda v: call_compiled(solve_all, (leaves, v), args), values)


def _with_one_length(values: PyTree) -> PyTree:
    def as_array(node: Any) -> Any:
        array = inputs.as_array("values", node)
        if isinstance(node, list | tuple) and array.ndim > 1:
            raise ValueError(
                "values is a sequence of sequences. For one value in each row pass an array, and "
                "for several series of values a tuple of arrays."
            )
        return array

    values = jax.tree.map(as_array, values, is_leaf=inputs.is_sequence)
    shapes = [leaf.shape for leaf in jax.tree.leaves(values)]
    if len({shape[:1] for shape in shapes}) != 1 or not shapes[0]:
        raise ValueError(f"values must be arrays that share a leading axis, got shapes {shapes}.")
    return values

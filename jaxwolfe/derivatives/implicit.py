"""The derivatives of a minimum, by the implicit function theorem."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero

from jaxwolfe.backend import collectives
from jaxwolfe.common import Leaves
from jaxwolfe.derivatives import checked_solve
from jaxwolfe.derivatives.checked_solve import Product
from jaxwolfe.derivatives.tangents import tangent
from jaxwolfe.linalg import vectors
from jaxwolfe.linalg.box import Box, restricted, without
from jaxwolfe.objective.objective import NO_HESSIAN, Objective, Point


@jax.custom_jvp
def as_minimum(objective: Objective, box: Box | None, point: Point) -> Point:
    """`point`, differentiated as a zero of the gradient of `objective` inside `box`."""
    return point


def _as_minimum_jvp(primals: Any, tangents: Any) -> tuple[Point, Point]:
    (objective, box, _), point = primals, as_minimum(*primals)
    if all(isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(tangents[:2])):
        return point, jax.tree.map(_no_change, point)
    params, grad = point.params, point.grad
    assert grad is not None
    active = None if box is None else box.active(params, grad)

    def pinned(box: Box | None, params: Leaves) -> Leaves:
        """`params`, of which those at an active bound move with it."""
        if box is None or active is None:
            return params
        sides = [
            jnp.where(g.real >= 0, jnp.where(x.real == low, low, high), high)
            for x, g, low, high in zip(params, grad, *box[:2], strict=True)
        ]
        return [
            jnp.where(flags, side.astype(x.dtype), x)
            for flags, side, x in zip(active, sides, params, strict=True)
        ]

    def change(function: Callable[[Objective, Leaves], Any], moved: Leaves | None = None) -> Any:
        """The change of `function`, with the free parameters still, or once they have `moved`."""
        changes = *tangents[:2], moved or jax.tree.map(_no_change, params)
        return tangent(
            lambda f, box, x: function(f, pinned(box, x)), (objective, box, params), changes
        )

    push = functools.partial(change, lambda f, x: f.evaluate(x).grad)

    # The value does not feel a move of the free parameters, so it needs no Hessian.
    value, grad_change = change(lambda f, x: f(x)[0]), jax.tree.map(_no_change, grad)
    if objective.multiplier(params) is None:
        moved = change(_refuse)
        grad_change = grad_change if active is None else moved
    else:
        moved = _response(objective, params, push, active)
        if active is not None:
            grad_change = without([~flags for flags in active], push(moved))
            moved = list(map(jnp.add, moved, change(lambda _, x: x)))
    aux = []
    if objective.has_aux:
        aux = tangent(lambda f, x: f(x)[1], (objective, params), (tangents[0], moved))
    return point, Point(moved, value, grad_change, aux)


as_minimum.defjvp(_as_minimum_jvp, symbolic_zeros=True)


def _no_change(leaf: jax.Array) -> SymbolicZero:
    return SymbolicZero(jax.typeof(leaf).to_tangent_aval())


def _response(
    objective: Objective, params: Leaves, push: Callable[..., Leaves], active: Leaves | None
) -> Leaves:
    """The dx with H·dx = −`push()`, among the components that are not `active`.

    In reverse mode the solution can be so long that its rounding outweighs the derivative, which no
    check of the solve can see. A second solve, of the push that is left, cancels that rounding.
    """
    # The Hessian of complex parameters is linear only over the reals.
    restore = vectors.ravel_real(params)[1]

    def free(tree: Leaves) -> Leaves:
        return tree if active is None else without(active, tree)

    def real_product(objective: Objective, params: Leaves) -> Product:
        product = objective.hessian_product(params)
        product = product if active is None else restricted(active, product)
        return lambda vector: vectors.ravel_real(product(restore(vector)))[0]

    fixed = lax.stop_gradient((objective, params))
    eps = vectors.epsilon([params, objective.value_type])
    like = vectors.ravel_real(fixed[1])[0]
    checked, rough = checked_solve.prepare(real_product(*fixed), like, eps)
    product = real_product(objective, params)

    def answer(push: Leaves, forward: Product, reverse: Product) -> Leaves:
        target = -vectors.ravel_real(free(push))[0]
        solvers = (lambda _, b: forward(b)), (lambda _, b: reverse(b))
        change = lax.custom_linear_solve(product, target, *solvers, symmetric=True)
        # In reverse mode this comes first, and gives all devices the same system to solve.
        change = collectives.mean(change, objective.data_parallel_axes(params))
        return free(vectors.cast_like(restore(change), params))

    if rough is None:
        return answer(push(), checked, checked)
    # Reverse mode runs the two backwards, and the checked one must still come first.
    moved = answer(push(), checked, rough)
    return list(map(jnp.add, moved, answer(push(moved), rough, checked)))


@jax.custom_vjp
def _refuse(objective: Objective, params: Leaves) -> Leaves:
    """`params`, with an error for whoever asks for their derivative, and only for them."""
    return params


def _refuse_backward(_: None, changes: Leaves) -> tuple[None, None]:
    if not all(isinstance(change, SymbolicZero) for change in changes):
        raise ValueError(f"The solution of minimize has no derivative. {NO_HESSIAN}")
    return None, None


_refuse.defvjp(
    lambda _, params: ([leaf.value for leaf in params], None), _refuse_backward, symbolic_zeros=True
)

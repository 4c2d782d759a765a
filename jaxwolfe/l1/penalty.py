"""An L1 penalty as a smooth problem with bounds.

With x = u − v and u, v ≥ 0, the penalty l1·|x| becomes l1·(u + v), which is linear. At a minimum u
or v is on its bound, and both are for a parameter that the penalty removes, which is thus exactly
0.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxwolfe.backend.jaxprs import opened
from jaxwolfe.common import Leaves, PyTree, Scalar, is_traced, pytree_class, static
from jaxwolfe.inputs import bounds, trees
from jaxwolfe.inputs.trees import Skeleton
from jaxwolfe.l1 import halves
from jaxwolfe.l1.orthant import Orthant
from jaxwolfe.linalg import vectors
from jaxwolfe.linalg.box import Box
from jaxwolfe.loops.curvature import Curvature
from jaxwolfe.loops.solve import Solution, SolveProblem
from jaxwolfe.loops.solving import packed_problem, run_solve
from jaxwolfe.objective.objective import Objective, Point
from jaxwolfe.objective.packing import packer
from jaxwolfe.tracing.program import Program
from jaxwolfe.tracing.reuse import differentiable


def is_function(l1: PyTree) -> bool:
    """A model that holds the weights can be called too, but it is a pytree."""
    return callable(l1) and jax.tree_util.all_leaves([l1])


def read_weights(l1: PyTree, params: Leaves, skeleton: Skeleton) -> Leaves | None:
    """The `l1=` argument as an array like each leaf of `params`."""
    if l1 is None:
        return None
    if is_function(l1):
        raise TypeError("l1 must be numbers, got a function. Only path takes one, of its value.")

    def read(part: Any, leaf: jax.Array, name: str) -> Any:
        weight = bounds.like_leaf("l1", 0.0, part, leaf, name)
        if not is_traced(weight) and not np.all(weight >= 0):
            raise ValueError(f"l1 for {name} must be at least 0, got {np.min(weight)}.")
        if jnp.iscomplexobj(leaf) and not is_traced(weight) and np.any(weight != 0):
            raise ValueError(f"{name} is complex, so it cannot have an l1 weight. Give it 0.")
        return weight

    names = trees.leaf_names("params", params, skeleton)
    return list(map(read, bounds.spread("l1", l1, params, skeleton), params, names))


def split(params: Leaves, weights: Leaves, box: Box | None) -> tuple[Leaves, Leaves, Box]:
    """The start, the finite weights and the bounds of the problem in u and v.

    A parameter with no weight is left to u alone, and one with an infinite weight is held at 0.
    """

    def of_leaf(x: jax.Array, weight: jax.Array, low: Any, high: Any) -> tuple[Any, ...]:
        low, high = (jnp.zeros_like(x.real) + side for side in (low, high))
        if jnp.iscomplexobj(x):
            return x, jnp.zeros_like(weight), low, high, jnp.all(weight == 0)
        is_free, is_removed = weight == 0, weight == jnp.inf
        valid = jnp.all((weight >= 0) & ~(is_removed & ((low > 0) | (high < 0))))
        low, high = (jnp.where(is_removed & valid, 0, side) for side in (low, high))

        def u(x: jax.Array) -> jax.Array:
            return jnp.where(is_free | ~(x < 0), x, 0)

        def v(x: jax.Array) -> jax.Array:
            return jnp.where(~is_free & (x < 0), -x, 0)

        finite = jnp.where(is_removed | ~valid, 0, weight)
        sides = jnp.stack([u(low), v(high)]), jnp.stack([u(high), v(low)])
        return jnp.stack([u(x), v(x)]), finite, *sides, valid

    everywhere = [-np.inf] * len(params), [np.inf] * len(params)
    parts = map(of_leaf, params, weights, *(everywhere if box is None else box[:2]))
    start, finite, lower, upper, flags = map(list, zip(*parts, strict=True))
    valid = functools.reduce(jnp.logical_and, flags if box is None else [*flags, box.valid])
    return start, finite, Box(lower, upper, valid)


@pytree_class
class Penalised(Objective):
    """The objective of u and v. Its data end with the weights.

    Its aux ends with the gradient of the user's function, which a large weight would round away.
    """

    smooth: Program = static()

    @classmethod
    def of(cls, objective: Objective, unknowns: Leaves, weights: Leaves) -> "Penalised":
        def flat(unknowns: Leaves, data: Leaves, weights: Leaves) -> Leaves:
            params = halves.joined(unknowns)
            value, *aux = objective.program(*params, *data)
            return [_plus(value, weights, unknowns), *aux, *vectors.zeros_like(params)]

        traced = jax.make_jaxpr(flat)(unknowns, objective.data, weights)
        program = objective.program.with_jaxpr(opened(traced))
        return cls(data=[*objective.data, *weights], program=program, smooth=objective.program)

    def trial(self, params: Leaves, scale: Scalar | None = None) -> Point:
        data, weights = self.data[: -len(params)], self.data[-len(params) :]
        point = Objective(data=data, program=self.smooth).trial(halves.joined(params), scale)
        assert point.grad is not None
        grad = [
            g if jnp.iscomplexobj(g) else jnp.stack([weight + g, weight - g])
            for g, weight in zip(point.grad, weights, strict=True)
        ]
        return Point(params, _plus(point.value, weights, params), grad, [*point.aux, *point.grad])

    def as_given(self, point: Point) -> Point:
        count = len(point.params)
        assert point.grad is not None

        def grad(exact: jax.Array, twice: jax.Array) -> jax.Array:
            rounded = jnp.where(jnp.isfinite(twice), twice, 0) / (
                1 if jnp.iscomplexobj(twice) else 2
            )
            return exact + (rounded - jax.lax.stop_gradient(rounded))  # It has the derivative.

        refunds = vectors.negate(self.data[-count:])
        value = _plus(point.value, refunds, halves.overlap(point.params))
        grads = list(map(grad, point.aux[-count:], halves.joined(point.grad)))
        return Point(halves.joined(point.params), value, grads, point.aux[:-count])


def _plus(value: Scalar, weights: Leaves, unknowns: Leaves) -> Scalar:
    """`value` with the penalty. Only a u with no weight can be negative."""
    terms = [
        vectors.total(vectors.widen(weight[None]) * vectors.widen(jnp.where(x < 0, -x, x)))
        for weight, x in zip(weights, unknowns, strict=True)
        if not jnp.iscomplexobj(x)
    ]
    return sum((term.astype(value.dtype) for term in terms), value)


@differentiable(3)
def run_penalised(
    problem: SolveProblem, weights: Leaves, hint: Curvature | None, width: int | None
) -> Solution:
    """`run_solve` with an L1 penalty."""
    packed, unpack = packed_problem(problem)
    weights = packer(problem.params)(weights)
    start, weights, box = split(packed.params, weights, packed.box)
    objective = Penalised.of(packed.objective, start, weights)
    rule = Orthant(inner=problem.rule)
    halved = dataclasses.replace(packed, objective=objective, params=start, box=box, rule=rule)
    solution = run_solve(halved, hint, width)
    return solution._replace(point=unpack(objective.as_given(solution.point)))

"""A rule for the parameters x, inside a solve that works on their halves: x = u − v.

Each step moves only one half of a parameter, so it stays in one orthant, as in the method of Andrew
and Gao. The rule then models the smooth loss alone. Its matrix has a quarter of the entries, and
what it has learnt outlasts a change of sign.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxwolfe.common import Flag, Leaves, PyTree, pytree_class
from jaxwolfe.directions.rule import Context, Rule, Step
from jaxwolfe.l1 import halves
from jaxwolfe.linalg import vectors
from jaxwolfe.linalg.box import kept_waiting, restricted, without
from jaxwolfe.linalg.secant import SecantPair
from jaxwolfe.objective.objective import Point


@pytree_class
class Orthant(Rule):
    inner: Rule

    def blank(self, params: Leaves) -> Any:
        return self.inner.blank(halves.joined(params))

    def stored(self, memory: Any) -> Any:
        return self.inner.stored(memory)

    def restored(self, stored: Any) -> Any:
        return self.inner.restored(stored)

    def notes(self, params: Leaves, given: Any) -> Any:
        return self.inner.notes(halves.joined(params), given)

    def notes_after(self, notes: Any, pair: SecantPair, forget: Flag) -> Any:
        return self.inner.notes_after(notes, _joined(pair), forget)

    def learn(self, memory: Any, pair: SecantPair, forget: Flag, step: Step | None) -> Any:
        assert step is not None

        def joined(point: Point) -> Point:
            grad = _of_one_half(_moves_v(point.params, point.grad), point.grad)
            return point._replace(params=halves.joined(point.params), grad=grad)

        step = step._replace(start=joined(step.start), end=joined(step.end))
        return self.inner.learn(memory, _joined(pair), forget, step)

    def turn(self, memory: Any, context: Context) -> tuple[Any, PyTree]:
        moves_v = _moves_v(context.params, context.grad)

        def hessian() -> Callable[[Leaves], Leaves]:
            product = context.hessian()
            return lambda x: _of_one_half(moves_v, product(_on_one_half(moves_v, x)))

        params, grad = halves.joined(context.params), _of_one_half(moves_v, context.grad)
        held = kept_waiting([x == 0 for x in params], grad)
        inner = context._replace(
            params=params,
            grad=without(held, grad),
            pair=_joined(context.pair),
            hessian=lambda: restricted(held, hessian()),
            active=[
                is_held | (flags if v is None else jnp.where(v, flags[1], flags[0]))
                for is_held, v, flags in zip(held, moves_v, context.active, strict=True)
            ],
        )
        memory, direction = self.inner.turn(memory, inner)
        direction = without(held, direction)
        # A step along the gradient, after a restart, can leave both halves above 0.
        excess = halves.overlap(context.params)
        return memory, vectors.subtract(_on_one_half(moves_v, direction), excess)


def _moves_v(params: Leaves, projected_grad: Any) -> list[jax.Array | None]:
    """Which parameters are negative, or at 0 and pulled that way. `None` for a complex leaf."""
    return [
        None if jnp.iscomplexobj(x) else (x[0] == 0) & ((x[1] != 0) | (g[1] != 0))
        for x, g in zip(params, projected_grad, strict=True)
    ]


def _of_one_half(moves_v: list[jax.Array | None], grad: Any) -> Leaves:
    return [
        g if v is None else jnp.where(v, -g[1], g[0]) for v, g in zip(moves_v, grad, strict=True)
    ]


def _on_one_half(moves_v: list[jax.Array | None], change: Leaves) -> Leaves:
    return [
        p if v is None else jnp.stack([jnp.where(v, 0, p), jnp.where(v, -p, 0)])
        for v, p in zip(moves_v, change, strict=True)
    ]


def _joined(pair: SecantPair) -> SecantPair:
    """The y of a half that stayed on its bound is 0. The other's is that of the smooth loss."""
    is_v = [None if jnp.iscomplexobj(y) else y[0] == 0 for y in pair.y]
    return pair._replace(s=halves.joined(pair.s), y=_of_one_half(is_v, pair.y))

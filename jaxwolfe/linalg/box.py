"""Bounds on the parameters, and the path x + α·p projected onto them."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxwolfe.common import Flag, Leaves, Scalar
from jaxwolfe.linalg import vectors

Product = Callable[[Leaves], Leaves]

OVERSHOOT = 4.0
"""A step to a bound goes this many epsilons further, so that rounding cannot leave it short."""


class Box(NamedTuple):
    """Real arrays shaped like the leaves of params. Those of a complex leaf are infinite."""

    lower: Leaves
    upper: Leaves
    valid: Flag
    """False if traced bounds were crossed or NaN. They are then replaced by infinite ones."""

    def clip(self, params: Leaves) -> Leaves:
        """Unlike `jnp.clip`, it gives a bound the whole derivative of a parameter on it."""

        def clip(x: jax.Array, low: jax.Array, high: jax.Array) -> jax.Array:
            if jnp.iscomplexobj(x):
                return x
            return jnp.where(x < low, low, jnp.where(x > high, high, x))

        return list(map(clip, params, self.lower, self.upper))

    def move(self, params: Leaves, step: Scalar, direction: Leaves) -> Leaves:
        """The point of the projected path. It is inside the box even if `direction` is NaN."""
        moved = zip(params, vectors.move(params, step, direction), strict=True)
        return self.clip([jnp.where(jnp.isnan(new), old, new) for old, new in moved])

    def update_to(self, params: Leaves, target: Leaves) -> Leaves:
        """`target` − `params`, such that adding it to `params` does not round out of the box.

        Nor does it round onto a bound that `target` is short of: the loss may be NaN there.
        """

        def update(x: jax.Array, goal: jax.Array, low: jax.Array, high: jax.Array) -> jax.Array:
            exact = jnp.where(jnp.isfinite(x), goal - x, 0)
            if jnp.iscomplexobj(x):
                return exact
            x, change = jax.lax.stop_gradient((x, exact))
            end = x + change
            below, above = (end <= low) & (end < goal), (end >= high) & (end > goal)
            inward = jnp.where(below, jnp.inf, -jnp.inf).astype(x.dtype)
            return exact + jnp.where(below | above, jnp.nextafter(change, inward) - change, 0)

        return list(map(update, params, target, self.lower, self.upper))

    def blocked(self, params: Leaves, direction: Leaves) -> Leaves:
        """Which components sit on a bound that `direction` does not lead away from."""

        def blocked(x: jax.Array, p: jax.Array, low: jax.Array, high: jax.Array) -> jax.Array:
            return ((x.real == low) & (p.real <= 0)) | ((x.real == high) & (p.real >= 0))

        return list(map(blocked, params, direction, self.lower, self.upper))

    def touched(self, params: Leaves) -> Leaves:
        """Which components sit on a bound."""
        return self.blocked(params, vectors.zeros_like(params))

    def active(self, params: Leaves, grad: Leaves) -> Leaves:
        """Which components are fixed, or on a bound that the gradient does not pull them from."""
        pressed = self.blocked(params, [-leaf for leaf in grad])
        return [flags | (low == high) for flags, low, high in zip(pressed, *self[:2], strict=True)]

    def projected(self, params: Leaves, grad: Leaves) -> Leaves:
        """`grad` without the active components."""
        return without(self.active(params, grad), grad)

    def saturated(self, params: Leaves, grad: Leaves) -> Leaves:
        """`grad` with finite active components, so that one adds 0 to a slope if it stays put.

        The slope of √x at the bound 0 is infinite.
        """
        return list(map(jnp.where, self.active(params, grad), map(jnp.nan_to_num, grad), grad))

    def open_part(self, params: Leaves, direction: Leaves) -> Leaves:
        """`direction` without the components that are blocked."""
        return without(self.blocked(params, direction), direction)

    def slope(
        self, start: Leaves, step: Scalar, direction: Leaves, params: Leaves, grad: Leaves
    ) -> Scalar:
        """φ' of the projected path just after `step`, where it has reached `params`.

        It is 0 at a corner that is a minimum, as in the quasi-Wolfe conditions of Ferry, Gill,
        Wong and Zhang.
        """
        blocked, grad = self.blocked(params, direction), self.saturated(params, grad)
        after = vectors.dot(grad, without(blocked, direction))

        def passed(stopped: jax.Array, old: jax.Array, new: jax.Array, way: jax.Array) -> jax.Array:
            excess = jnp.abs(way) - jnp.abs(new - old)
            return stopped & (excess > 4 * OVERSHOOT * vectors.epsilon(way) * jnp.abs(way))

        way = vectors.scale(step, direction)
        long_past = list(map(passed, blocked, vectors.widen(start), vectors.widen(params), way))
        before = vectors.dot(grad, without(long_past, direction))
        return jnp.where((before <= 0) & (after >= 0), 0, after)

    def corner(self, start: Leaves, direction: Leaves, last: Scalar, step: Scalar) -> Scalar:
        """The corner of the path between `last` and `step` that is nearest `step`, else `step`."""

        def nearest(x: jax.Array, p: jax.Array, low: jax.Array, high: jax.Array) -> Scalar:
            gap = jnp.where(p.real > 0, high, low) - x.real
            corners = (gap / p.real).astype(step.dtype) * (1 + OVERSHOOT * vectors.epsilon(gap))
            between = (corners > jnp.minimum(last, step)) & (corners < jnp.maximum(last, step))
            return jnp.max(jnp.where(between, onward * corners, -jnp.inf), initial=-jnp.inf)

        onward = jnp.sign(step - last)
        wide = vectors.widen((start, direction, self.lower, self.upper))
        furthest = functools.reduce(jnp.maximum, map(nearest, *wide))
        return jnp.where(jnp.isfinite(furthest), onward * furthest, step)


def without(mask: Leaves, tree: Leaves) -> Leaves:
    """`tree` with 0 wherever `mask` holds."""
    return [jnp.where(flags, 0, leaf) for flags, leaf in zip(mask, tree, strict=True)]


def kept_waiting(on_bound: Leaves, projected_grad: Leaves) -> Leaves:
    """The components `on_bound`, for as long as most of the gradient belongs to the others.

    This is Dostál's proportioning. On a stiff loss each step's overshoot would otherwise pull
    dozens off their bounds, and the next steps would only put them back.
    """
    of_others = without(on_bound, projected_grad)
    own = vectors.subtract(projected_grad, of_others)
    waits = vectors.dot(own, own) < vectors.dot(of_others, of_others)
    return [flags & waits for flags in on_bound]


def restricted(mask: Leaves, product: Product) -> Product:
    """A symmetric `product` among the components outside `mask`, and the identity on the rest."""

    def times(vector: Leaves) -> Leaves:
        return list(map(jnp.where, mask, vector, product(without(mask, vector))))

    return times


def closed_around(box: Box | None, params: Leaves, fixed: Leaves) -> Box:
    """`box`, with both bounds at those of the real `params` that are `fixed`."""
    far = [jnp.full_like(x.real, jnp.inf) for x in params]
    box = box or Box([-side for side in far], far, jnp.ones((), bool))

    def side(given: jax.Array, x: jax.Array, flags: jax.Array) -> jax.Array:
        return given if jnp.iscomplexobj(x) else jnp.where(flags, x, given)

    lower, upper = (list(map(side, bounds, params, fixed)) for bounds in box[:2])
    return Box(lower, upper, box.valid)

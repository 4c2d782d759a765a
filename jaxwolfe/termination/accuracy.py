"""The attainable accuracy: what rounding hides at a point, in units of the objective's value.

Minuit likewise stops once its estimated distance to the minimum is below eps·|value|. Here the last
places of the parameters and any measured noise count too.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxwolfe.common import Leaves, Scalar
from jaxwolfe.linalg import vectors
from jaxwolfe.objective.objective import Point

GRADIENT_ROUNDING = 100.0
"""A gradient that is all rounding predicts up to this many times eps² of what varies. Without it, a
fifth more kinks pass in float32."""

LAST_PLACES = 2.0
"""A gradient that is all rounding also predicts the gain of moving each parameter by this many last
places. Without it, 49 zeros fail in float32, not 2, and twice as many fits."""

NEGLIGIBLE = 1e-3
"""The share of the noise that is not worth another evaluation once a solve is stuck. With 1, twice
as many fits fail."""

SLIGHT = 1e-4
"""A gradient that is right to 1% forgoes this share of the values in play. Without it, 16 of 144
fits through an adaptive integrator stall, not 4."""

MAX_SCALE = 10.0
"""What a value has beyond this many times its `variation` is taken for a constant."""


class Accuracy(NamedTuple):
    value: Scalar
    scale: Scalar
    """The size of the value, without a constant that dwarfs all that varies."""
    error: Scalar
    """The least change of value that means anything."""
    resolution: Scalar
    """What `error` would be without a constant. The slopes can show a change of this size."""
    reduction: Scalar
    """The actual reduction since the restart point."""
    assumed: Scalar
    measured: Scalar
    """The noise in a value, as assumed from its size and as the trials have shown it."""
    last_place: Scalar
    """The change of value from the last places of the parameters and of the value itself."""
    arithmetic: Scalar
    """The reduction that the rounding in computing the gradient would predict."""
    gradient: Scalar
    """The predicted reduction that rounding of the gradient and the parameters accounts for."""
    negligible: Scalar
    """A gain that is not worth another evaluation once a solve is stuck."""

    @property
    def noise(self) -> Scalar:
        return jnp.maximum(self.assumed, self.measured)

    @property
    def size(self) -> Scalar:
        """The size of the values in play: their scale, or the reduction so far if that is more."""
        return jnp.maximum(self.scale, self.reduction)

    @property
    def slight(self) -> Scalar:
        """What any gradient may forgo. An integrator's ignores how its steps were chosen."""
        return SLIGHT * jnp.minimum(self.scale, self.reduction)

    @property
    def slight_if_rough(self) -> Scalar:
        """The reduction that a gradient may forgo where the values are rough too."""
        return SLIGHT * self.size

    @property
    def local_error(self) -> Scalar:
        """`resolution`, unless a rise by that much would leave the neighbourhood."""
        return jnp.minimum(self.resolution, SLIGHT * self.size + self.last_place)

    @property
    def unattainable(self) -> Scalar:
        """`gradient`, if it is negligible. Coarse last places can hide a whole valley."""
        return jnp.minimum(self.gradient, self.negligible)


def last_places(point: Point, diagonal: Leaves) -> Leaves:
    """The change of value from one unit in the last place of each parameter."""

    def change(x: jax.Array, g: jax.Array, h: jax.Array) -> jax.Array:
        unit = vectors.epsilon(x) * jnp.abs(vectors.widen(x))
        return jnp.where(jnp.isfinite(unit), jnp.abs(g) * unit + jnp.square(h * unit), 0)

    return list(map(change, point.params, vectors.widen(point.grad), diagonal))


def variation(point: Point, initial: Leaves, diagonal: Leaves) -> Scalar:
    """How much the value would change if each parameter moved by its own size, or its start's."""

    def change(x: jax.Array, start: jax.Array, g: jax.Array, h: jax.Array) -> jax.Array:
        size = jnp.maximum(jnp.abs(x), jnp.abs(start))
        return jnp.where(jnp.isfinite(size), jnp.abs(g) * size + jnp.square(h * size), 0)

    params, starts, grad = vectors.widen((point.params, initial, point.grad))
    return vectors.total(list(map(change, params, starts, grad, diagonal)))


@functools.partial(jax.jit, static_argnames="eps")
def accuracy_at(
    value: Scalar,
    first: Scalar,
    last_place: Scalar,
    assumed: Scalar,
    measured: Scalar,
    eps: float,
    varies: Scalar | float = jnp.inf,
) -> Accuracy:
    """The accuracy at `value`, given the relative noise `assumed` and the absolute one `measured`.

    `varies` is the `variation` there.
    """
    reduction, limits = jnp.maximum(first - value, 0), jnp.finfo(value.dtype)
    # Parameters at 0 have no variation, and yet their gradient is rounded.
    scale = jnp.fmin(jnp.abs(value), MAX_SCALE * (varies + eps * jnp.abs(value)))
    share = jnp.maximum(assumed, limits.eps)
    # A constant in the value does not round the gradient, and no part of the reduction is constant.
    arithmetic = GRADIENT_ROUNDING * eps**2 * jnp.minimum(scale, reduction) + limits.tiny

    def error(size: Scalar) -> Scalar:
        return jnp.maximum(share * size, measured) + (last_place + eps * size + limits.tiny)

    return Accuracy(
        value=value,
        scale=scale,
        error=error(jnp.abs(value)),
        resolution=error(scale),
        reduction=reduction,
        assumed=share * jnp.abs(value),
        measured=measured,
        last_place=last_place + eps * jnp.abs(value) + limits.tiny,
        arithmetic=arithmetic,
        gradient=arithmetic + LAST_PLACES * last_place,
        negligible=NEGLIGIBLE * jnp.maximum(share * scale, measured) + arithmetic,
    )

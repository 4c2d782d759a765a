"""What a Gauss–Newton step needs where the damping or the last places get in its way."""

import jax
import jax.numpy as jnp
from jax import lax

from jaxwolfe.backend import mesh_axes
from jaxwolfe.common import Flag, Scalar
from jaxwolfe.fitting import qr
from jaxwolfe.linalg import dense
from jaxwolfe.linalg.vectors import reciprocal

EASING = 0.01
"""What each try leaves of a ridge that hides the gain."""


def hides(ridge: jax.Array, variances: jax.Array, predicted: Scalar, visible: Scalar) -> Flag:
    """Whether a step gains nothing `visible`, and one without the `ridge` might gain twice as much.

    Along a narrow valley, a damped step predicts nothing however much is left.
    """
    return (predicted <= visible) & (jnp.sum(ridge * variances) > 0.5)


def less_damped(
    columns: jax.Array, ridge: jax.Array, target: jax.Array, visible: Scalar
) -> jax.Array:
    """B with BᵀB = (JᵀJ + ridge)⁻¹, by QR, with less of a ridge for as long as it `hides`."""

    def factor(carry: tuple[jax.Array, jax.Array, Flag]) -> tuple[jax.Array, jax.Array, Flag]:
        ridge = carry[0]
        root = qr.by_gram_schmidt(columns, ridge).inverse
        predicted = jnp.sum(jnp.square(dense.times(root, target))) / 2
        variances = jnp.sum(jnp.square(root), axis=0)
        return EASING * ridge, root, hides(ridge, variances, predicted, visible)

    start = ridge, dense.identity_like(ridge), jnp.ones((), bool)
    axes = mesh_axes.varying_axes((columns, ridge, target, visible))
    return mesh_axes.while_loop(lambda carry: carry[2], factor, start, axes)[1]


def rounded(
    x: jax.Array, step: jax.Array, inverse: jax.Array, lengths: jax.Array
) -> tuple[jax.Array, Scalar]:
    """A step near `step` that the dtype can take, and what that costs of the predicted gain.

    The coarsest parameter is rounded first, and the others make up for it, as in Babai's nearest
    plane. Otherwise they would aim for a point that it can never reach.
    """

    def round_one(carry: tuple, _: None) -> tuple[tuple, Scalar]:
        step, inverse, coarseness = carry
        is_next = jnp.arange(x.size) == jnp.argmax(coarseness)
        error = jnp.sum(jnp.where(is_next, ((x + step) - x - step) * lengths, 0))
        column = jnp.sum(jnp.where(is_next[None], inverse, 0), axis=1)
        stiffness = reciprocal(jnp.sum(jnp.square(column)))
        response = stiffness * dense.times(column, inverse)
        step += error * response * reciprocal(lengths)
        inverse -= column[:, None] * response[None]
        return (step, inverse, jnp.where(is_next, -1, coarseness)), stiffness * error**2 / 2

    start = step, inverse, jnp.abs(x) * lengths
    start = mesh_axes.vary(start, mesh_axes.varying_axes(start))
    (step, _, _), costs = lax.scan(round_one, start, length=x.size)
    return step, jnp.sum(costs)

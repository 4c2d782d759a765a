"""What one step of a solve shows of the error in a value, and of each parameter's scale."""

import jax
import jax.numpy as jnp

from jaxwolfe.common import PyTree, Scalar
from jaxwolfe.directions.rule import Step
from jaxwolfe.linalg import secant, vectors
from jaxwolfe.linalg.secant import SecantPair


def value_error(step: Step) -> Scalar:
    """The noise at the start of `step`, and what the parameters' last places add to it."""

    def change(x: jax.Array, g: jax.Array) -> jax.Array:
        return jnp.where(g == 0, 0, vectors.epsilon(x) * jnp.abs(vectors.widen(x)) * jnp.abs(g))

    changes = jax.tree.map(change, step.start.params, vectors.widen(step.start.grad))
    return step.noise + vectors.total(changes).astype(step.noise.dtype)


def of_parameters(pair: SecantPair, step: Step) -> tuple[PyTree, Scalar]:
    """A rough 1/√Hᵢᵢ for each parameter, from the bound Hᵢᵢ ≥ yᵢ²/s·y; and the least of them."""
    start, end = (point.value.astype(step.noise.dtype) for point in (step.start, step.end))
    roots = vectors.scale(jax.lax.rsqrt(pair.sy), jax.tree.map(jnp.abs, pair.y))
    most = jnp.maximum(jnp.maximum(jnp.abs(end), start - end), pair.sy.astype(end.dtype) / 2)
    # An infinite slope on a bound, as that of √x at 0, tells of no scale.
    grad = jax.tree.map(lambda g: jnp.where(jnp.isfinite(g), g, 0), step.end.grad)
    return secant.scaling(roots, grad, most)

"""What a fit makes of its model's outputs: squares, a robust loss of SciPy's, or a deviance."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxwolfe.common import Scalar, pytree_class, static

MIN_WEIGHT = 0.3
"""A step weights a residual by at least this share of ρ'. An outlier has no curvature, and from a
poor start all are outliers."""

MIN_RATE = 1e-3
"""A step weights an empty bin as if its rate were at least this share of the mean count. With its
own, a rate that is on its way to 0 would never arrive."""

Terms = tuple[jax.Array, jax.Array, jax.Array]
"""ρ/z, ρ', and the curvature ρ' + 2zρ'', at z = t²."""


def _huber(t: jax.Array) -> Terms:
    inside = jnp.abs(t) <= 1
    slope = 1 / jnp.where(inside, 1, jnp.abs(t))
    return (2 - slope) * slope, slope, inside.astype(t.dtype)


def _soft_l1(t: jax.Array) -> Terms:
    root = jnp.hypot(jnp.ones_like(t), t)
    return 2 / (root + 1), 1 / root, root**-3


def _cauchy(t: jax.Array) -> Terms:
    z = t**2
    is_tiny = z < jnp.finfo(z.dtype).eps
    share = jnp.where(is_tiny, 1, jnp.log1p(z) / jnp.where(is_tiny, 1, z))
    return share, 1 / (1 + z), jnp.maximum(1 - z, 0) / (1 + z) ** 2


LOSSES: dict[str, Callable[[jax.Array], Terms]] = {
    "huber": _huber,
    "soft_l1": _soft_l1,
    "cauchy": _cauchy,
}


def check(loss: str | None) -> None:
    if loss is not None and not (isinstance(loss, str) and loss in LOSSES):
        raise ValueError(f"loss must be None or one of {list(LOSSES)}, got {loss!r}.")


@pytree_class
class Loss:
    """½·Σr², for outputs that are the residuals r."""

    def size(self, outputs: jax.Array) -> Scalar:
        """Roughly the root of the value, but in range wherever the outputs are."""
        return jnp.sum(jnp.abs(outputs))

    def value(self, outputs: jax.Array, scale: Scalar | float = 1.0) -> Scalar:
        """The loss times `scale`²."""
        return 0.5 * jnp.sum((scale * outputs) ** 2)

    def slopes(self, outputs: jax.Array) -> jax.Array:
        """The derivative of the loss by each output."""
        return outputs

    def weighted(self, columns: jax.Array, outputs: jax.Array, for_step: bool) -> jax.Array:
        """The `columns` of the Jacobian, weighted so that JᵀJ is the curvature."""
        return columns


@pytree_class
class Robust(Loss):
    """½·s²·Σρ(r²/s²), where s is `outlier_size`."""

    name: str = static()
    outlier_size: Scalar

    def value(self, outputs: jax.Array, scale: Scalar | float = 1.0) -> Scalar:
        return 0.5 * jnp.sum(self._terms(outputs)[0] * (scale * outputs) ** 2)

    def slopes(self, outputs: jax.Array) -> jax.Array:
        return self._terms(outputs)[1] * outputs

    def weighted(self, columns: jax.Array, outputs: jax.Array, for_step: bool) -> jax.Array:
        _, slopes, curvatures = self._terms(outputs)
        curvatures = jnp.maximum(curvatures, MIN_WEIGHT * slopes) if for_step else curvatures
        roots = jnp.sqrt(jnp.where(curvatures == 0, 1, curvatures))
        return jnp.where(curvatures == 0, 0, roots)[None] * columns

    def _terms(self, outputs: jax.Array) -> Terms:
        size = jnp.where(self.outlier_size > 0, self.outlier_size, jnp.nan).astype(outputs.dtype)
        return LOSSES[self.name](outputs / size)


@pytree_class
class Poisson(Loss):
    """Half the deviance, for outputs that are the expected counts. It is NaN if any is negative."""

    counts: jax.Array

    def size(self, outputs: jax.Array) -> Scalar:
        return jnp.sqrt(self.value(outputs))

    def value(self, outputs: jax.Array, scale: Scalar | float = 1.0) -> Scalar:
        counts = self.counts.astype(outputs.dtype)
        rate, count = (jnp.where(counts == 0, 1, part) for part in (outputs, counts))
        excess = (rate - count) / count
        is_near = excess > -0.5
        near, far = jnp.log1p(jnp.where(is_near, excess, 0)), jnp.log(rate / count)
        terms = jnp.where(counts == 0, outputs, count * (excess - jnp.where(is_near, near, far)))
        return scale * (scale * jnp.sum(jnp.where((outputs < 0) | (counts < 0), jnp.nan, terms)))

    def slopes(self, outputs: jax.Array) -> jax.Array:
        counts = self.counts.astype(outputs.dtype)
        return jnp.where(counts == 0, 1, (outputs - counts) / jnp.where(counts == 0, 1, outputs))

    def weighted(self, columns: jax.Array, outputs: jax.Array, for_step: bool) -> jax.Array:
        """By Fisher's information. A bin that expects nothing says nothing."""
        if for_step:
            least = MIN_RATE * jnp.mean(self.counts).astype(outputs.dtype)
            outputs = jnp.where(self.counts == 0, jnp.maximum(outputs, least), outputs)
        weights = jax.lax.rsqrt(jnp.where(outputs == 0, 1, outputs))
        return jnp.where(outputs == 0, 0, weights)[None] * columns

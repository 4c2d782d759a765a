"""Follows the eigenvectors of a slowly changing symmetric matrix, by matrix products alone.

`eigh` would wake LAPACK's threads, which is several times slower on a busy machine, and it suits
no accelerator.
"""

import jax
import jax.numpy as jnp

from jaxwolfe.linalg.dense import diagonal, times

POWER_STEPS, NEWTON_SCHULZ_STEPS = 6, 4

ORTHOGONAL = 0.1
"""A basis is dropped if, before its last Newton–Schulz step, QᵀQ is further than this from I."""


def improved(basis: jax.Array, matrix: jax.Array) -> jax.Array:
    """The orthogonal `basis`, turned towards the eigenvectors of `matrix`, or else as it was.

    It makes all of Jacobi's rotations at once. Each column stays with its nearest eigenvector.
    """
    eye = jnp.eye(len(basis), dtype=basis.dtype)
    rotated = times(basis.T, times(matrix, basis))
    gaps = diagonal(rotated)[None] - diagonal(rotated)[:, None]
    angles = jnp.triu(jnp.where(rotated == 0, 0, 0.5 * jnp.arctan(2 * rotated / gaps)), 1)
    # The singular values of I + X are then from 1 to √2, and the factor centres them on 1.
    turned = times(basis, eye + _shortened(angles - angles.T)) / 1.2
    for _ in range(NEWTON_SCHULZ_STEPS):
        excess = times(turned.T, turned) - eye
        turned = turned - 0.5 * times(turned, excess)
    return jnp.where(jnp.all(jnp.abs(excess) < ORTHOGONAL), turned, basis)


def _shortened(skew: jax.Array) -> jax.Array:
    """`skew` with a norm of at most about 1. Its long columns give way first."""
    lengths = jnp.maximum(jnp.linalg.norm(skew, axis=0), 1)
    skew = skew / jnp.maximum(lengths[None], lengths[:, None])
    vector = jnp.linalg.norm(skew, axis=0)
    for _ in range(POWER_STEPS):
        unit = vector / jnp.maximum(jnp.linalg.norm(vector), jnp.finfo(skew.dtype).tiny)
        vector = times(skew, unit)
    return skew / jnp.maximum(jnp.linalg.norm(vector), 1)

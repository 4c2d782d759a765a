"""The matrix from which a dense quasi-Newton method starts."""

import jax
import jax.numpy as jnp

from jaxwolfe.common import PyTree
from jaxwolfe.directions import scales
from jaxwolfe.directions.rule import Step
from jaxwolfe.linalg import vectors
from jaxwolfe.linalg.secant import SecantPair

OVERSIZE = 3.0
"""The first step runs along the stiffest directions, so the matrix that it suggests is too small.
Much more than this, and the second step can leave the basin."""

MAX_SPREAD = 1e8
"""Scales that differ by more come from a symmetric start, and would blow up a network's weights."""


def identity(solver: str, params: PyTree, most: int) -> jax.Array:
    """The matrix before any step, for a `solver` that takes at `most` so many unknowns."""
    size, dtype = vectors.size(params), vectors.scalar_dtype(params)
    if size > most:
        raise ValueError(
            f"{solver} keeps a dense matrix and takes at most {most} real unknowns, but params has "
            f"{size}, which would need {size**2 * dtype.itemsize / 2**30:,.2f} GiB of memory. "
            "Use jaxwolfe.lbfgs() instead, or for a network jaxwolfe.kron_lbfgs()."
        )
    return jnp.eye(size, dtype=dtype)


def diagonal(pair: SecantPair, step: Step | None, chance: float) -> jax.Array:
    """The first matrix's diagonal: uniform, but where scales differ by over `chance` times."""
    y = vectors.ravel_real(pair.y)[0] * jax.lax.rsqrt(pair.sy)
    if step is None:
        root, unit = jnp.ones_like(y), vectors.unit_scale(y)
    else:
        scaling, unit = scales.of_parameters(pair, step)
        root = jnp.clip(_capped(scaling, pair, step) / (chance * unit), 1, MAX_SPREAD)
    size = unit * jax.lax.rsqrt(jnp.sum(jnp.square(root * (unit * y))) / OVERSIZE)
    diagonal = jnp.square(root * size)
    return jnp.where(jnp.isfinite(diagonal), diagonal, 0)


def _capped(scaling: PyTree, pair: SecantPair, step: Step) -> jax.Array:
    """`scaling` as one real vector, capped so that no parameter moves by more than its size.

    Where the loss is nearly flat in a parameter, its estimated scale is huge, and it would jump to
    where no gradient can bring it back. After a restart, that is worth the risk.

    One that starts at 0 is given the size of the largest. A symmetric start, such as a network's
    zero biases, can leave it a gradient that is all rounding.
    """
    share = jax.lax.rsqrt(jnp.maximum(jnp.abs(step.end.value).astype(pair.sy.dtype), pair.sy))

    starts = vectors.subtract(step.end.params, pair.s)
    largest = vectors.largest(starts)

    def safe(scale: jax.Array, start: jax.Array) -> jax.Array:
        size = jnp.where(start == 0, largest.astype(scale.dtype), jnp.abs(start))
        most = share.astype(scale.dtype) * size
        scale = jnp.where((most > 0) & ~step.after_restart, jnp.minimum(scale, most), scale)
        return jax.lax.complex(scale, scale) if jnp.iscomplexobj(start) else scale

    return vectors.ravel_real(jax.tree.map(safe, scaling, starts))[0]

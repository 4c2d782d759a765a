"""The sum of a middle-sized array, in a form that XLA vectorises on a CPU.

Given more than 32 terms, XLA writes them all out and then adds them one at a time. Up to 32 rows it
adds with vector instructions, in the pass that computes them.
"""

import math

import jax
import jax.numpy as jnp
from jax import lax

from jaxwolfe.backend import mesh_axes
from jaxwolfe.backend.cpu import kernel

MAX_ROWS, SIMD_SIZE = 32, 16


def total(terms: jax.Array) -> jax.Array:
    size = terms.size
    is_middling = isinstance(size, int) and 2 * MAX_ROWS <= size < kernel.LIBRARY_SIZE
    if not (is_middling and kernel.is_on_one_cpu() and mesh_axes.explicit_mesh(terms) is None):
        return jnp.sum(terms)
    row_size = SIMD_SIZE * math.ceil(size / (MAX_ROWS * SIMD_SIZE))
    rows, rest = jnp.split(terms.ravel(), [size - size % row_size])
    columns = lax.optimization_barrier(jnp.sum(rows.reshape(-1, row_size), 0))
    return jnp.sum(columns) + jnp.sum(rest)


def short_gram(rows: jax.Array) -> jax.Array | None:
    """rows·rowsᵀ with one row in each slot of a register, if they fill it and are short."""
    size, length = rows.shape
    fills_a_register = SIMD_SIZE // 4 < size <= SIMD_SIZE // 2
    if not (fills_a_register and length <= MAX_ROWS and kernel.is_on_one_cpu()):
        return None
    columns = lax.optimization_barrier(jnp.pad(rows.T, ((0, 0), (0, SIMD_SIZE // 2 - size))))
    products = jnp.sum(columns[:, :size, None] * columns[:, None], axis=0)
    return lax.optimization_barrier(products)[:, :size]

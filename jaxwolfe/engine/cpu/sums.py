"""The sum of a middle-sized array, in a form that XLA vectorises on a CPU.

XLA cuts a sum of more than 32 numbers into runs of 32, and adds up each run one number at a time,
from an array of terms that it has written out first. A sum of up to 32 rows it does in one pass.
"""

import math

import jax
import jax.numpy as jnp
from jax import lax

from jaxwolfe.engine import mesh_axes
from jaxwolfe.engine.cpu.kernel import LIBRARY_SIZE

MAX_ROWS, LANES = 32, 16


def total(terms: jax.Array) -> jax.Array:
    size = terms.size
    if not (isinstance(size, int) and 2 * MAX_ROWS <= size < LIBRARY_SIZE):
        return jnp.sum(terms)
    if mesh_axes.explicit_mesh(terms) is not None:
        return jnp.sum(terms)
    width = LANES * math.ceil(size / (MAX_ROWS * LANES))
    rows, rest = jnp.split(terms.ravel(), [size - size % width])
    columns = lax.optimization_barrier(jnp.sum(rows.reshape(-1, width), 0))
    return jnp.sum(columns) + jnp.sum(rest)

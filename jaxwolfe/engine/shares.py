"""One thread's or device's share of a sweep, filled up so that all shares have one shape."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxwolfe.backend import primitives
from jaxwolfe.tracing.program import Program


def row_type(leaf: Any, *count: int) -> jax.ShapeDtypeStruct:
    """The type of one row of `leaf`, or of `count` of them."""
    kind = jax.typeof(leaf)
    return jax.ShapeDtypeStruct((*count, *kind.shape[1:]), kind.dtype, weak_type=kind.weak_type)


def take(mapped: list[Any], index: Any, size: int) -> tuple[list[Any], Any]:
    """The rows at `index`, which goes on from the front after `size`, and which are no repeats."""
    return [leaf[index % size] for leaf in mapped], index < size


def run(program: Program, rows: list[Any], is_real: Any, data: list[Any]) -> list[Any]:
    """`program` for each of `rows`. The host hears nothing of those that only fill the share."""
    if not program.structure.has_any(primitives.EFFECTFUL_CALLBACKS):
        return jax.vmap(lambda row: program(*row, *data))(rows)

    def skip() -> list[Any]:
        kinds: list[Any] = [atom.aval for atom in program.jaxpr.outvars]
        return [jnp.zeros(kind.shape, kind.dtype) for kind in kinds]

    def one(item: tuple[list[Any], Any]) -> list[Any]:
        return lax.cond(item[1], lambda: list(program(*item[0], *data)), skip)

    return lax.map(one, (rows, is_real))

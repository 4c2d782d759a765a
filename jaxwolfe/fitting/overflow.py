"""Finds out whether a model's integer products wrap round, as `x**3` of a JAX array soon does."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxwolfe.backend import jaxprs, primitives
from jaxwolfe.backend.jaxprs import Jaxpr, Literal
from jaxwolfe.common import PyTree, is_traced


def check(jaxpr: Jaxpr, data: list[Any], x: PyTree) -> Any:
    """Raise if the model's `jaxpr` overflows on its `data`. If they are traced, return a flag."""
    if not any(isinstance(leaf, jax.Array) and _is_integer(leaf) for leaf in jax.tree.leaves(x)):
        return np.False_
    wraps = _wraps_round(jaxpr, data)
    if not is_traced(wraps) and wraps:
        raise OverflowError(
            "x has a JAX array of integers, and the model's arithmetic on them overflows. "
            "Pass measurements as floats, and indices as a separate array."
        )
    return wraps


def _wraps_round(jaxpr: Jaxpr, data: list[Any]) -> Any:
    library: Any = jnp if is_traced(list(filter(_is_integer, data))) else np
    flags: list[Any] = [np.False_]

    def largest(array: Any) -> Any:
        return library.max(abs(library.asarray(array).astype(float)), initial=0)

    def transfer(equation: Any, known: list[Any]) -> Any:
        """The largest size of the result, from those of the operands."""
        name, result = equation.primitive.name, equation.outvars[0].aval
        if not _is_integer(result):
            return None
        sizes = [
            largest(atom.val) if isinstance(atom, Literal) else 1.0 if size is None else size
            for atom, size in zip(equation.invars, known, strict=True)
        ]
        if name == "mul":
            size = sizes[0] * sizes[1]
        elif name in ("integer_pow", "square"):
            size = sizes[0] ** equation.params.get("y", 2)
        elif name == "sub" and jnp.issubdtype(result.dtype, jnp.unsignedinteger):
            size = np.inf  # It may be negative.
        elif name in ("add", "sub"):
            size = library.maximum(*sizes)
        else:
            return sizes[0] if name in primitives.KEEP_SIZE else None
        flags.append(size > float(np.iinfo(result.dtype).max))
        return size

    jaxprs.propagate(jaxpr, [largest(x) if _is_integer(x) else None for x in data], transfer)
    return library.any(library.array(flags))


def _is_integer(array: Any) -> bool:
    return jnp.issubdtype(getattr(array, "dtype", type(array)), jnp.integer)

"""Floats in place of integers: JAX's integers wrap round without a warning."""

import contextlib
import contextvars
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxwolfe.backend import jaxprs, primitives
from jaxwolfe.common import PyTree

_floats_stand_in = contextvars.ContextVar("floats_stand_in", default=False)


def is_integer_array(leaf: Any) -> bool:
    return isinstance(leaf, np.ndarray | jax.Array) and jnp.issubdtype(leaf.dtype, jnp.integer)


def would_wrap(leaf: Any) -> bool:
    """Whether `leaf` has integers beyond the range of the type that JAX would give it."""
    if not isinstance(leaf, np.ndarray) or leaf.dtype.kind not in "iu" or not leaf.size:
        return False
    limits = np.iinfo(jax.dtypes.canonicalize_dtype(leaf.dtype))
    return bool(leaf.min() < limits.min or leaf.max() > limits.max)


def wide_as_floats(data: PyTree) -> PyTree:
    """`data` with floats for each array, NumPy number or Series whose integers would wrap round."""

    def converted(leaf: Any) -> Any:
        holds_integers = getattr(getattr(leaf, "dtype", None), "kind", None) in ("i", "u")
        is_on_host = hasattr(leaf, "astype") and not isinstance(leaf, jax.Array)
        is_wide = holds_integers and is_on_host and would_wrap(np.asarray(leaf))
        return leaf.astype(float) if is_wide else leaf

    return jax.tree.map(converted, data)


@contextlib.contextmanager
def standing_in(floats_stand_in: bool) -> Iterator[None]:
    """While floats stand in for integers, the uses as an integer that JAX lets pass are errors."""
    if not floats_stand_in:
        yield
        return
    token = _floats_stand_in.set(True)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("error", ".*integer", DeprecationWarning)  # By `one_hot`.
            yield
    finally:
        _floats_stand_in.reset(token)


def check_seeds(jaxpr: jaxprs.Jaxpr) -> None:
    """While floats stand in for integers, refuse a `jaxpr` that seeds a random key with one."""
    if not _floats_stand_in.get():
        return
    from_floats = set()

    def is_float(atom: Any) -> bool:
        dtype = getattr(atom.aval, "dtype", None)
        return dtype in (np.float32, np.float64) or id(atom) in from_floats

    for equation in jaxprs.equations(jaxpr):
        name = equation.primitive.name
        if name == "convert_element_type" and is_float(equation.invars[0]):
            from_floats.add(id(equation.outvars[0]))
        if name in primitives.SEEDS and is_float(equation.invars[-1]):
            raise TypeError("A seed must be an integer.")

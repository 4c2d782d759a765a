"""Turns what holds numbers into an array.

It takes what NumPy takes, so a Series or a DataFrame needs no import of pandas. What is not traced
stays a NumPy array with all its digits.
"""

import contextlib
import datetime
import numbers
import operator
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxwolfe.backend.cache import detached
from jaxwolfe.backend.transforms import is_staging
from jaxwolfe.common import PyTree, is_traced
from jaxwolfe.inputs.narrowing import would_wrap

_WIDEST = {"f": np.dtype("float64"), "c": np.dtype("complex128")}
_TIMES = datetime.date, datetime.timedelta, np.datetime64, np.timedelta64


def as_masked(name: str, data: Any) -> tuple[Any, np.ndarray | None]:
    """`data` as an array of numbers, and which of them are masked, if any are."""
    if isinstance(data, jax.Array):
        return data, None
    if is_traced(data):
        return jnp.asarray(data), None
    has_mask = any(map(np.ma.is_masked, data if isinstance(data, list | tuple) else [data]))
    try:
        array = np.ma.array(data) if has_mask else data
        mask, array = np.ma.getmaskarray(array) if has_mask else None, np.asarray(array)
    except ValueError as error:
        raise ValueError(f"{name} must be an array, but its rows differ in length.") from error
    if array.dtype.kind == "O" and data is not None:
        array = _objects_as_floats(data, array)
    if array.dtype.kind in "OSUMm" or array.dtype.names:
        hint = " Subtract a start, and divide by a unit of time." * holds_times(array)
        kind = array.dtype if array.ndim else repr(data)
        raise TypeError(f"{name} must be numbers, got {kind}.{hint}")
    widest = _WIDEST.get(array.dtype.kind, array.dtype)
    dtype = widest if array.dtype.itemsize > widest.itemsize else array.dtype
    return array.astype(dtype if dtype.isnative else dtype.newbyteorder("="), copy=False), mask


def as_array(name: str, data: Any) -> Any:
    """`data` as an array of numbers, where a mask has no meaning."""
    array, mask = as_masked(name, data)
    if mask is not None:
        raise ValueError(
            f"{name} has masked entries, which only the data of curve_fit can have. "
            "Fill them with .filled(value), and pass the mask as an array of its own."
        )
    return array


def holds_times(array: np.ndarray) -> bool:
    """Whether `array` has dates or durations. NumPy keeps those with a time zone as objects."""
    if array.dtype.kind == "O":
        return any(isinstance(item, _TIMES) for item in array.flat)
    return array.dtype.kind in "Mm"


def is_array_like(leaf: Any) -> bool:
    """Whether a leaf of a pytree holds numbers on the host, as a Series does."""
    if isinstance(leaf, np.ndarray) and leaf.dtype.kind != "O":
        return leaf.dtype.kind in "biufc"
    if isinstance(leaf, jax.Array | jax.Ref | np.generic | type | str | bytes | list | tuple):
        return False
    return (isinstance(leaf, Sequence) or hasattr(leaf, "__array__")) and _holds_numbers(leaf)


def is_sequence(node: Any) -> bool:
    """Whether `node` is a plain list or tuple of numbers, or of rows of them."""
    if type(node) not in (list, tuple) or not node:
        return False
    return all(_is_scalar(item) or is_sequence(item) for item in node) and _holds_numbers(node)


def is_series(node: Any) -> bool:
    """Whether `node` stands for one array: a list of numbers or of rows, or a tuple of numbers."""
    return is_sequence(node) and (type(node) is list or np.ndim(node[0]) == 0)


def is_vector(node: Any) -> bool:
    """Whether `node` is a flat list or tuple of real numbers. One of JAX arrays alone is a tree."""
    if type(node) not in (list, tuple) or all(isinstance(item, jax.Array) for item in node):
        return False
    return all(_is_scalar(item) and not jnp.iscomplexobj(item) for item in node) and not any(
        isinstance(item, bool) for item in node
    )


def native(name: str, leaf: Any) -> Any:
    """A leaf of a pytree as a plain array if it holds numbers, and otherwise as it is."""
    is_plain = isinstance(leaf, np.ndarray) and hasattr(leaf, "weak_type")  # It comes from JAX.
    return as_array(name, leaf) if not is_plain and is_array_like(leaf) else leaf


def readable(args: PyTree) -> PyTree:
    """A function's `args`, as they are but for the NumPy arrays that JAX would refuse or misread.

    Those get the machine's byte order, or floats for integers that would wrap round. One such
    integer alone, which may be a seed, becomes Python's: JAX takes that whole or refuses it.
    """

    def converted(leaf: Any) -> Any:
        leaf = native("an argument", leaf) if isinstance(leaf, np.ndarray) else leaf
        if not would_wrap(leaf):
            return leaf
        return leaf.astype(float) if leaf.ndim else int(leaf)

    given, structure = jax.tree.flatten(args)
    leaves = list(map(converted, given))
    return args if all(map(operator.is_, leaves, given)) else jax.tree.unflatten(structure, leaves)


def copied(name: str, tree: PyTree) -> PyTree:
    """`tree` for an object to keep: with no list or NumPy array that its owner can still change."""

    def own(leaf: Any) -> Any:
        if type(leaf) is int and abs(leaf) > np.iinfo(np.int32).max:
            return float(leaf)  # Or `jit` could not take it.
        return np.array(as_array(name, leaf)) if is_array_like(leaf) else leaf

    return jax.tree.map(own, tree)


def as_floats(array: Any, dtype: Any = float) -> Any:
    """Integers and booleans as floating-point numbers, before JAX can wrap them round."""
    if jnp.issubdtype(array.dtype, jnp.inexact):
        return array
    if is_traced(array):
        return array.astype(jax.dtypes.canonicalize_dtype(dtype))
    return np.asarray(array).astype(dtype)


def as_inexact(leaf: Any) -> jax.Array:
    """A number or array as a floating-point JAX array that is not weakly typed."""
    if isinstance(leaf, jax.Array):
        dtype = leaf.dtype if jnp.issubdtype(leaf.dtype, jnp.inexact) else jnp.result_type(float)
        return leaf if leaf.dtype == dtype and not leaf.weak_type else leaf.astype(dtype)
    array = as_floats(as_array("a number", leaf))
    return jnp.asarray(array) if is_staging() else jax.device_put(detached(array))


def _objects_as_floats(data: Any, array: np.ndarray) -> np.ndarray:
    """Long integers, decimals and missing values as floats. Any other `array` stays as it is."""
    if holds_times(array) or any(isinstance(item, str | bytes) for item in array.flat):
        return array
    with contextlib.suppress(TypeError, ValueError):
        is_table = hasattr(data, "to_numpy")
        return data.to_numpy(float, na_value=np.nan) if is_table else array.astype(float)
    return array


def _is_scalar(item: Any) -> bool:
    is_array = isinstance(item, np.ndarray | jax.Array)
    return isinstance(item, numbers.Number) or (is_array and item.ndim == 0)


def _holds_numbers(data: Any) -> bool:
    try:
        as_masked("data", data)
    except (TypeError, ValueError):
        return False
    return True

"""The `x` of a curve fit, as its model gets it."""

import numbers
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxwolfe.common import PyTree
from jaxwolfe.inputs import conversion


@jax.tree_util.register_pytree_node_class
class Columns:
    """A table's columns, by key or as attributes. Its length is the number of rows."""

    def __init__(self, columns: dict[Any, Any]) -> None:
        self._columns = columns

    def __getitem__(self, name: Any) -> Any:
        if not isinstance(name, str | int) or name not in self._columns:
            raise KeyError(_no_column(name))
        return self._columns[name]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name not in self._columns:
            raise AttributeError(_no_column(name))
        return self._columns[name]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._columns)

    def __len__(self) -> int:
        return len(next(iter(self._columns.values())))

    def tree_flatten(self) -> tuple[list[Any], tuple[Any, ...]]:
        return list(self._columns.values()), tuple(self._columns)

    @classmethod
    def tree_unflatten(cls, names: tuple[Any, ...], columns: Any) -> "Columns":
        return cls(dict(zip(names, columns, strict=True)))


def _no_column(name: Any) -> str:
    return f"x is a table with no column {name!r}. For a matrix, pass x.to_numpy()."


def read(x: PyTree, dtype: np.dtype) -> PyTree:
    """`x` with a NumPy array for all that holds numbers on the host, and a table as its columns.

    Its integers become floats of `dtype`, and a masked entry NaN. Those of a JAX array stay.
    """

    def converted(node: Any) -> Any:
        if isinstance(node, jax.Array):
            is_narrow = jnp.issubdtype(node.dtype, jnp.integer) and node.dtype.itemsize < 4
            return node.astype(np.int32) if is_narrow else node
        names = node.dtype.names if isinstance(node, np.ndarray) else getattr(node, "columns", None)
        if names is not None:
            return Columns({name: converted(node[name]) for name in names})
        is_number = isinstance(node, np.integer) or (node is x and isinstance(x, numbers.Number))
        if not (is_number or conversion.is_series(node) or conversion.is_array_like(node)):
            return node
        array, mask = conversion.as_masked("x", node)
        if array.dtype == bool:
            return np.array(array)
        array = conversion.as_floats(array, dtype)
        # A copy, so that `t -= t[0]` in a model changes nothing of the caller's.
        return array.copy() if mask is None else np.where(mask, np.nan, array)

    return jax.tree.map(converted, x, is_leaf=conversion.is_series)

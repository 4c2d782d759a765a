"""The arrangements in which the model of a curve fit may get the containers in its `x`."""

from typing import Any

import jax
import numpy as np

from jaxwolfe.common import PyTree
from jaxwolfe.inputs import conversion, trees


@jax.tree_util.register_pytree_node_class
class Columns(dict[Any, Any]):
    """A table's columns, by key or as attributes."""

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(f"x has no column {name!r}.")
        return self[name]

    def tree_flatten(self) -> tuple[list[Any], tuple[Any, ...]]:
        return list(self.values()), tuple(self)

    @classmethod
    def tree_unflatten(cls, names: tuple[Any, ...], columns: Any) -> "Columns":
        return cls(zip(names, columns, strict=True))


def as_arrays(x: PyTree) -> PyTree:
    """`x` with an array for each list, range, Series or table."""
    return jax.tree.map(_converted, x, is_leaf=conversion.is_sequence)


def by_columns(x: PyTree) -> PyTree:
    """`as_arrays`, but with each table as its named columns."""

    def converted(node: Any) -> Any:
        names = node.dtype.names if isinstance(node, np.ndarray) else getattr(node, "columns", None)
        if names is None:
            return _converted(node)
        return Columns({name: _converted(node[name]) for name in names})

    return jax.tree.map(converted, x, is_leaf=conversion.is_sequence)


def stacked(x: PyTree) -> PyTree:
    """A tuple of equally long arrays as one matrix, as in SciPy."""
    rows = as_arrays(x)
    has_rows = type(rows) in (list, tuple) and all(map(trees.is_array, rows))
    is_matrix = has_rows and len({row.shape for row in rows}) == 1
    return conversion.as_array("x", rows) if is_matrix else rows


def as_given(x: PyTree) -> PyTree:
    """`x` with its containers as they are, and its arrays made plain."""
    return jax.tree.map(lambda leaf: _converted(leaf) if trees.is_array(leaf) else leaf, x)


ARRANGEMENTS = as_arrays, by_columns, stacked, as_given


def _converted(node: Any) -> Any:
    """A masked entry becomes NaN, or among integers the first that is not masked."""
    if not (conversion.is_array_like(node) or conversion.is_sequence(node)):
        return node
    array, mask = conversion.as_masked("x", node)
    if mask is None:
        return array
    return np.where(mask, np.nan if array.dtype.kind in "fc" else array[~mask][0], array)

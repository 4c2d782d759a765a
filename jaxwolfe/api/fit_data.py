"""The `x`, `y`, `sigma` and `where` of a curve fit, checked and as arrays."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxwolfe.common import PyTree, T, is_traced
from jaxwolfe.objective import inputs, integers, trees


class Measured(NamedTuple):
    """Arrays: of NumPy, unless they came from JAX."""

    y: Any
    sigma: Any
    where: Any
    """False for the points that the user has dropped or masked. `None` if all count."""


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


def read(x: PyTree, y: Any, sigma: Any, where: Any) -> Measured:
    (y, hidden), (sigma, unknown), (where, undecided) = (
        (None, None) if item is None and name != "y" else inputs.as_masked(name, item)
        for name, item in [("y", y), ("sigma", sigma), ("where", where)]
    )
    if y.size == 0:
        raise ValueError(f"There are no data to fit: y has the shape {y.shape}.")
    if sigma is not None and sigma.shape not in ((), y.shape):
        raise ValueError(
            f"sigma must be a number or have the shape of y, {y.shape}, got {sigma.shape}."
        )
    if where is not None and (where.shape != y.shape or where.dtype != bool):
        raise ValueError(
            f"where must be booleans shaped like y, {y.shape}, got {where.dtype} {where.shape}."
        )
    of_x = [_masked_points(leaf, y.shape) for leaf in jax.tree.leaves(x) if np.ma.is_masked(leaf)]
    for mask in (mask for mask in (hidden, unknown, undecided, *of_x) if mask is not None):
        unmasked = np.broadcast_to(~mask, y.shape)
        where = unmasked if where is None else where & unmasked
    if where is not None and not is_traced(where) and not np.any(np.asarray(where)):
        raise ValueError("There are no data to fit: every point is masked, or dropped by where.")
    if sigma is not None and not is_traced(sigma) and (sigma.ndim == 0 or not is_traced(where)):
        used = np.asarray(sigma)[() if where is None or sigma.ndim == 0 else np.asarray(where)]
        if not np.all(used > 0):
            raise ValueError(f"sigma must be positive, got {np.min(used)}.")
    return Measured(y, sigma, where)


def is_poisson(likelihood: Any, measured: Measured, loss: str | None) -> bool:
    """Whether the `likelihood=` argument asks for a fit of counts. If so, they are checked."""
    if likelihood is None:
        return False
    if not (isinstance(likelihood, str) and likelihood == "poisson"):
        raise ValueError(f"likelihood must be None or 'poisson', got {likelihood!r}.")
    if measured.sigma is not None or loss is not None:
        raise ValueError(
            "likelihood='poisson' takes no sigma or loss: the variance of a count is its expected "
            "value. Leave them out."
        )
    y, _, where = measured
    if jnp.iscomplexobj(y):
        raise TypeError(f"likelihood='poisson' needs real counts, got y of {y.dtype}.")
    if not is_traced((y, where)):
        counts = np.asarray(y)[... if where is None else np.asarray(where)]
        if np.any(counts < 0):
            raise ValueError(
                f"likelihood='poisson' needs counts of 0 or more, got {np.nanmin(counts)}. "
                "Put a background in the model, rather than subtract it from y."
            )
    return True


def _masked_points(x: Any, shape: tuple[int, ...]) -> np.ndarray:
    """The points, of an array of `shape`, for which `x` has a masked entry."""
    mask, shared, found = np.ma.getmaskarray(x), min(x.ndim, len(shape)), []
    for order in (np.asarray, np.transpose):  # The shared axes come first, or last.
        turned, target = order(mask), np.shape(order(np.broadcast_to(False, shape)))
        if turned.shape[:shared] == target[:shared]:
            rows = turned.reshape(*target[:shared], *[1] * (len(shape) - shared), -1).any(-1)
            found.append(order(np.broadcast_to(rows, target)))
    if not found or not np.array_equal(found[0], found[-1]):
        raise ValueError(
            f"x has masked entries, but its shape, {x.shape}, does not tell which points of y, "
            f"{shape}, they belong to. Fill them with .filled(value), and pass where=."
        )
    return found[0]


def with_x(use: Callable[[PyTree], T], x: PyTree, where: Any, dtype: Any) -> T:
    """`use(x)` for the first form of `x` that it takes. Integers become floats of `dtype`."""
    errors = []
    try:
        for form in _forms(x):
            try:
                form = jax.tree.map(lambda leaf: _without_gaps(leaf, where), form)
                return integers.with_floats(use, "x", form, dtype)
            except inputs.REFUSALS as error:
                errors.append(error)
        for leaf in jax.tree.leaves(x):
            if getattr(getattr(leaf, "dtype", None), "kind", None) in ("M", "m"):
                inputs.as_array("x", leaf)  # For its error, which says what to do with times.
        raise errors[0]
    finally:
        errors.clear()  # A traceback would keep JAX's copies of the data, which it then reuses.


def _forms(x: PyTree) -> Iterator[PyTree]:
    """With tables as matrices; by their columns; with rows stacked, as in SciPy; as it is."""

    def converted(node: Any) -> Any:
        if not (inputs.is_array_like(node) or inputs.is_sequence(node)):
            return node
        array, mask = inputs.as_masked("x", node)
        if mask is None:
            return array
        return np.where(mask, np.nan if array.dtype.kind in "fc" else array[~mask][0], array)

    def by_columns(node: Any) -> Any:
        names = node.dtype.names if isinstance(node, np.ndarray) else getattr(node, "columns", None)
        return converted(node) if names is None else Columns({n: converted(node[n]) for n in names})

    arrays = jax.tree.map(converted, x, is_leaf=inputs.is_sequence)
    yield arrays
    columns = jax.tree.map(by_columns, x, is_leaf=inputs.is_sequence)
    if any(map(_is_table, jax.tree.leaves(columns, is_leaf=_is_table))):
        yield columns
    has_rows = type(arrays) in (list, tuple) and all(map(trees.is_array, arrays))
    if has_rows and len({row.shape for row in arrays}) == 1:
        yield inputs.as_array("x", arrays)
    if not all(map(trees.is_array, jax.tree.leaves(x, is_leaf=inputs.is_sequence))):
        yield jax.tree.map(lambda leaf: converted(leaf) if trees.is_array(leaf) else leaf, x)


def _is_table(node: Any) -> bool:
    return isinstance(node, Columns)


def _without_gaps(x: Any, where: Any) -> Any:
    """A leaf of `x` with a number for the NaN of each dropped point, which a model might spread."""
    if where is None or not trees.is_inexact_array(x) or x.shape != where.shape:
        return x
    if not is_traced(x) and not np.isnan(x).any():
        return x
    library = jnp if is_traced((x, where)) else np
    return library.where(library.isnan(x) & ~where, library.ravel(x)[library.argmax(where)], x)

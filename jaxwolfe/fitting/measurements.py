"""The `x`, `y`, `sigma` and `where` of a curve fit, checked and as arrays."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxwolfe.common import PyTree, is_traced
from jaxwolfe.inputs import conversion, narrowing


class Measured(NamedTuple):
    """Arrays: of NumPy, unless they came from JAX."""

    y: Any
    sigma: Any
    where: Any
    """False for the points that the user has dropped or masked. `None` if all count."""


def read(x: PyTree, y: Any, sigma: Any, where: Any) -> Measured:
    (y, hidden), (sigma, unknown), (where, undecided) = (
        (None, None) if item is None and name != "y" else conversion.as_masked(name, item)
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
    if isinstance(y, np.ndarray) and not is_traced(where):
        narrowing.check("y", conversion.as_floats(y[... if where is None else where]).ravel())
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


def explain_times(x: PyTree) -> None:
    """If `x` holds dates or durations, raise the error that says what to do with them."""
    for leaf in jax.tree.leaves(x):
        is_on_host = hasattr(leaf, "__array__") and not isinstance(leaf, jax.Array)
        if is_on_host and conversion.holds_times(np.asarray(leaf)):
            conversion.as_array("x", leaf)

"""A curve fit as a table for people to read."""

import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxwolfe.common import is_traced
from jaxwolfe.inputs import trees

MAX_ROWS = 40


def of_fit(fit: Any, status: str) -> str | None:
    """`None` if the fields hold no numbers, as under `jit` or after `jax.tree.map`."""
    if is_traced(fit) or not trees.is_array(fit.status) or fit.status.dtype != np.int32:
        return None
    batch, success = np.shape(fit.status), np.asarray(fit.success)
    rows = list(_entries(fit, len(batch)))
    if not batch:
        lines = [(name, _with_error(value, error)) for name, value, error in rows[:MAX_ROWS]]
        heading, ending = [], [("χ²", f"{fit.chi_square:.6g}")]
    else:
        lines = [(name, _spread(v[success], e[success])) for name, v, e in rows[:MAX_ROWS]]
        heading = [f"{success.size} fits. Of the {success.sum()} that succeeded:"]
        ending = [("χ²", _spread(np.asarray(fit.chi_square)[success]))]
    more = [("…", f"{len(rows) - MAX_ROWS} more")] if len(rows) > MAX_ROWS else []
    lines += [*more, *ending, ("status", status)]
    longest = max(len(name) for name, _ in lines)
    return "\n".join([*heading, *(f"{name:<{longest}}  {text}" for name, text in lines)])


def _entries(fit: Any, batch_axes: int) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """The name, the values and the errors of each real unknown."""
    values = dict(jax.tree.leaves_with_path(fit.params))
    for path, errors in jax.tree.leaves_with_path(fit.standard_errors):
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        if not path or isinstance(path[0], jax.tree_util.SequenceKey):
            name = "params" + jax.tree_util.keystr(path)
        both = np.stack([np.asarray(values[path]), np.asarray(errors)])
        parts = {".real": both.real, ".imag": both.imag} if np.iscomplexobj(both) else {"": both}
        for index in np.ndindex(both.shape[1 + batch_axes :]):
            for suffix, part in parts.items():
                value, error = part[(..., *index)].astype(float)
                yield f"{name}{list(index) if index else ''}{suffix}", value, error


def _with_error(value: Any, error: Any) -> str:
    """The error to two digits, and the value to the same place."""
    if not (np.isfinite([value, error]).all() and error > 0):
        return f"{value:.6g} ± {error:.2g}"
    place, size = math.floor(math.log10(error)) - 1, math.floor(math.log10(max(abs(value), error)))
    if -4 < size < 6:
        return f"{value:.{max(-place, 0)}f} ± {error:.{max(-place, 0)}f}"
    digits, unit = size - place, 10.0**size
    return f"({value / unit:.{digits}f} ± {error / unit:.{digits}f})e{size:+03d}"


def _spread(values: np.ndarray, errors: np.ndarray | None = None) -> str:
    if not values.size:
        return "none"
    middle = np.median(values)
    text = f"{middle:.6g}" if errors is None else _with_error(middle, np.median(errors))
    return f"median {text}, from {values.min():.4g} to {values.max():.4g}"

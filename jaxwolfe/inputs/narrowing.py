"""Data with more digits than JAX's 32-bit types hold."""

import itertools
from typing import Any

import jax
import numpy as np

MAX_LOSS = 1e-3
"""The share of its spread that a row of data may lose to rounding."""

SHORT_ROW = 3
"""So few numbers can lie close together by chance. Then most rows must, to count."""


def would_wrap(leaf: Any) -> bool:
    """Whether `leaf` has integers beyond the range of the type that JAX would give it."""
    if not isinstance(leaf, np.ndarray | np.generic) or leaf.dtype.kind not in "iu":
        return False
    array, limits = np.asarray(leaf), np.iinfo(jax.dtypes.canonicalize_dtype(leaf.dtype))
    return bool(array.min(initial=0) < limits.min or array.max(initial=0) > limits.max)


def check(name: str, array: Any) -> None:
    """Raise if JAX would spoil the rows of `array`. A vector is one row."""
    if would_wrap(array):
        raise OverflowError(
            f"{name} has integers that do not fit in 32 bits. Pass measurements as floats and "
            "seeds as uint32, or turn on jax_enable_x64."
        )
    if not _has_floats(array) or jax.dtypes.canonicalize_dtype(array.dtype) == array.dtype:
        return
    rows = array.reshape(len(array) if array.size > len(array) else 1, -1)
    with np.errstate(over="ignore", invalid="ignore"):
        high, low = np.fmax.reduce(rows, 1), np.fmin.reduce(rows, 1)
        lost = np.fmax.reduce(np.abs(rows - rows.astype(np.float32)), 1)
        # A spread in the last few places of float64 is rounding already.
        varies = high - low > 16 * np.spacing(np.abs(high))
        is_spoilt = varies & np.isfinite(lost) & (lost > MAX_LOSS * (high - low))
    if np.mean(is_spoilt) > (0.5 if rows.shape[1] <= SHORT_ROW else 0):
        row = np.argmax(is_spoilt)
        raise ValueError(
            f"{name} has numbers near {high[row]:.6g} that span only {high[row] - low[row]:.3g}, "
            f"and float32 would round them by up to {lost[row]:.3g}. Subtract an origin first, or "
            "turn on float64 with jax_enable_x64."
        )


def check_traced(name: str, arrays: list[Any], constants: list[Any]) -> None:
    """`check` those of `arrays` that JAX has taken in as `constants` with their origin still on."""
    for array, constant in itertools.product(
        *(filter(_has_floats, x) for x in (arrays, constants))
    ):
        high, low = np.fmax.reduce(constant, None), np.fmin.reduce(constant, None)
        is_coarse = low < high < np.inf and np.spacing(abs(high)) > MAX_LOSS * (high - low)
        if is_coarse or np.isclose(high, np.fmax.reduce(array, None), atol=0):
            check(name, array.ravel())


def _has_floats(array: Any) -> bool:
    return isinstance(array, np.ndarray) and array.dtype.kind == "f" and array.size > 1

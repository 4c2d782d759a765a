"""Keeps products with a vector quick on a CPU, at full precision.

Since JAX 0.12.2, XLA does not vectorise such a product if its precision is "highest", and it takes
up to 40 times as long. One that names its algorithm is as precise on any device, and stays quick.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax

from jaxwolfe.backend import jaxprs, platforms
from jaxwolfe.backend.jaxprs import JaxprEqn
from jaxwolfe.common import T

_HIGHEST = lax.Precision.HIGHEST
_ALGORITHMS = {
    np.dtype("float32"): lax.DotAlgorithmPreset.F32_F32_F32,
    np.dtype("float64"): lax.DotAlgorithmPreset.F64_F64_F64,
}


def full_precision(*operands: Any) -> Any:
    """The `precision` at which a product of `operands` keeps all its digits, and is quick."""
    dtype = operands[0].dtype
    is_alike = all(operand.dtype == dtype for operand in operands)
    return _ALGORITHMS.get(dtype, _HIGHEST) if is_alike and _is_highest_slow() else _HIGHEST


def quickened(function: Callable[[], T]) -> T:
    """`function()`, with `full_precision` in place of "highest" for each product with a vector."""
    if not _is_highest_slow() or jax.default_matmul_precision.value != "highest":
        return function()
    return jaxprs.call_rewritten(function, _quickened)


def _is_highest_slow() -> bool:
    return jax.__version_info__ >= (0, 12, 2) and platforms.is_cpu()


def _quickened(body: Any) -> Any:
    return jaxprs.rewrite(body, _rewrite)


def _rewrite(equation: JaxprEqn) -> JaxprEqn:
    params = equation.params
    if equation.primitive.name != "dot_general":
        return jaxprs.rewrite_bodies(equation, _quickened)
    kinds = [atom.aval for atom in (*equation.invars, *equation.outvars)]
    has_vector = any(map(_is_vector, kinds[:2], *params["dimension_numbers"]))
    if params["precision"] != (_HIGHEST, _HIGHEST) or not has_vector:
        return equation
    precision = full_precision(*kinds)
    if precision is _HIGHEST:
        return equation
    return equation.replace(params=params | {"precision": precision})


def _is_vector(kind: Any, summed: tuple[int, ...], batch: tuple[int, ...]) -> bool:
    free = [size for axis, size in enumerate(kind.shape) if axis not in (*summed, *batch)]
    return math.prod(free) == 1

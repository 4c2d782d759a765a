"""The precision of matrix products.

By default a GPU rounds their float32 inputs to 10 bits, and a TPU to 7. A solve would then stall at
the right answer, and error bars would be far too small.

Since JAX 0.12.2, a CPU does not vectorise a product with a vector at the precision "highest", and
takes up to 40 times as long. One that names its algorithm is as precise, and stays quick.
A TPU lacks those algorithms, so they are lowered for a CPU alone.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, ParamSpec

import jax
import numpy as np
from jax import lax

from jaxwolfe.backend import jaxprs, platforms
from jaxwolfe.backend.jaxprs import JaxprEqn
from jaxwolfe.common import T

P = ParamSpec("P")


def at_full_precision(function: Callable[P, T]) -> Callable[P, T]:
    """`function`, which traces its products at full precision unless the user has chosen one."""

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.default_matmul_precision(jax.default_matmul_precision.value or "highest"):
            return function(*args, **kwargs)

    return call


_HIGHEST = lax.Precision.HIGHEST
_ALGORITHMS = {
    np.dtype("float32"): lax.DotAlgorithmPreset.F32_F32_F32,
    np.dtype("float64"): lax.DotAlgorithmPreset.F64_F64_F64,
}


def precise(product: Callable[..., jax.Array], *operands: jax.Array) -> jax.Array:
    """`product(*operands, precision=...)`, with all its digits on any platform, and quick."""
    highest = functools.partial(product, *operands, precision=_HIGHEST)
    if (algorithm := _algorithm_for(operands)) is None or not _is_highest_slow():
        return highest()
    return platforms.choose(functools.partial(highest, precision=algorithm), highest)


def quickened(function: Callable[[], T]) -> T:
    """`function()`, where on a CPU each product with a vector names its algorithm."""
    if not _is_highest_slow() or jax.default_matmul_precision.value != "highest":
        return function()
    jaxpr, call = jaxprs.traced(function)
    if (quick := _quickened(jaxpr)) is jaxpr:
        return call(jaxpr)
    return platforms.choose(functools.partial(call, quick), functools.partial(call, jaxpr))


def _algorithm_for(operands: Any) -> Any:
    dtype, *others = {operand.dtype for operand in operands}
    return None if others else _ALGORITHMS.get(dtype)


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
    algorithm = _algorithm_for(kinds)
    is_slow = has_vector and params["precision"] == (_HIGHEST, _HIGHEST) and algorithm is not None
    return equation.replace(params=params | {"precision": algorithm}) if is_slow else equation


def _is_vector(kind: Any, summed: tuple[int, ...], batch: tuple[int, ...]) -> bool:
    free = [size for axis, size in enumerate(kind.shape) if axis not in (*summed, *batch)]
    return math.prod(free) == 1

"""The precision of matrix products.

By default a GPU rounds their float32 inputs to 10 bits, and a TPU to 7. A solve would then stall at
the right answer, and error bars would be far too small.
"""

import functools
from collections.abc import Callable
from typing import ParamSpec

import jax

from jaxwolfe.common import T

P = ParamSpec("P")


def at_full_precision(function: Callable[P, T]) -> Callable[P, T]:
    """`function`, which traces its products at full precision unless the user has chosen one."""

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.default_matmul_precision(jax.default_matmul_precision.value or "highest"):
            return function(*args, **kwargs)

    return call

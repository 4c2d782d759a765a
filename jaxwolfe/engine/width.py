"""How many lanes a pool gets on a CPU."""

import math
from typing import Any

import jax
from jax.extend.core import Jaxpr, jaxprs_in_params

from jaxwolfe.engine.problem import Problem

CACHE_BYTES = 1 << 20
MAX_WIDTH = 256


def automatic_width(problem: Problem, size: int) -> int:
    """The width for `size` problems like `problem`."""
    state = jax.tree.leaves(jax.eval_shape(problem.start))
    lane_bytes = _bytes_written(problem.objective.jaxpr) + sum(map(_bytes, state))
    return max(1, min(size, MAX_WIDTH, 2 ** round(math.log2(CACHE_BYTES / lane_bytes))))


def _bytes(kind: Any) -> int:
    return math.prod(kind.shape) * kind.dtype.itemsize if hasattr(kind, "dtype") else 0


def _bytes_written(jaxpr: Jaxpr) -> int:
    total = 0
    for equation in jaxpr.eqns:
        inner = [_bytes_written(sub) for sub in jaxprs_in_params(equation.params)]
        total += sum(inner) if inner else sum(_bytes(var.aval) for var in equation.outvars)
    return total

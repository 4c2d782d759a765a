"""Asks for one kernel, and since JAX 0.12.2 for one more in each of its loops and branches.

That XLA refuses the whole request if a loop or a branch inside has operations that could run side
by side on arrays that are not tiny. A small problem then takes up to 15 times as long. A body that
is its own kernel is one operation, and stays a kernel even if the request around it is refused.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata

from jaxwolfe.backend import jaxprs, primitives
from jaxwolfe.backend.jaxprs import JaxprEqn
from jaxwolfe.common import T

IS_NEEDED = jax.__version_info__ >= (0, 12, 2)

TINY = 512
"""XLA runs operations one after another if none of their arrays has more bytes than this."""


def as_kernel(jitted: Callable[..., T], *args: Any) -> T:
    """`jitted(*args)`, marked as one kernel. None of its results may be an argument unchanged."""
    return set_xla_metadata(jitted(*args), xla_cpu_small_call="true", inlineable="false")


def with_inner_kernels(function: Callable[..., T], *args: Any) -> T:
    """`function(*args)`, with a kernel for the body of each loop and branch that needs one."""
    return jaxprs.call_rewritten(lambda: function(*args), _nested)


def _nested(body: Any) -> Any:
    def change(equation: JaxprEqn) -> JaxprEqn:
        is_control = equation.primitive.name in primitives.CONTROL_FLOW
        return jaxprs.rewrite_bodies(equation, _as_one_call if is_control else _nested)

    return jaxprs.rewrite(body, change)


def _as_one_call(closed: Any) -> Any:
    jaxpr = jaxprs.opened(closed := _nested(closed))
    if len(jaxpr.eqns) < 2 or not any(map(_has_large_array, jaxprs.equations(jaxpr))):
        return closed

    @jax.jit
    def body(*args: Any) -> list[Any]:
        return lax.optimization_barrier(jax.core.eval_jaxpr(jaxpr, closed.consts, *args))

    return jax.make_jaxpr(functools.partial(as_kernel, body))(*closed.in_avals)


def _has_large_array(equation: JaxprEqn) -> bool:
    kinds: list[Any] = [atom.aval for atom in (*equation.invars, *equation.outvars)]
    sizes = [math.prod(kind.shape) * kind.dtype.itemsize for kind in kinds]
    return any(not isinstance(size, int) or size > TINY for size in sizes)

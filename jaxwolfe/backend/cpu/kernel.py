"""Has XLA compile a whole loop over small arrays as one CPU kernel.

Otherwise each array of an iteration gets a kernel of its own, and on a small problem compiling and
launching those costs many times the arithmetic. XLA does this unasked for loops that it finds
small enough, which before JAX 0.12 is only the tiniest. It marks them with the attribute set here.

Before JAX 0.12, XLA aborts if such a kernel holds a library call or a collective, or has an
argument that it does not use. So `fits` lets through only what is known to need no library, and
`call` keeps every argument in use.
"""

import functools
import math
import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata

from jaxwolfe.backend import cache, jaxprs, platforms, primitives
from jaxwolfe.backend.jaxprs import JaxprEqn
from jaxwolfe.common import T

_TYPES = "bool float32 float64 int8 int32 int64 uint8 uint32 uint64"
DTYPES = frozenset(map(np.dtype, _TYPES.split()))

XLA_FINDS_KERNELS = (0, 12) <= jax.__version_info__ < (0, 12, 2)
"""Whether XLA makes kernels of small stretches by itself, so that a lone problem runs quickly."""

SWITCH = "JAXWOLFE_SINGLE_KERNEL"
"""The environment variable that turns all of this off when it is 0."""

NEEDS_NESTING = jax.__version_info__ >= (0, 12, 2)
"""Whether XLA refuses the whole request if a loop or a branch inside has operations that could run
side by side on arrays that are not tiny. A small problem then takes up to 15 times as long. So such
a body gets its own kernel: that is one operation, and stays a kernel whatever happens around it."""

TINY = 512
"""XLA runs operations one after another if none of their arrays has more bytes than this."""

LIBRARY_SIZE = 4096
"""XLA hands a reduction of this many elements to a library."""

MAX_EQUATIONS = 400
"""The time to compile a kernel grows faster than its length, so a longer objective stays out."""

MAX_WORK = 1e6
"""Beside an evaluation of so many multiply-adds, a kernel for the rest of an iteration saves
nothing. And it is compiled on one core, where many small ones use all."""

MAX_MATRIX = 1 << 16 if jax.__version_info__ >= (0, 12, 2) else LIBRARY_SIZE
"""A matrix with fewer entries is multiplied by a vector in the kernel. Before JAX 0.12.2, XLA
either needs a library for that or makes such kernels unasked.
A larger one gains from several cores."""


def fits(function: Any, *args: Any, max_matrix: int = MAX_MATRIX) -> bool:
    """Whether the jitted `function` can be one kernel."""
    if not _is_available():
        return False
    equations = jaxprs.equations(jaxprs.opened(function.trace(*args).jaxpr))
    return all(_is_plain(equation, max_matrix) for equation in equations)


def call(function: Callable[..., T], *args: Any) -> T:
    """Call a `function` that `fits` as one kernel. The call must not be vmapped."""
    # XLA would move a constant into the kernel, and leave its argument unused.
    args = jax.tree.map(lax.optimization_barrier, args)
    outputs = lax.platform_dependent(
        cpu=lambda: _as_kernel(_with_arguments, function, NEEDS_NESTING, args),
        default=lambda: _with_arguments(function, False, args),
    )
    return lax.optimization_barrier(outputs)[0]


def call_if_it_fits(function: Callable[..., T], *args: Any) -> T:
    return call(function, *args) if fits(function, *args) else function(*args)


@functools.partial(cache.jit, static_argnums=(0, 1))
def _with_arguments(function: Callable[..., T], nests: bool, args: Any) -> tuple[T, Any]:
    """An argument that is returned stays in use, whatever XLA simplifies."""
    results = _with_inner_kernels(function, *args) if nests else function(*args)
    return lax.optimization_barrier((results, jax.tree.leaves(args)))


def is_on_one_cpu() -> bool:
    """Whether what is being traced is for a CPU, and will not be split over devices."""
    mesh = jax.sharding.get_abstract_mesh()
    unsplit = jax.device_count() == 1 or (not mesh.empty and mesh.are_all_axes_manual)
    return platforms.is_cpu() and unsplit


def _is_available() -> bool:
    more_libraries = any(name in os.environ.get("XLA_FLAGS", "") for name in ("ynn", "onednn"))
    wanted = os.environ.get(SWITCH, "1").lower() not in ("0", "false", "no", "off")
    return wanted and is_on_one_cpu() and not more_libraries


def _is_plain(equation: JaxprEqn, max_matrix: int) -> bool:
    name = equation.primitive.name
    operands: list[Any] = [atom.aval for atom in equation.invars]
    if not all(getattr(operand, "dtype", None) in DTYPES for operand in operands):
        return False
    if name == "dot_general" and all(operand.ndim > 1 for operand in operands):
        return False  # A product of two matrices goes to a library, however small it is.
    if name in primitives.IN_A_KERNEL_IF_SMALL:
        sizes = [math.prod(operand.shape) for operand in operands]  # A symbolic one may be large.
        limit = max_matrix if name == "dot_general" else LIBRARY_SIZE
        return all(isinstance(size, int) and size < limit for size in sizes)
    return name in primitives.IN_A_KERNEL


def _as_kernel(jitted: Callable[..., T], *args: Any) -> T:
    """`jitted(*args)`, marked as one kernel. None of its results may be an argument unchanged."""
    return set_xla_metadata(jitted(*args), xla_cpu_small_call="true", inlineable="false")


def _with_inner_kernels(function: Callable[..., T], *args: Any) -> T:
    """`function(*args)`, with a kernel for the body of each loop and branch that needs one."""
    jaxpr, call = jaxprs.traced(lambda: function(*args))
    return call(_nested(jaxpr))


def _nested(body: Any) -> Any:
    def change(equation: JaxprEqn) -> JaxprEqn:
        is_control = equation.primitive.name in primitives.CONTROL_FLOW
        is_control &= not equation.params.get("branches_platforms")  # XLA sees only one.
        return jaxprs.rewrite_bodies(equation, _as_one_call if is_control else _nested)

    return jaxprs.rewrite(body, change)


def _as_one_call(closed: Any) -> Any:
    jaxpr = jaxprs.opened(closed := _nested(closed))
    if len(jaxpr.eqns) < 2 or not any(map(_has_large_array, jaxprs.equations(jaxpr))):
        return closed

    @jax.jit
    def body(*args: Any) -> list[Any]:
        return lax.optimization_barrier(jax.core.eval_jaxpr(jaxpr, closed.consts, *args))

    return jax.make_jaxpr(functools.partial(_as_kernel, body))(*closed.in_avals)


def _has_large_array(equation: JaxprEqn) -> bool:
    kinds: list[Any] = [atom.aval for atom in (*equation.invars, *equation.outvars)]
    sizes = [math.prod(kind.shape) * kind.dtype.itemsize for kind in kinds]
    return any(not isinstance(size, int) or size > TINY for size in sizes)

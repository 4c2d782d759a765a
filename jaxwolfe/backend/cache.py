"""`jax.jit` with a bound on what it keeps.

JAX keeps thousands of traces and executables for each function. A compiled solve can hold hundreds
of memory mappings, and Linux ends a process at 65,530. But JAX frees all that belongs to a function
when the function dies. So each signature gets a function of its own, and the oldest are dropped.
"""

import contextvars
import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np

from jaxwolfe.backend.transforms import batch_size, is_staging, is_transforming

MAX_PROGRAMS = 64

ALIGNMENT = 64
"""A CPU device uses a buffer that starts at a multiple of this in place, with no second copy."""

Functions = dict[Hashable, tuple[Any, Any]]
"""By signature: the jitted function of an outermost call and those that its trace needed, each with
the program that it was made for."""

_outermost: contextvars.ContextVar[Functions | None] = contextvars.ContextVar("call", default=None)


@functools.lru_cache(MAX_PROGRAMS)
def functions_of(signature: Hashable, staging: bool, problems: int) -> Functions:
    """The one table. Under `vmap`, JAX compiles again for each number of `problems`."""
    return {}


class jit:
    """`jax.jit` for a function of positional arguments.

    If its first argument holds a program, `program_of` finds that. A later transformation may run
    the program's Python code again, so it is reused only if that still does what it did.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        static_argnums: tuple[int, ...] = (),
        program_of: Callable[[Any], Any] = lambda first: None,
    ) -> None:
        self._function, self._static, self._program_of = function, static_argnums, program_of

    def __call__(self, *args: Any, variant: Hashable = None) -> Any:
        """Calls with different `variant`s share nothing."""
        staging = is_staging()
        jitted, functions, leaves = self._find(args, staging, variant)
        return _within(functions, jitted, leaves if staging else map(detached, leaves))

    def trace(self, *args: Any) -> Any:
        jitted, functions, leaves = self._find(args, staging=True)
        return _within(functions, jitted.trace, leaves)

    def _find(
        self, args: tuple[Any, ...], staging: bool, variant: Hashable = None
    ) -> tuple[Any, Functions, list[Any]]:
        """The jitted function for `args`, where it is kept, and the leaves to call it with."""
        static = {i: arg for i, arg in enumerate(args) if i in self._static}
        leaves, structure = jax.tree.flatten(
            [None if i in static else a for i, a in enumerate(args)]
        )
        key = self, variant, *static.values(), structure, *map(jax.typeof, leaves)
        functions, program = _outermost.get() if staging else None, self._program_of(args[0])
        if functions is None and program and program.is_fleeting:
            functions = {}
        elif functions is None:
            functions = functions_of(key, staging, 1 if staging else batch_size(leaves))
            kept = program and functions.get(key)
            if kept and is_transforming() and not kept[1].is_unchanged():
                functions.clear()
        if (found := functions.get(key)) is None:
            found = functions[key] = jax.jit(_of_leaves(self._function, structure, static)), program
        return found[0], functions, leaves


def detached(leaf: Any) -> Any:
    """A copy of a NumPy array. JAX may still read it after the call, when its owner is back."""
    if not isinstance(leaf, np.ndarray) or leaf.ndim == 0 or leaf.dtype == jax.dtypes.float0:
        return leaf.copy() if isinstance(leaf, np.ndarray) else leaf
    dtype = jax.typeof(leaf).dtype
    size = leaf.size * dtype.itemsize
    space = np.empty(size + ALIGNMENT, np.uint8)
    start = -space.ctypes.data % ALIGNMENT
    copy = space[start : start + size].view(dtype).reshape(leaf.shape)
    copy[...] = leaf
    return copy


def _of_leaves(
    function: Callable[..., Any], structure: Any, static: dict[int, Any]
) -> Callable[..., Any]:
    def flat(*leaves: Any) -> Any:
        return function(*(static.get(i, arg) for i, arg in enumerate(structure.unflatten(leaves))))

    flat.__name__ = function.__name__
    return flat


def _within(functions: Functions, function: Callable[..., Any], leaves: Any) -> Any:
    token = _outermost.set(functions)
    try:
        return function(*leaves)
    finally:
        _outermost.reset(token)

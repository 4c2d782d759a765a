"""`jax.jit` with a bound on what it keeps.

JAX keeps thousands of traces and executables for each function. A compiled solve can hold hundreds
of memory mappings, and Linux ends a process at 65,530. But JAX frees all that belongs to a function
when the function dies. So each signature gets a function of its own, and the oldest are dropped.
"""

import collections
import contextvars
import threading
import weakref
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np

from jaxwolfe.backend.transforms import is_staging, is_transforming

MAX_PROGRAMS = 64

ALIGNMENT = 64
"""A CPU device uses a buffer that starts at a multiple of this in place, with no second copy."""

Check = Callable[[], bool]


class _Entry:
    """A function for one signature, with the entries that its trace needed."""

    def __init__(self, function: Callable[..., Any], is_valid: Check) -> None:
        self.jitted, self.is_valid = jax.jit(function), is_valid
        self.nested: dict[Hashable, _Entry] = {}
        self.batches = 0
        """How often `vmap` has derived another program from it, which JAX keeps with it."""
        self.ahead_of_time: tuple[Any, Any] = None, None


class _Table:
    """Entries, the least recently used first."""

    def __init__(self) -> None:
        self.entries: collections.OrderedDict[Hashable, _Entry] = collections.OrderedDict()
        self.lock = threading.RLock()

    def get(self, key: Hashable) -> _Entry | None:
        with self.lock:
            if (entry := self.entries.get(key)) is not None:
                self.entries.move_to_end(key)
            return entry

    def put(self, key: Hashable, entry: _Entry) -> None:
        with self.lock:
            self.entries.pop(key, None)
            self.entries[key] = entry
            self.trim()

    def trim(self) -> None:
        with self.lock:
            while sum(max(entry.batches, 1) for entry in self.entries.values()) > MAX_PROGRAMS:
                self.entries.popitem(last=False)


_compiled, _traced = _Table(), _Table()
"""The entries of calls that are run, and of those that only become part of a larger program."""

_active: contextvars.ContextVar[_Entry | None] = contextvars.ContextVar("entry", default=None)
"""The entry of the outermost call."""


class jit:
    """`jax.jit` for a function of positional arguments.

    An argument may refer to Python code that a later transformation runs again. `validator` takes
    the first argument, and returns a check of whether that code still does what it did.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        static_argnums: tuple[int, ...] = (),
        validator: Callable[[Any], Check] = lambda first: lambda: True,
    ) -> None:
        self._function, self._static, self._validator = function, static_argnums, validator

    def __call__(self, *args: Any, variant: Hashable = None) -> Any:
        """Calls with different `variant`s share nothing."""
        staging = is_staging()
        entry, owner, leaves = self._find(args, staging, variant)
        return _within(owner, entry.jitted, leaves if staging else map(detached, leaves))

    def trace(self, *args: Any) -> Any:
        entry, owner, leaves = self._find(args, staging=True)
        return _within(owner, entry.jitted.trace, leaves)

    def compile(self, *args: Any) -> Callable[..., Any]:
        """The executable, which takes the leaves of the arguments that are not static."""
        entry, owner, leaves = self._find(args, staging=False)
        traced = _within(owner, entry.jitted.trace, leaves)
        if entry.ahead_of_time[0] != traced.jaxpr:  # A change of JAX's settings gives a new trace.
            entry.ahead_of_time = traced.jaxpr, traced.lower().compile()
        return entry.ahead_of_time[1]

    def _find(
        self, args: tuple[Any, ...], staging: bool, variant: Hashable = None
    ) -> tuple[_Entry, _Entry, list[Any]]:
        """The entry for `args`, the outermost entry, and the leaves to call it with."""
        static = {i: arg for i, arg in enumerate(args) if i in self._static}
        leaves, structure = jax.tree.flatten(
            [None if i in static else a for i, a in enumerate(args)]
        )
        key = self, variant, *static.values(), structure, *map(jax.typeof, leaves)

        def make() -> _Entry:
            return _Entry(_of_leaves(self._function, structure, static), self._validator(args[0]))

        if staging and (owner := _active.get()) is not None:
            return owner.nested.get(key) or owner.nested.setdefault(key, make()), owner, leaves
        table = _traced if staging else _compiled
        entry = table.get(key)
        if entry is None or (is_transforming() and not entry.is_valid()):
            table.put(key, entry := make())
        return entry, entry, leaves


def batch_counter() -> Callable[[], None]:
    """The function that a batching rule calls whenever it runs, if the rule is being made now."""
    maker = _active.get()
    reference = (lambda: None) if maker is None else weakref.ref(maker)

    def count() -> None:
        for entry in {reference(), _active.get()}:
            if entry is not None:
                entry.batches += 1
        _compiled.trim()
        _traced.trim()

    return count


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


def _within(owner: _Entry, function: Callable[..., Any], leaves: Any) -> Any:
    token = _active.set(owner)
    try:
        return function(*leaves)
    finally:
        _active.reset(token)

"""A cache key for a Python function that changes when anything that it reads changes.

Eager calls must not compile again for the same function. Its identity is not enough of a key: a
training loop may rebind a global `batch` that the loss reads, and the old trace would then
silently search on the old data. So the key follows closures, globals and attributes.
"""

import functools
import hashlib
import sysconfig
import types
from collections.abc import Hashable, Iterator
from typing import Any

import jax
import numpy as np

MAX_OBJECTS = 5_000
"""A function that reaches more objects than this is cheaper to trace than to walk."""

_INSTALLED = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})
_PLAIN = (bool, int, str, bytes, type(None), np.dtype, jax.tree_util.PyTreeDef)


class _Identity:
    """Compares by `is`, and keeps its object alive so that the id is not reused."""

    def __init__(self, target: Any) -> None:
        self.target = target

    def __hash__(self) -> int:
        return id(self.target)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other.target is self.target


def fingerprint(root: Any) -> Hashable | None:
    """The key for `root`, or `None` if it reaches a tracer or too many objects."""
    key: list[Hashable] = []
    seen: dict[int, tuple[int, Any]] = {}
    pending = [root]
    while pending:
        item = pending.pop()
        if isinstance(item, jax.core.Tracer) or len(key) > MAX_OBJECTS:
            return None
        if isinstance(item, _PLAIN):
            key.append((type(item), item))
        elif isinstance(item, float | complex | np.generic):
            key.append((type(item), repr(item)))
        elif id(item) in seen:
            key.append(seen[id(item)][0])
        else:
            seen[id(item)] = len(key), item
            label, children = _describe(item)
            key.append((label, len(children)))
            pending += children
    try:
        hash(signature := tuple(key))
    except (TypeError, ValueError):
        return None
    return signature


def _describe(item: Any) -> tuple[Hashable, list[Any]]:
    """What identifies `item` itself, and the objects that it holds."""
    if isinstance(item, np.ndarray):  # Mutable, so only its contents tell.
        return (item.shape, item.dtype, hashlib.sha256(item.tobytes()).digest()), []
    if isinstance(item, types.FunctionType):
        return _Identity(item.__code__), list(_read_by(item))
    if isinstance(item, types.MethodType):
        return type(item), [item.__func__, item.__self__]
    if isinstance(item, functools.partial):
        return type(item), [item.func, item.args, item.keywords]
    if isinstance(item, dict):
        return type(item), [*item.keys(), *item.values()]
    if isinstance(item, list | tuple | set | frozenset):
        return type(item), list(item)
    if isinstance(item, jax.Array | type | types.ModuleType) or not hasattr(item, "__dict__"):
        return _Identity(item), []
    methods = [m for cls in type(item).__mro__ for m in vars(cls).values() if _is_users(m)]
    return _Identity(item), [vars(item), *methods]


def _is_users(item: Any) -> bool:
    """Whether `item` is a function of the user's own. Libraries are trusted to be pure."""
    is_function = isinstance(item, types.FunctionType)
    return is_function and not item.__code__.co_filename.startswith(_INSTALLED)


def _read_by(function: types.FunctionType) -> Iterator[Any]:
    yield function.__defaults__
    yield function.__kwdefaults__
    for cell in function.__closure__ or ():
        try:
            yield cell.cell_contents
        except ValueError:  # Not assigned yet.
            yield None
    if _is_users(function):
        yield from (function.__globals__.get(name) for name in _names(function.__code__))


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)

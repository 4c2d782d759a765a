"""A key that is equal for two jaxprs only if they compute the same values.

Whatever is not understood is compared by identity, so a doubt costs a compilation, never an answer.
"""

import dataclasses
import hashlib
import types
import weakref
from typing import Any

import jax
import numpy as np

from jaxwolfe.backend import jaxprs, primitives
from jaxwolfe.backend.jaxprs import Literal

SMALL_ARRAY = 1024
"""A JAX array of up to this many elements is known by its contents, a larger one by identity."""

_PLAIN = frozenset([int, bool, str, type(None)])


class Structure:
    """The key of a jaxpr, and what was met on the way through it."""

    def __init__(self, parts: tuple[Any, ...], names: set[str], hides_derivatives: bool) -> None:
        self.parts, self._hash = parts, hash(parts)
        self.names = names
        """The names of all its primitives, at any depth."""
        self.hides_derivatives = hides_derivatives
        """Whether jaxprs with this key may differ in their derivatives."""

    def has_any(self, names: frozenset[str]) -> bool:
        return not self.names.isdisjoint(names)

    @property
    def may_lack_forward_mode(self) -> bool:
        return self.has_any(primitives.MAY_LACK_FORWARD_MODE)

    @property
    def can_run(self) -> bool:
        return not self.has_any(primitives.FAIL_WHEN_RUN)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Structure):
            return NotImplemented
        return self._hash == other._hash and self.parts == other.parts


class _Identity:
    """Compares by `is`, and keeps its object alive so that the id is not reused."""

    def __init__(self, target: Any) -> None:
        self.target = target

    def __hash__(self) -> int:
        return id(self.target)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other.target is self.target


# A jaxpr never changes, and that of a jitted function comes back at every call.
_known: weakref.WeakKeyDictionary[Any, Structure] = weakref.WeakKeyDictionary()


def structure_of(jaxpr: Any) -> Structure:
    """The structure of a jaxpr, with its constants if it is closed."""
    if (known := _known.get(jaxpr)) is None:
        known = _known[jaxpr] = _describe(jaxpr)
    return known


def _describe(closed: Any) -> Structure:
    jaxpr = jaxprs.opened(closed)
    numbers: dict[Any, int] = {}

    def define(variables: Any) -> tuple[Any, ...]:
        for variable in variables:
            numbers.setdefault(variable, len(numbers))
        return tuple(variable.aval for variable in variables)

    def read(atoms: Any) -> tuple[Any, ...]:
        return tuple(
            (atom.aval, key_of(np.asarray(atom.val)))
            if isinstance(atom, Literal)
            else numbers[atom]
            for atom in atoms
        )

    parts = [key_of(getattr(closed, "consts", [])), define([*jaxpr.constvars, *jaxpr.invars])]
    names: set[str] = set()
    hides_derivatives = False
    for equation in jaxpr.eqns:
        if not equation.outvars and not equation.effects:
            continue  # It does nothing.
        name, settings = equation.primitive.name, equation.params
        inside = list(map(structure_of, jaxprs.bodies(equation)))
        names.update([name], *(inner.names for inner in inside))
        if name in primitives.CUSTOM_DERIVATIVES:
            settings, hides_derivatives = settings["call_jaxpr"], True
        elif name == primitives.OPAQUE:
            settings = {key: _Identity(value) for key, value in settings.items()}
        elif name == "jit" and inside[0].hides_derivatives:
            # JAX keeps the trace of a jitted function with its derivatives, so identity will do.
            settings = settings | {"jaxpr": _Identity(settings["jaxpr"])}
        else:
            hides_derivatives |= any(inner.hides_derivatives for inner in inside)
        operation = equation.primitive, key_of(settings), equation.ctx
        parts.append((*operation, read(equation.invars), define(equation.outvars)))
    return Structure((*parts, read(jaxpr.outvars)), names, hides_derivatives)


def key_of(item: Any) -> Any:
    """A hashable stand-in for `item`, equal to another only if the two can be swapped."""
    if type(item) in _PLAIN:
        return type(item), item
    if jaxprs.is_jaxpr(item):
        return structure_of(item)
    if callable(item):
        return _key_of_callable(item)
    if isinstance(item, tuple | list):
        return type(item), *map(key_of, item)
    if isinstance(item, dict):
        return dict, *((name, key_of(value)) for name, value in item.items())
    if isinstance(item, float | complex):
        return type(item), repr(item)  # Tells 0 from −0, and lets NaN equal itself.
    if _is_readable(item):
        array = np.ascontiguousarray(item)
        return (
            np.shape(item),
            array.dtype,
            hashlib.sha256(array.reshape(-1).view("u1").data).digest(),
        )
    return _by_equality(item)


def _key_of_callable(item: Any) -> Any:
    """Two that compare equal may still do different things, such as append to different lists."""
    if isinstance(item, types.MethodType | types.BuiltinMethodType):  # Made anew at each lookup.
        return _Identity(item.__self__), getattr(item, "__func__", item.__name__)
    if type(item).__module__.partition(".")[0] not in ("jax", "jaxlib"):
        return _Identity(item)
    if dataclasses.is_dataclass(item):  # JAX's wrapper of a callback.
        return type(item), *(key_of(getattr(item, f.name)) for f in dataclasses.fields(item))
    return _by_equality(item)


def _by_equality(item: Any) -> Any:
    try:
        hash(item)
    except TypeError:
        return _Identity(item)
    return type(item), item


def _is_readable(item: Any) -> bool:
    """Whether `item` is an array of numbers whose bytes are at hand."""
    if isinstance(item, jax.core.Tracer):
        return False
    if isinstance(item, jax.Array):
        is_key = jax.dtypes.issubdtype(item.dtype, jax.dtypes.extended)
        return item.size <= SMALL_ARRAY and item.is_fully_addressable and not is_key
    return isinstance(item, np.ndarray | np.generic) and item.dtype.kind != "O" and item.nbytes > 0

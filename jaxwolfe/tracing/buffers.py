"""A jaxpr that is kept must not refer to a NumPy array that its owner can still change.

JAX does not copy what a jitted function closes over, and reads it again at each compilation.
"""

import weakref
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxwolfe.backend import jaxprs
from jaxwolfe.backend.jaxprs import JaxprEqn, Literal

_copies: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()
"""`None` for a jaxpr that needs no copy. One that comes back at every call is copied once."""


def with_own_buffers(body: Any) -> Any:
    """`body`, open or closed, with a copy of every NumPy array in it at any depth."""
    if body not in _copies:
        copy = jaxprs.rewrite(body, _with_own_operands)
        if outputs := _copied(jaxprs.opened(copy).outvars):
            copy = jaxprs.replace(copy, outvars=outputs)
        if consts := _copied(getattr(copy, "consts", [])):
            copy = copy.replace(consts=consts)
        _copies[body], _copies[copy] = copy, None
    return _copies[body] or body


def _with_own_operands(equation: JaxprEqn) -> JaxprEqn:
    equation = jaxprs.rewrite_bodies(equation, with_own_buffers)
    operands = _copied(equation.invars)
    return equation.replace(invars=operands) if operands else equation


def _copied(items: Sequence[Any]) -> list[Any] | None:
    """`items` with a copy of each NumPy array, or `None` if they hold none."""

    def copy(item: Any) -> Any:
        if isinstance(item, Literal) and isinstance(item.val, np.ndarray):
            return Literal(item.val.copy(), item.aval)
        return item.copy() if isinstance(item, np.ndarray) else item

    copies = list(map(copy, items))
    return None if jaxprs.are_identical(copies, items) else copies

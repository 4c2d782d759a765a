"""A jaxpr that is kept must not refer to a NumPy array that its owner can still change.

JAX does not copy what a jitted function closes over, and reads it again at each compilation.
"""

import weakref
from typing import Any

import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxprs_in_params

_copies: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()
"""`None` for a jaxpr that needs no copy. One that comes back at every call is copied once."""


_JAXPRS = (Jaxpr, ClosedJaxpr)


def with_own_buffers(jaxpr: Any) -> Any:
    """`jaxpr`, open or closed, with a copy of every NumPy array in it at any depth."""
    if jaxpr not in _copies:
        copy = _copied(jaxpr)
        _copies[jaxpr], _copies[copy] = copy, None
    return _copies[jaxpr] or jaxpr


def _copied(closed: Any) -> Any:
    jaxpr = closed.jaxpr if isinstance(closed, ClosedJaxpr) else closed
    equations = tuple(map(_own_equation, jaxpr.eqns))
    outputs, consts = _own(jaxpr.outvars), getattr(closed, "consts", [])
    same_body = _is_same(equations, jaxpr.eqns) and outputs is jaxpr.outvars
    if not same_body:
        jaxpr = jaxpr.replace(eqns=equations, outvars=outputs)
    if not isinstance(closed, ClosedJaxpr):
        return jaxpr
    copies = _own(consts)
    return closed if same_body and copies is consts else closed.replace(jaxpr=jaxpr, consts=copies)


def _own_equation(equation: Any) -> Any:
    if Literal not in map(type, equation.invars) and not any(jaxprs_in_params(equation.params)):
        return equation
    operands, values = _own(equation.invars), list(equation.params.values())
    settings = _own(values)
    if operands is equation.invars and settings is values:
        return equation
    return equation.replace(
        invars=operands, params=dict(zip(equation.params, settings, strict=True))
    )


def _own(item: Any) -> Any:
    """`item` itself, unless something in it had to be copied."""
    if isinstance(item, np.ndarray):
        return item.copy()
    if isinstance(item, Literal):
        return Literal(item.val.copy(), item.aval) if isinstance(item.val, np.ndarray) else item
    if isinstance(item, _JAXPRS):
        return with_own_buffers(item)
    if type(item) in (tuple, list):
        parts = type(item)(map(_own, item))
        return item if _is_same(parts, item) else parts
    return item


def _is_same(new: Any, old: Any) -> bool:
    return all(a is b for a, b in zip(new, old, strict=True))

"""Which arguments a function would compute with in 64 bits, if it got them as they are.

With `t` a NumPy array of Unix times, `t - t[0]` is exact under `jax.grad`, which hands `t` on
untouched. As an input of a float32 trace, `t` is rounded first.
"""

import inspect
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Jaxpr, Literal, jaxprs_in_params

_REARRANGING = """
    abs broadcast_in_dim concatenate copy dynamic_slice gather neg reshape rev slice split squeeze
    stack transpose unstack"""
REARRANGING = frozenset(_REARRANGING.split())
"""These give the same result whether their operands are rounded before or after."""

Sources = frozenset[int] | None
"""The wide inputs that a value comes from. `None` if JAX would have computed it in any case."""


_needs: weakref.WeakKeyDictionary[Any, set[int]] = weakref.WeakKeyDictionary()


def needs_of(function: Callable[..., Any]) -> set[int]:
    """A place to note the arguments that `function` computed with. It saves a trace next time."""
    code = getattr(inspect.unwrap(function), "__code__", None)
    return set() if code is None else _needs.setdefault(code, set())


def is_wide(leaf: Any) -> bool:
    """Whether JAX would narrow `leaf`."""
    if type(leaf) is float:
        return not jax.enable_x64.value
    is_numpy = isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind in "fciu"
    return is_numpy and jax.dtypes.canonicalize_dtype(leaf.dtype) != leaf.dtype


def computed_with(jaxpr: Jaxpr, inputs: Sequence[Any]) -> set[int]:
    """The places of the wide `inputs`, the last of `jaxpr`, that NumPy would compute with."""
    sources = [
        None if isinstance(leaf, jax.Array) else frozenset([place] if is_wide(leaf) else [])
        for place, leaf in enumerate(inputs)
    ]
    return _follow(jaxpr, sources) if any(sources) else set()


def _follow(jaxpr: Jaxpr, sources: Sequence[Sources]) -> set[int]:
    known: dict[Any, Sources] = dict.fromkeys(jaxpr.constvars, frozenset())
    known |= zip(reversed(jaxpr.invars), reversed(sources), strict=False)
    found: set[int] = set()
    for equation in jaxpr.eqns:
        operands: list[Any] = [
            frozenset() if isinstance(atom, Literal) else known.get(atom)
            for atom in equation.invars
        ]
        if None not in operands:
            joined = frozenset().union(*operands)
            known |= dict.fromkeys(equation.outvars, joined)
            found |= set() if _only_rearranges(equation) else joined
        elif any(operands):  # A body reads what it closes over as its own operands.
            for inner in jaxprs_in_params(equation.params):
                is_test = inner is getattr(equation.params.get("cond_jaxpr"), "jaxpr", None)
                found |= _follow(inner, _of_test(equation, operands) if is_test else operands)
    return found


def _of_test(loop: Any, operands: list[Sources]) -> list[Sources]:
    """The operands of a `while` that its test sees."""
    own, others = loop.params["cond_nconsts"], loop.params["body_nconsts"]
    return operands[:own] + operands[own + others :]


def _only_rearranges(equation: Any) -> bool:
    if equation.primitive.name == "convert_element_type":
        return np.dtype(equation.outvars[0].aval.dtype).kind in "fc"
    return equation.primitive.name in REARRANGING

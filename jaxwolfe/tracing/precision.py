"""Hands a function those of its 64-bit arguments untraced that it computes with.

With `t` a NumPy array of Unix times, `t - t[0]` is exact under `jax.grad`, which hands `t` on
untouched. As an input of a float32 trace, `t` is rounded first.
"""

import inspect
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxwolfe.backend import jaxprs, primitives
from jaxwolfe.backend.jaxprs import Jaxpr, JaxprEqn
from jaxwolfe.common import T
from jaxwolfe.inputs.refusal import unless_refused

_JAX = -1
"""Among the places that a value comes from: an array that is JAX's in any case."""

_needs: weakref.WeakKeyDictionary[Any, set[int]] = weakref.WeakKeyDictionary()


def needs_of(function: Callable[..., Any]) -> set[int]:
    """A place to note the arguments that `function` computed with. It saves a trace next time."""
    function = inspect.unwrap(getattr(function, "__func__", function))
    return _needs.setdefault(function, set()) if inspect.isfunction(function) else set()


def with_all_digits(
    trace: Callable[[set[int]], tuple[Any, T]],
    leaves: Sequence[Any],
    traced: set[int],
    needs: set[int] | None,
) -> tuple[Any, T]:
    """`trace(traced)`, less the places of the 64-bit `leaves` that the function computes with.

    `trace` returns a closed jaxpr first, whose last inputs are the traced leaves. The places in
    `needs`, or for `None` all, are left untraced from the outset. New ones are added to it.
    A function that takes only JAX's arrays gets them rounded.
    """
    wide = {place for place in traced if _is_wide(leaves[place])}
    expected = wide if needs is None else wide & needs
    if expected and (found := unless_refused(lambda: trace(traced - expected))):
        traced = traced - expected
    else:
        found = trace(traced)
    needed = _computed_with(jaxprs.opened(found[0]), leaves, traced) if wide & traced else set()
    if needed and (exact := unless_refused(lambda: trace(traced - needed))):
        if needs is not None:
            needs |= needed
        return exact
    return found


def _is_wide(leaf: Any) -> bool:
    """Whether JAX would narrow `leaf`."""
    if type(leaf) is float:
        return not jax.enable_x64.value
    is_numpy = isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind in "fciu"
    return is_numpy and jax.dtypes.canonicalize_dtype(leaf.dtype) != leaf.dtype


def _computed_with(jaxpr: Jaxpr, leaves: Sequence[Any], traced: set[int]) -> set[int]:
    """The places of the wide leaves that NumPy would compute with, if they were not `traced`."""
    found: set[int] = set()

    def transfer(equation: JaxprEqn, operands: list[set[int] | None]) -> set[int]:
        sources = set().union(*filter(None, operands))
        if _JAX not in sources and not _is_exact(equation):
            found.update(sources)
        elif sources != {_JAX}:  # A body reads what it closes over as its own operands.
            jaxprs.enter(equation, operands, transfer)
        return {_JAX} if _JAX in sources else sources

    def source(place: int) -> set[int] | None:
        if isinstance(leaves[place], jax.Array):
            return {_JAX}
        return {place} if _is_wide(leaves[place]) else None

    others = [{_JAX}] * (len(jaxpr.invars) - len(traced))
    jaxprs.propagate(jaxpr, [*others, *map(source, sorted(traced))], transfer)
    return found


def _is_exact(equation: Any) -> bool:
    if equation.primitive.name == "convert_element_type":
        return np.dtype(equation.outvars[0].aval.dtype).kind in "fc"
    return equation.primitive.name in primitives.EXACT

"""Integer data as floats, which cannot wrap round, unless the function needs the integers."""

import contextlib
import contextvars
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, jaxprs_in_params

from jaxwolfe.common import PyTree, T
from jaxwolfe.objective import inputs

_REFUSALS = (*inputs.REFUSALS, DeprecationWarning)
_is_trial = contextvars.ContextVar("trying_floats", default=False)


def _would_wrap(leaf: Any) -> bool:
    """Whether `leaf` has integers beyond the range of the type that JAX would give it."""
    if not isinstance(leaf, np.ndarray) or leaf.dtype.kind not in "iu" or not leaf.size:
        return False
    limits = np.iinfo(jax.dtypes.canonicalize_dtype(leaf.dtype))
    return bool(leaf.min() < limits.min or leaf.max() > limits.max)


def without_wrapping(use: Callable[[PyTree], T], tree: PyTree) -> T:
    """`use(tree)` with floats for integers that JAX cannot hold, unless it needs seeds there."""
    if any(map(_would_wrap, jax.tree.leaves(tree))):
        with contextlib.suppress(*_REFUSALS), _trying_floats():
            return use(jax.tree.map(lambda x: inputs.as_floats(x) if _would_wrap(x) else x, tree))
    return use(tree)


def with_floats(use: Callable[[PyTree], T], name: str, tree: PyTree, dtype: Any) -> T:
    """`use(tree)` with floats for every integer array that it does not need as an index."""
    leaves, structure = jax.tree.flatten(tree)
    places = [place for place, leaf in enumerate(leaves) if _is_integer_array(leaf)]

    def attempt(floats: list[int]) -> T:
        given = list(leaves)
        for place in places:
            leaf = leaves[place]
            wide = leaf.astype("int32") if leaf.dtype.itemsize < 4 else leaf
            given[place] = inputs.as_floats(leaf, dtype) if place in floats else wide
        with _trying_floats() if floats else contextlib.nullcontext():
            return use(jax.tree.unflatten(structure, given))

    if not places:
        return use(tree)
    with contextlib.suppress(*_REFUSALS):
        return attempt(places)
    floats: list[int] = []
    result = attempt(floats)
    for place in places if len(places) > 1 else []:
        with contextlib.suppress(*_REFUSALS):
            result = attempt([*floats, place])
            floats.append(place)
    if any(_would_wrap(leaves[place]) for place in places if place not in floats):
        raise OverflowError(
            f"{name} is used as integers, but has some that do not fit in 32 bits. Pass the "
            "indices and the measurements as separate arrays, or set jax_enable_x64."
        )
    return result


@contextlib.contextmanager
def _trying_floats() -> Iterator[None]:
    """Makes errors of the uses of a float as an integer that JAX lets pass for now."""
    token = _is_trial.set(True)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("error", ".*integer", DeprecationWarning)  # By `one_hot`.
            yield
    finally:
        _is_trial.reset(token)


def check_seeds(jaxpr: Jaxpr) -> None:
    """While floats are tried in place of integers, refuse a `jaxpr` that seeds a key with one."""
    if not _is_trial.get():
        return
    floats = set()
    for equation in jaxpr.eqns:
        name, last = equation.primitive.name, [atom.aval for atom in equation.invars[-1:]]
        is_float = any(getattr(kind, "dtype", None) in (np.float32, np.float64) for kind in last)
        if name == "convert_element_type" and is_float:
            floats.add(id(equation.outvars[0]))
        if name in ("random_seed", "random_fold_in") and (
            is_float or id(equation.invars[-1]) in floats
        ):
            raise TypeError("A seed must be an integer.")
        for inner in jaxprs_in_params(equation.params):
            check_seeds(inner)


def _is_integer_array(leaf: Any) -> bool:
    return isinstance(leaf, np.ndarray | jax.Array) and jnp.issubdtype(leaf.dtype, jnp.integer)

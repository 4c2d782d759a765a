"""From the user's `lower=` and `upper=` to a `Box`."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxwolfe.backend import cache
from jaxwolfe.common import Leaves, PyTree, is_traced
from jaxwolfe.inputs import conversion, trees
from jaxwolfe.inputs.trees import Skeleton
from jaxwolfe.linalg.box import Box


def read_box(lower: PyTree, upper: PyTree, params: Leaves, skeleton: Skeleton) -> Box | None:
    """The box for `params`, or `None` if there are no bounds."""
    if lower is None and upper is None:
        return None
    names = trees.leaf_names("params", params, skeleton)
    sides = [
        list(
            map(
                functools.partial(_side, side, none),
                spread(side, bound, params, skeleton),
                params,
                names,
            )
        )
        for side, none, bound in [("lower", -np.inf, lower), ("upper", np.inf, upper)]
    ]
    for name, low, high in zip(names, *sides, strict=True):
        if not is_traced((low, high)) and np.any(crossed := low > high):
            at = tuple(map(int, np.argwhere(crossed)[0]))
            raise ValueError(
                f"lower must not exceed upper, but for {name}{list(at) or ''} they are "
                f"{low[at]} and {high[at]}."
            )
    valid: Any = np.True_
    return _checked(*sides) if is_traced(sides) else Box(sides[0], sides[1], valid)


def spread(side: str, bound: PyTree, params: Leaves, skeleton: Skeleton) -> list[Any]:
    """The part of `bound` that goes with each moving leaf of params."""
    count = skeleton.structure.num_leaves
    bound = jax.tree.map(functools.partial(conversion.native, side), bound)
    places, found = skeleton.structure.unflatten(range(count)), [None] * count

    shapes = [np.shape(leaf) for leaf in jax.tree.leaves(skeleton.fill(params, [0] * count))]

    def give(part: PyTree, places: PyTree) -> None:
        for place in jax.tree.leaves(places):
            found[place] = part

    def walk(part: PyTree, places: PyTree) -> None:
        is_row = isinstance(places, list | tuple)
        of_numbers = is_row and all(isinstance(p, int) and not shapes[p] for p in places)
        # A list, a tuple and an array of numbers all stand for each other.
        is_vector = of_numbers and trees.is_array(part) and part.ndim == 1
        if is_vector or (is_row and type(part) in (list, tuple)):
            for item, place in zip(part, places, strict=True):
                walk(item, place)
        elif isinstance(places, int) or part is None or jax.tree_util.all_leaves([part]):
            give(part, places)
        else:
            jax.tree.map(walk, part, places, is_leaf=lambda node: node is not part)

    try:
        walk(bound, places)
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"{side} must be a number, an array or a prefix of params, {skeleton.structure}, "
            f"got {jax.tree.structure(bound)}."
        ) from error
    return [part for part, taken in zip(found, skeleton.taken, strict=True) if taken]


def _side(side: str, none: float, bound: Any, leaf: jax.Array, name: str) -> Any:
    array = like_leaf(side, none, bound, leaf, name)
    is_known = not is_traced(array)
    if is_known and np.any(np.isnan(array)):
        raise ValueError(f"{side} for {name} is NaN. For no bound, use None or an infinity.")
    if is_known and np.any(array == -none):
        raise ValueError(f"{side} for {name} is {-none}, which leaves no finite value.")
    if jnp.iscomplexobj(leaf) and (not is_known or np.any(array != none)):
        raise ValueError(f"{name} is complex, so it cannot have a {side} bound. Give it None.")
    return array


def like_leaf(side: str, none: float, bound: Any, leaf: jax.Array, name: str) -> Any:
    """A part of the argument `side` as a real array like `leaf`: of NumPy, unless it is traced."""
    if isinstance(bound, list | tuple):
        bound = [none if part is None else part for part in bound]
    bound = none if bound is None else bound
    library: Any = jnp if is_traced(bound) else np
    if not all(isinstance(x, int | float) or trees.is_array(x) for x in jax.tree.leaves(bound)):
        raise TypeError(f"{side} for {name} must be real numbers, got {bound!r}.")
    array = library.asarray(conversion.as_array(side, bound))
    if jnp.iscomplexobj(array):
        raise TypeError(f"{side} for {name} must be real numbers, got {array.dtype}.")
    try:
        with np.errstate(over="ignore"):
            return library.broadcast_to(array.astype(jnp.finfo(leaf.dtype).dtype), leaf.shape)
    except ValueError as error:
        raise ValueError(
            f"{side} for {name} must broadcast to its shape, {leaf.shape}, got {array.shape}."
        ) from error


@cache.jit
def _checked(lower: Leaves, upper: Leaves) -> Box:
    pairs = zip(lower, upper, strict=True)
    flags = [jnp.all((low <= high) & (low < jnp.inf) & (high > -jnp.inf)) for low, high in pairs]
    valid = functools.reduce(jnp.logical_and, flags)
    lower = [jnp.where(valid, low, -jnp.inf) for low in lower]
    return Box(lower, [jnp.where(valid, high, jnp.inf) for high in upper], valid)

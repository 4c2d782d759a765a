"""Splitting a user's pytree into the arrays that take part and everything else."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxwolfe.common import Leaves, PyTree
from jaxwolfe.inputs import conversion
from jaxwolfe.inputs.conversion import as_inexact
from jaxwolfe.linalg import vectors


def is_array(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        holds_numbers = leaf.dtype.kind not in "OSUMm" and leaf.dtype.names is None
        return holds_numbers and leaf.dtype != jax.dtypes.float0
    return isinstance(leaf, jax.Array)


def is_inexact_array(leaf: Any) -> bool:
    return is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.inexact)


def is_inexact(leaf: Any) -> bool:
    return isinstance(leaf, float | complex) or is_inexact_array(leaf)


def _is_number(leaf: Any) -> bool:
    if is_array(leaf):
        return is_inexact_array(leaf) or jnp.issubdtype(leaf.dtype, jnp.signedinteger)
    return isinstance(leaf, int | float | complex) and not isinstance(leaf, bool)


@dataclasses.dataclass(frozen=True)
class Skeleton:
    """A pytree with some leaves taken out."""

    structure: Any
    taken: tuple[bool, ...]
    rest: tuple[Any, ...]

    def fill(self, leaves: Iterable[Any], rest: Iterable[Any] | None = None) -> PyTree:
        """The tree with `leaves` in the gaps and, if given, `rest` in the other places."""
        inside, outside = iter(leaves), iter(self.rest if rest is None else rest)
        return self.structure.unflatten(next(inside if t else outside) for t in self.taken)

    def fill_only(self, leaves: Iterable[Any]) -> PyTree:
        """The tree with `leaves` in the gaps and `None` elsewhere: the shape of a gradient."""
        return self.fill(leaves, [None] * len(self.rest))

    def with_arrays_apart(self) -> tuple[Leaves, Callable[[Leaves, Leaves], PyTree]]:
        """The arrays among the other leaves, and a `fill` that takes them too and holds none."""
        fixed, settings = split(list(self.rest), is_array)
        shell = dataclasses.replace(self, rest=())
        return fixed, lambda leaves, fixed: shell.fill(leaves, settings.fill(fixed))


def split(tree: PyTree, take: Callable[[Any], bool] | Sequence[bool]) -> tuple[list[Any], Skeleton]:
    """Take out the leaves picked by `take`: a test, or one flag for each leaf."""
    leaves, structure = jax.tree.flatten(tree)
    taken = tuple(map(take, leaves) if callable(take) else take)
    pairs = list(zip(leaves, taken, strict=True))
    rest = tuple(leaf for leaf, t in pairs if not t)
    return [leaf for leaf, t in pairs if t], Skeleton(structure, taken, rest)


def split_params(params: PyTree, *, promote_integers: bool) -> tuple[Leaves, Skeleton]:
    """The leaves of `params` to optimise, as floating-point arrays.

    In dicts, lists and tuples those are all the numbers. A model class keeps settings among its
    leaves, such as a size or a dropout rate, so there only floating-point arrays count.
    """
    params = _with_arrays(params) if promote_integers else params
    has_weights = any(map(is_inexact_array, jax.tree.leaves(params)))
    in_container = _is_number if promote_integers else is_inexact

    flags: list[bool] = []
    for node in jax.tree.leaves(params, is_leaf=is_no_container):
        is_model = has_weights and not _is_number(node)
        flags += map(is_inexact_array if is_model else in_container, jax.tree.leaves(node))
    leaves, skeleton = split(params, flags)
    if not leaves:
        hint = ""
        if "Placeholder" in type(params).__name__:
            hint = " In place of optax.tree.map_params, call init on sharded params."
        raise ValueError(
            f"params must hold at least one floating-point array, got {params!r}.{hint}"
        )
    return [as_inexact(leaf) for leaf in leaves], skeleton


def _with_arrays(start: PyTree) -> PyTree:
    """A start with arrays for its Series and the like, and floats for its unsigned numbers.

    A flat list of numbers is a vector, as in SciPy.
    Among other leaves, a range is a setting, and a JAX array of pairs of uint32 a random key.
    """
    if conversion.is_vector(start):
        return conversion.as_floats(conversion.as_array("params", start))
    is_alone = len(jax.tree.leaves(start)) == 1

    def converted(leaf: Any) -> Any:
        if isinstance(leaf, range) and not is_alone:
            return leaf
        leaf = conversion.native("params", leaf)
        is_unsigned = is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.unsignedinteger)
        is_key = isinstance(leaf, jax.Array) and leaf.dtype == np.uint32 and leaf.shape[-1:] == (2,)
        return conversion.as_floats(leaf) if is_unsigned and (is_alone or not is_key) else leaf

    return jax.tree.map(converted, start, is_leaf=is_no_container)


def is_no_container(node: Any) -> bool:
    return not isinstance(node, Mapping | list | tuple)


def leaf_names(name: str, leaves: Leaves, skeleton: Skeleton) -> list[str]:
    """How a user would write each of `leaves`, in a tree called `name`."""
    places = jax.tree.leaves_with_path(skeleton.fill_only(leaves))
    return [name + jax.tree_util.keystr(path) for path, _ in places]


def align(name: str, tree: PyTree, params: Leaves, skeleton: Skeleton) -> Leaves:
    """The leaves of `tree`, a direction or a gradient, that go with the leaves of `params`.

    Where `params` has a leaf that is not optimised, `tree` may have anything or `None`.
    """
    try:
        found = skeleton.structure.flatten_up_to(tree)
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"{name} must have the structure of params, {skeleton.structure}, "
            f"got {jax.tree.structure(tree)}."
        ) from error
    found = [leaf for leaf, taken in zip(found, skeleton.taken, strict=True) if taken]

    def where(index: int) -> str:
        return leaf_names(name, params, skeleton)[index]

    aligned = []
    for index, (leaf, like) in enumerate(zip(found, params, strict=True)):
        read = conversion.as_array if conversion.is_sequence(leaf) else conversion.native
        leaf = read(name, leaf)
        if not _is_number(leaf):
            raise ValueError(
                f"{name} must have the structure of params: {where(index)} should be an array "
                f"of shape {like.shape}, got {type(leaf).__name__}."
            )
        if np.shape(leaf) != like.shape:
            raise ValueError(
                f"{where(index)} must have the shape of params, {like.shape}, got {np.shape(leaf)}."
            )
        if jnp.iscomplexobj(leaf) and not jnp.iscomplexobj(like):
            raise TypeError(f"{where(index)} is complex, but params is real there.")
        leaf = as_inexact(leaf)
        # A float32 direction for 16-bit parameters keeps its precision.
        fits = leaf.dtype in (like.dtype, vectors.wide_dtype(like.dtype))
        aligned.append(leaf if fits else leaf.astype(like.dtype))
    return aligned

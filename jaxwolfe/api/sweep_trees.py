"""Which leaves of a sweep's arguments are mapped, and which of its results get a batch axis."""

import itertools
import sys
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxwolfe.common import PyTree
from jaxwolfe.inputs import conversion, narrowing, trees
from jaxwolfe.inputs.trees import Skeleton


class Arguments(NamedTuple):
    mapped: list[Any]
    """With their batch axis first."""
    shared: list[Any]
    size: int
    arrays: Skeleton
    """Where `mapped` and `shared` go, among the leaves that are no settings."""
    settings: Skeleton

    def of_one(self, row: list[Any], shared: list[Any]) -> tuple[Any, Any]:
        """The `args` and `kwargs` of one problem."""
        return self.settings.fill(self.arrays.fill(row, shared))


def split_arguments(args: tuple[Any, ...], kwargs: Any, in_axes: Any) -> Arguments:
    each = tuple(in_axes) if isinstance(in_axes, list | tuple) else (in_axes,) * len(args)

    def is_axis(node: Any) -> bool:
        return node is None

    def with_arrays(axis: int | None, tree: PyTree) -> PyTree:
        return tree if axis is None else _lists_as_arrays(tree)

    try:
        given = jax.tree.map(with_arrays, (each, 0), (args, kwargs), is_leaf=is_axis)
        spread = jax.tree.broadcast((each, 0), given, is_leaf=is_axis)
    except ValueError as error:
        raise ValueError(
            f"in_axes must be an integer, None or a tuple that matches the {len(args)} "
            f"positional arguments, got {in_axes}."
        ) from error
    leaves, settings = without_settings(given)
    axes = settings.structure.flatten_up_to(spread)
    axes = [axis for axis, taken in zip(axes, settings.taken, strict=True) if taken]
    leaves, arrays = trees.split(leaves, [axis is not None for axis in axes])
    mapped = list(map(_axis_first, leaves, (axis for axis in axes if axis is not None)))
    paths = itertools.compress(jax.tree.leaves_with_path(given), settings.taken)
    for (path, _), leaf in zip(itertools.compress(paths, arrays.taken), mapped, strict=True):
        narrowing.check(_name(path), leaf)
    sizes = {len(leaf) for leaf in mapped}
    if len(sizes) != 1:
        raise ValueError(
            f"in_axes must map axes of one and the same size, got sizes {sorted(sizes)}."
        )
    return Arguments(mapped, list(arrays.rest), sizes.pop(), arrays, settings)


def _name(path: Any) -> str:
    """How to call the leaf at `path` in `(args, kwargs)`."""
    return f"The mapped argument {('args', 'kwargs')[path[0].idx]}{jax.tree_util.keystr(path[1:])}"


def without_settings(tree: PyTree) -> tuple[list[Any], Skeleton]:
    """Take out all but the settings: functions, strings, and a model's leaves that are no arrays.

    A model is an Equinox module, which keeps a dropout rate or a size among its leaves.
    """
    model = getattr(sys.modules.get("equinox"), "Module", ())
    flags: list[bool] = []
    for node in jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, model)):
        if isinstance(node, model):
            flags += map(trees.is_array, jax.tree.leaves(node))
        else:
            flags.append(not (callable(node) or type(node) is str))
    return trees.split(tree, flags)


def _lists_as_arrays(tree: PyTree) -> PyTree:
    """A list of numbers or of rows is an array. A tuple of lists is several."""

    def is_leaf(node: Any) -> bool:
        return conversion.is_series(node) or trees.is_no_container(node)

    def converted(node: Any) -> Any:
        return (
            conversion.as_array("A mapped argument", node) if conversion.is_series(node) else node
        )

    return jax.tree.map(converted, tree, is_leaf=is_leaf)


def _axis_first(leaf: Any, axis: int) -> Any:
    leaf = conversion.native("A mapped argument", leaf)
    if not -np.ndim(leaf) <= axis < np.ndim(leaf):
        raise ValueError(
            f"in_axes asks for axis {axis} of an argument of shape {np.shape(leaf)}. For one that "
            "all problems share, pass None, as in in_axes=(0, None)."
        )
    library = np if isinstance(leaf, np.ndarray) else jnp
    return library.moveaxis(leaf, axis, 0) if axis else leaf

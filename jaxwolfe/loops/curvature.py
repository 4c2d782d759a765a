"""A direction rule's memory as the user holds it.

It is `{label: {"0": array, ...}}`: plain dicts, which any checkpoint library restores without a
template. The label names the solver and the shapes of the parameters. Users store it, so the
format never changes.
"""

import functools
import zlib
from typing import Any

import jax
import jax.numpy as jnp

from jaxwolfe.common import Leaves, select
from jaxwolfe.directions.rule import Rule
from jaxwolfe.linalg import vectors
from jaxwolfe.objective.packing import packer

Curvature = dict[str, dict[str, jax.Array]]


def label(rule: Rule, params: Leaves) -> str:
    shapes = _checksum([leaf.shape for leaf in params])
    return f"{type(rule).__name__}_{vectors.size(params)}_{shapes}{rule.label_suffix}"


def _checksum(shapes: list[tuple[int, ...]]) -> str:
    return f"{zlib.crc32(str(shapes).encode()):08x}"


def solver_name(label: str) -> str:
    return str(label).partition("_")[0]


def export(memory: Any, label: str) -> Curvature:
    # Even a rule without a memory gives one array, so that the whole can be mapped and saved.
    leaves = [*jax.tree.leaves(memory), jnp.zeros((), bool)]
    return {label: {str(index): leaf for index, leaf in enumerate(leaves)}}


def checked(curvature: Any) -> Curvature | None:
    """The `curvature=` argument."""
    is_labelled = isinstance(curvature, dict) and len(curvature) == 1
    if curvature is not None and not (is_labelled and isinstance([*curvature.values()][0], dict)):
        raise TypeError(
            "curvature must be the second result of minimize(..., return_curvature=True), "
            f"got {type(curvature).__name__}."
        )
    return curvature


@jax.jit
def to_carry(hint: Curvature | None, rule: Rule, params: Leaves) -> Curvature:
    """`hint`, or a blank one, with exactly the types that a solve from `params` returns."""
    name, packed = label(rule, params), vectors.widen(packer(params)(params))
    memory = rule.blank(packed) if hint is None else adopt(hint, name, rule, packed)
    return export(rule.stored(memory), name)


def adopt(curvature: Curvature, label: str, rule: Rule, params: Leaves) -> Any:
    """The memory in `curvature`, or a blank one if it is not finite."""
    blank, (stored,) = rule.stored(rule.blank(params)), curvature
    # Up to 0.4, a list of numbers as the start was so many scalars. The memory is the same.
    size = params[0].size
    if stored != label and stored == label.replace(_checksum([(size,)]), _checksum([()] * size)):
        curvature = {label: curvature[stored]}
    found, expected = (jax.tree.map(jnp.shape, c) for c in (curvature, export(blank, label)))
    if found != expected:
        theirs, ours = (str(name).split("_")[:2] for name in (*curvature, label))
        cause = (
            "another solver"
            if theirs[0] != ours[0]
            else "other shapes or another memory_size or max_axis"
        )
        raise ValueError(
            f"curvature comes from {cause}: it is {' for '.join(theirs)} unknowns, and this solve "
            f"is {' for '.join(ours)}. To give each problem of a batch its own, map over it."
        )
    blanks, structure = jax.tree.flatten(blank)
    leaves = [jnp.asarray(curvature[label][str(index)]) for index in range(len(blanks))]
    memory = jax.tree.unflatten(structure, vectors.cast_like(leaves, blanks))
    flags = [jnp.all(jnp.isfinite(leaf)) for leaf in [*leaves, *jax.tree.leaves(memory)]]
    is_finite = functools.reduce(jnp.logical_and, flags, jnp.ones((), bool))
    return rule.restored(select(is_finite, memory, blank))

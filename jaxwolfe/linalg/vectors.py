"""Arithmetic on pytrees of real or complex arrays, as vectors of a real space.

Every cast is explicit, so mixed trees work under strict dtype promotion. Sums are written as
`sum(a * b)`, which keeps sharded leaves sharded and never drops to an accelerator's fast,
low-precision matrix unit.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxwolfe.backend import mesh_axes
from jaxwolfe.backend.cpu import sums
from jaxwolfe.common import Flag, PyTree, Scalar

MANY_LEAVES, SMALL_LEAF = 16, 4096
"""With more leaves than the first, those of at most the second size are reduced as one."""


def wide_dtype(dtype: Any) -> np.dtype:
    """The dtype that arithmetic on `dtype` is done in: float32 for the 16-bit types."""
    return np.dtype(dtype if np.dtype(dtype).itemsize >= 4 else np.float32)


def scalar_dtype(tree: PyTree) -> np.dtype:
    """The real dtype of steps and slopes for `tree`."""
    double = any(jnp.finfo(leaf.dtype).bits == 64 for leaf in jax.tree.leaves(tree))
    return np.dtype(np.float64 if double else np.float32)


def epsilon(tree: PyTree) -> float:
    """The machine epsilon of the coarsest leaf."""
    return max(float(jnp.finfo(leaf.dtype).eps) for leaf in jax.tree.leaves(tree))


def size(tree: PyTree) -> int:
    """The number of real unknowns."""
    return sum(leaf.size * (1 + jnp.iscomplexobj(leaf)) for leaf in jax.tree.leaves(tree))


def widen(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: leaf.astype(wide_dtype(leaf.dtype)), tree)


def cast_like(tree: PyTree, like: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf, other: leaf.astype(other.dtype), tree, like)


def conj(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: leaf.conj() if jnp.iscomplexobj(leaf) else leaf, tree)


def zeros_like(tree: PyTree) -> PyTree:
    return jax.tree.map(jnp.zeros_like, tree)


def negate(tree: PyTree) -> PyTree:
    return jax.tree.map(jnp.negative, tree)


def scale(factor: Scalar, tree: PyTree) -> PyTree:
    """`factor * tree`, widened."""
    return jax.tree.map(lambda leaf: factor.astype(leaf.dtype) * leaf, widen(tree))


def add_scaled(tree: PyTree, factor: Scalar, other: PyTree) -> PyTree:
    """`tree + factor * other`, widened."""
    return jax.tree.map(jnp.add, widen(tree), scale(factor, other))


def subtract(a: PyTree, b: PyTree) -> PyTree:
    """`a - b`, widened."""
    return jax.tree.map(jnp.subtract, widen(a), widen(b))


def move(params: PyTree, step: Scalar, direction: PyTree) -> PyTree:
    """`params + step * direction`, rounded as `optax.apply_updates` rounds the same update."""
    update = cast_like(scale(step, direction), direction)
    return cast_like(jax.tree.map(jnp.add, widen(params), widen(update)), params)


def total(tree: PyTree) -> Scalar:
    """The sum of all the components of a real tree."""
    dtype = scalar_dtype(tree)
    return _reduce(tree, lambda leaf: sums.total(leaf).astype(dtype), jnp.add)


def _reduce(tree: PyTree, of_leaf: Callable[[jax.Array], Scalar], combine: Any) -> Scalar:
    """A reduction over all leaves. Many small ones are joined first, since each takes its own
    kernels. And XLA would repeat a long chain of `combine` in every kernel that uses the result."""
    leaves = jax.tree.leaves(tree)
    if len(leaves) <= MANY_LEAVES:
        return functools.reduce(combine, map(of_leaf, leaves))

    def is_small(leaf: jax.Array) -> bool:
        is_whole = mesh_axes.explicit_mesh(leaf) is None
        return leaf.size <= SMALL_LEAF and leaf.dtype == leaves[0].dtype and is_whole

    small = [leaf.ravel() for leaf in leaves if is_small(leaf)]
    others = [of_leaf(leaf) for leaf in leaves if not is_small(leaf)]
    joined = [of_leaf(jnp.concatenate(small))] if small else []
    return jax.lax.optimization_barrier(functools.reduce(combine, joined + others))


def dot(a: PyTree, b: PyTree) -> Scalar:
    """The real inner product, Re Σ conj(a)·b."""
    return total(jax.tree.map(lambda x, y: (x * y).real, conj(widen(a)), widen(b)))


def norm(tree: PyTree) -> Scalar:
    """The Euclidean norm."""
    return jnp.sqrt(dot(tree, tree))


def largest(tree: PyTree) -> Scalar:
    """The largest absolute component."""
    dtype = scalar_dtype(tree)
    return _reduce(tree, lambda leaf: jnp.max(jnp.abs(leaf), initial=0).astype(dtype), jnp.maximum)


def unit_scale(grad: PyTree) -> Scalar:
    """The factor that makes the largest component of `grad` 1: a first step without curvature."""
    return reciprocal(largest(grad))


def reciprocal(size: jax.Array) -> jax.Array:
    """1 / `size`, or 0 if that would be infinite. Unlike a CPU, a GPU keeps denormal numbers."""
    vanishes = jnp.abs(size) < jnp.finfo(size.dtype).tiny
    return jnp.where(vanishes, 0, 1 / jnp.where(vanishes, 1, size))


def within(tree: PyTree, bound: Scalar) -> Flag:
    """`largest(tree) <= bound`, several times quicker: XLA does not vectorise a maximum."""
    flags = [jnp.all(jnp.abs(leaf).astype(bound.dtype) <= bound) for leaf in jax.tree.leaves(tree)]
    return functools.reduce(jnp.logical_and, flags)


def any_of(flags: PyTree) -> Flag:
    """Whether any component of a boolean tree holds."""
    return functools.reduce(jnp.logical_or, map(jnp.any, jax.tree.leaves(flags)))


def distance(a: PyTree, b: PyTree) -> Scalar:
    """The sum of the absolute differences. Equal infinities are 0 apart."""
    return total(jax.tree.map(lambda x, y: jnp.where(x == y, 0, abs(x - y)), widen(a), widen(b)))


def ravel_real(tree: PyTree) -> tuple[jax.Array, Callable[[jax.Array], PyTree]]:
    """`tree` as one real vector on each device, and the function back to a widened tree."""
    leaves, structure = jax.tree.flatten(widen(tree))
    dtype, whole = scalar_dtype(leaves), mesh_axes.gathered(leaves)
    parts = [(leaf.real, leaf.imag) if jnp.iscomplexobj(leaf) else (leaf,) for leaf in whole]
    flat, unravel = ravel_pytree(jax.tree.map(lambda part: part.astype(dtype), parts))

    def restore(vector: jax.Array) -> PyTree:
        joined = [jax.lax.complex(*p) if len(p) == 2 else p[0] for p in unravel(vector)]
        return jax.tree.unflatten(
            structure, map(mesh_axes.sharded_like, cast_like(joined, leaves), leaves)
        )

    return flat, restore

"""Limited-memory BFGS from a first matrix that is diagonal in a learnt basis for each leaf.

The basis is one rotation for each axis, as in Shampoo and SOAP. Those learn from gradients. This
learns from ŷ = y/√(s·y), because ŷŷᵀ is what a BFGS update adds to the Hessian.

Leaves of one type are stacked, so that the code for them is compiled once.
"""

import collections
import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax

from jaxwolfe.backend import mesh_axes
from jaxwolfe.backend.branches import seldom
from jaxwolfe.backend.products import precise
from jaxwolfe.common import Flag, Leaves, PyTree, Scalar, first_match, pytree_class, select, static
from jaxwolfe.directions import two_loop
from jaxwolfe.directions.rule import Context, Rule, Step
from jaxwolfe.directions.two_loop import Ring
from jaxwolfe.inputs.trees import Skeleton
from jaxwolfe.linalg import eigenbasis, vectors
from jaxwolfe.linalg.secant import SecantPair
from jaxwolfe.objective.packing import Layout

MAX_AXIS = 512

DECAY = 0.95
"""What a step leaves of the running means."""

PERIOD = 10
"""The bases are turned once in so many steps."""

DAMPING_DECAY, MIN_DAMPING = 0.8, 1e-3
"""The damping falls from 1 by the first factor at each step, down to the second. With a lower floor
the loss ends as low, but the weights can run along directions that the data do not see."""

WARM_UP = 50
"""The first steps are those of plain L-BFGS, which in that time solves a penalty term."""

TRIAL_PERIOD, TRIAL_STEPS = 200, 5
"""Once in a period, a few steps use the preconditioner even if a scalar fits better. The pairs of
plain steps favour the scalar, and can shut it out for long."""

RETREAT, SHORTEST = 0.7, 0.1
"""A failed search shortens the next direction by the first factor, and the pairs are dropped only
below the second. Mostly the cause is noise in the values, which hides all that a step along the
gradient could gain."""

PerAxis = list[jax.Array | None]
"""A square matrix for each axis of a leaf, or `None` for an axis that is not rotated."""


class Preconditioner(NamedTuple):
    """Each list has an entry for each stack of leaves, or for each leaf when it is stored."""

    factors: list[PerAxis]
    """The running mean of ŷ, contracted with itself over all the other axes."""
    bases: list[PerAxis]
    """The eigenvectors of `factors`."""
    squares: Leaves
    """The running mean of the square of ŷ in those bases."""
    num_pairs: Scalar

    def regrouped(self, how: Callable[[list[PyTree]], list[PyTree]]) -> "Preconditioner":
        return Preconditioner(how(self.factors), how(self.bases), how(self.squares), self.num_pairs)


class Memory(NamedTuple):
    ring: Ring
    preconditioner: Preconditioner
    scale: Scalar
    """The factor of the first matrix, such that ŷ·H₀ŷ = 1 for the newest pair."""
    is_used: Flag
    """Whether the preconditioner fits that pair. Otherwise H₀ is `scale` times the identity."""
    length: Scalar
    """The share of the direction that is left after the failed searches since the last step."""


@pytree_class
class KronLBFGS(Rule):
    memory_size: int | None = static()
    max_axis: int | None = static()
    """Either size is `None` if it was traced. Only `blank` needs them."""
    layout: Layout | None = static(default=None)
    stacks: tuple[tuple[int, ...], ...] = static(default=())
    """The places of the leaves in each stack."""

    leaves_bounds_late = True

    def for_params(self, params: Leaves, skeleton: Skeleton) -> Self:
        places = collections.defaultdict(list)
        for place, leaf in enumerate(params):
            places[leaf.shape, leaf.dtype].append(place)
        stacks = tuple(map(tuple, places.values()))
        return dataclasses.replace(self, layout=Layout.of(params, skeleton), stacks=stacks)

    @property
    def label_suffix(self) -> str:
        return f"_{self.max_axis}"

    def blank(self, params: Leaves) -> Memory:
        ring = Ring.blank(params, self.memory_size)
        scale, is_used = jnp.ones((), ring.weights.dtype), jnp.zeros((), bool)
        return Memory(
            ring, self._blank_preconditioner(params), scale, is_used, jnp.ones_like(scale)
        )

    def stored(self, memory: Memory) -> Memory:
        return memory._replace(preconditioner=memory.preconditioner.regrouped(self._unstacked))

    def restored(self, stored: Memory) -> Memory:
        preconditioner = stored.preconditioner.regrouped(self._stacked)
        return stored._replace(ring=stored.ring.mended(), preconditioner=preconditioner)

    def learn(self, memory: Memory, pair: SecantPair, forget: Flag, step: Step | None) -> Memory:
        if step is not None:
            blank = functools.partial(self._blank_preconditioner, pair.s)
            memory = memory._replace(
                preconditioner=seldom(step.starts_over, blank, memory.preconditioner),
                length=jnp.where(step.starts_over, 0, memory.length),
            )
        learnt = functools.partial(self._learnt, memory.preconditioner, lax.stop_gradient(pair))
        kept = memory.preconditioner, memory.scale, memory.is_used
        length = first_match(
            (forget, RETREAT * memory.length), (pair.taken, 1), otherwise=memory.length
        )
        ring = memory.ring.with_pair(pair, length < SHORTEST)
        preconditioner, scale, is_used = seldom(pair.is_usable, learnt, kept)
        return Memory(ring, preconditioner, scale, is_used, length)

    def direction(self, memory: Memory, context: Context) -> PyTree:
        bases, diagonal = memory.preconditioner.bases, _diagonal(memory.preconditioner)

        def first_matrix(vector: Leaves) -> Leaves:
            rotated = map(_rotated, self._split(vector), bases)
            scaled = map(jnp.divide, rotated, diagonal)
            image = self._joined(list(map(_rotated_back, scaled, bases)), vector)
            return vectors.scale(memory.scale, select(memory.is_used, image, vector))

        length = jnp.where(memory.length < SHORTEST, 1, memory.length)
        return vectors.scale(length, two_loop.direction(memory.ring, first_matrix, context))

    def _blank_preconditioner(self, params: Leaves) -> Preconditioner:
        leaves, longest = self._split(params), two_loop.known("max_axis", self.max_axis)

        @jax.vmap
        def identities(leaf: jax.Array) -> PerAxis:
            return [
                jnp.eye(size, dtype=leaf.dtype) if 1 < size <= longest else None
                for size in leaf.shape
            ]

        bases, num_pairs = list(map(identities, leaves)), jnp.zeros((), jnp.int32)
        return Preconditioner(
            vectors.zeros_like(bases), bases, vectors.zeros_like(leaves), num_pairs
        )

    def _learnt(self, old: Preconditioner, pair: SecantPair) -> tuple[Preconditioner, Scalar, Flag]:
        """The preconditioner after a usable `pair`, with the `scale` and `is_used` of `Memory`."""
        s, y = (self._split(vectors.scale(lax.rsqrt(pair.sy), x)) for x in (pair.s, pair.y))
        ss, yy = vectors.dot(s, s), vectors.dot(y, y)
        y_in_range = select(jnp.isfinite(yy), y, vectors.zeros_like(y))
        factors = jax.tree.map(
            _running_mean, old.factors, list(map(_contractions, y_in_range, old.factors))
        )
        turned = functools.partial(jax.tree.map, jax.vmap(eigenbasis.improved), old.bases, factors)
        bases = seldom(old.num_pairs % PERIOD == 0, turned, old.bases)
        of_s, of_y = ([jnp.square(x) for x in map(_rotated, v, bases)] for v in (s, y_in_range))
        squares = list(map(_running_mean, old.squares, of_y))
        new = Preconditioner(factors, bases, squares, old.num_pairs + 1)

        diagonal = _diagonal(new)
        y_h_y = vectors.total(list(map(jnp.divide, of_y, diagonal)))
        misfit = y_h_y * vectors.dot(of_s, diagonal)
        fits_better = misfit < yy * ss
        is_on_trial = new.num_pairs % TRIAL_PERIOD < TRIAL_STEPS
        is_used = (new.num_pairs >= WARM_UP) & (fits_better | is_on_trial)
        is_used &= (misfit > 0) & jnp.isfinite(misfit)
        return new, 1 / jnp.where(is_used, y_h_y, yy), is_used

    def _split(self, vector: Leaves) -> Leaves:
        """The stacks, whole on each device. A complex one gets an axis for its two parts."""
        assert self.layout is not None
        stacks = self._stacked(jax.tree.leaves(self.layout.unpack(mesh_axes.gathered(vector))))
        return [jnp.stack([x.real, x.imag], -1) if jnp.iscomplexobj(x) else x for x in stacks]

    def _joined(self, stacks: Leaves, like: Leaves) -> Leaves:
        assert self.layout is not None
        whole = [
            x if x.ndim == len(shape) else lax.complex(x[..., 0], x[..., 1])
            for x, shape in zip(self._unstacked(stacks), self.layout.shapes, strict=True)
        ]
        return list(map(mesh_axes.sharded_like, self.layout.pack(whole, like), like))

    def _stacked(self, of_leaves: list[PyTree]) -> list[PyTree]:
        alike = ([of_leaves[place] for place in places] for places in self.stacks)
        return [jax.tree.map(lambda *arrays: jnp.stack(arrays), *trees) for trees in alike]

    def _unstacked(self, of_stacks: list[PyTree]) -> list[PyTree]:
        by_place = {
            place: jax.tree.map(operator.itemgetter(row), tree)
            for places, tree in zip(self.stacks, of_stacks, strict=True)
            for row, place in enumerate(places)
        }
        return [by_place[place] for place in sorted(by_place)]


def rotation_costs(params: Leaves, max_axis: int) -> tuple[int, int]:
    """The multiply-adds of a step's rotations, and the entries of the factors and bases."""
    axes = [(n, leaf.size) for leaf in params for n in leaf.shape if 1 < n <= max_axis]
    # Five products with the leaf, and a dozen of square matrices for a new basis.
    work = sum(5 * n * size + 12 * n**3 // PERIOD for n, size in axes)
    return work, sum(2 * n**2 for n, _ in axes)


def _diagonal(preconditioner: Preconditioner) -> Leaves:
    """The Hessian's diagonal in the learnt bases, relative to its mean, and damped."""
    squares = preconditioner.squares
    total = vectors.total(squares)
    damping = jnp.maximum(
        DAMPING_DECAY ** preconditioner.num_pairs.astype(total.dtype), MIN_DAMPING
    )
    per_mean = vectors.reciprocal(total / vectors.size(squares))
    return [x + damping.astype(x.dtype) for x in vectors.scale(per_mean, squares)]


def _running_mean(old: jax.Array, new: jax.Array) -> jax.Array:
    return DECAY * old + (1 - DECAY) * new


@jax.vmap
def _contractions(leaf: jax.Array, like: PerAxis) -> PerAxis:
    def over_the_others(axis: int) -> jax.Array:
        others = [other for other in range(leaf.ndim) if other != axis]
        return precise(functools.partial(jnp.tensordot, axes=(others, others)), leaf, leaf)

    return [None if matrix is None else over_the_others(axis) for axis, matrix in enumerate(like)]


@jax.vmap
def _rotated(leaf: jax.Array, bases: PerAxis) -> jax.Array:
    """`leaf` in the coordinates of `bases`."""
    for axis, basis in enumerate(bases):
        if basis is not None:
            turned = precise(functools.partial(jnp.tensordot, axes=(axis, 0)), leaf, basis)
            leaf = jnp.moveaxis(turned, -1, axis)
    return leaf


def _rotated_back(leaf: jax.Array, bases: PerAxis) -> jax.Array:
    return _rotated(leaf, jax.tree.map(jnp.matrix_transpose, bases))

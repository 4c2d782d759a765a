"""BFGS with a dense inverse Hessian."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxwolfe.backend.branches import choose, either
from jaxwolfe.common import Flag, PyTree, Scalar, select
from jaxwolfe.directions.rule import Context, Rule, Step
from jaxwolfe.linalg import vectors
from jaxwolfe.linalg.secant import SecantPair
from jaxwolfe.linalg.vectors import unit_scale

MAX_UNKNOWNS = 4096
"""At this size the matrix takes 128 MiB in float64, and every step rewrites it."""

OVERSIZE = 3.0
"""The first step runs along the stiffest directions, so the matrix that it suggests is too small.
Much more than this, and the second step can leave the basin."""

INFANCY, YOUTH = 2, 5
"""For the first of these numbers of steps, the matrix is scaled up as a whole. Until the second,
all is scaled but what the last step taught, so one stiff direction cannot hold the others back."""

MAX_GROWTH, MIN_NOVELTY = 1e3, 1e-6
"""That rest grows by at most this factor, and only if it has this share in the step."""

MIN_BIGGS = 0.5
"""Biggs's factor is the curvature at the end of a step over the mean one, by the cubic through its
values. Below this, the matrix seems too small because the loss is flattening out."""

CUBIC_SHARE, BIGGS_RANGE = 0.75, (0.2, 3.5)
"""How much of that factor is believed, and within what range."""

LONG_STEP, CLEAR = 0.01, 1e3
"""It is believed only if s·y is this share of the value, and this many times its error: more than
the noise of an inexact objective."""

MAX_EXCESS = 4.0
"""The rank-one update's Broyden parameter has no bound, so it is cut off this far above 1."""

CHANCE, MAX_SPREAD = 50.0, 1e8
"""Scales that are estimated from one step can differ by the first factor and still be alike.
Beyond the second they are more likely to come from a symmetry of the start."""


class Model(NamedTuple):
    inverse_hessian: jax.Array
    informed: Flag
    """Whether the matrix holds anything learnt since the last restart."""


class Notes(NamedTuple):
    age: Scalar | int = 0
    """The steps since the start or the last restart."""
    last_y: PyTree = None
    is_warm: Flag | None = None
    """Whether the matrix comes from an earlier solve. It may be too small, but it has its shape."""


@dataclasses.dataclass(frozen=True)
class BFGS(Rule):
    def blank(self, params: PyTree) -> Model:
        size = vectors.size(params)
        if size > MAX_UNKNOWNS:
            raise ValueError(
                f"bfgs keeps a dense matrix and takes at most {MAX_UNKNOWNS} real unknowns, but "
                f"params has {size}. Use jaxwolfe.lbfgs instead."
            )
        return Model(jnp.eye(size, dtype=vectors.scalar_dtype(params)), jnp.zeros((), bool))

    def learn(
        self, memory: Model, pair: SecantPair, forget: Flag, unbatched: bool = False
    ) -> Model:
        return _learnt(memory, Notes(), pair, forget, None, unbatched)

    def notes(self, params: PyTree, given: Model | None) -> Notes:
        return Notes(jnp.zeros((), jnp.int32), vectors.zeros_like(params), given and given.informed)

    def learn_in_solve(
        self, memory: Model, notes: Notes, pair: SecantPair, step: Step
    ) -> tuple[Model, Notes]:
        age = jnp.where(step.forget, 0, notes.age + pair.taken.astype(jnp.int32))
        is_warm = None if notes.is_warm is None else notes.is_warm & ~step.forget
        after = Notes(age, select(pair.taken, pair.y, notes.last_y), is_warm)
        return _learnt(memory, notes, pair, step.forget, step, step.unbatched), after

    def direction(self, memory: Model, context: Context) -> PyTree:
        flat, restore = vectors.ravel_real(context.grad)
        newton = _times(memory.inverse_hessian, flat)
        return restore(
            -choose(~memory.informed, lambda: unit_scale(flat) * flat, newton, context.unbatched)
        )


def _learnt(
    memory: Model, notes: Notes, pair: SecantPair, forget: Flag, step: Step | None, unbatched: bool
) -> Model:
    update = functools.partial(_updated, memory, notes, pair, step, unbatched)
    learnt = choose(pair.is_usable, update, memory, unbatched)
    return learnt._replace(informed=learnt.informed & ~forget)


def _biggs_factor(pair: SecantPair, step: Step | None) -> tuple[Scalar, Flag | bool]:
    """The factor, and whether the step is long enough for no noise to be behind it."""
    if step is None:
        return jnp.ones_like(pair.sy), False
    slope, error = vectors.dot(pair.s, step.start.grad), step.value_error
    sy, slope, start, end = (
        number.astype(error.dtype) for number in (pair.sy, slope, step.start.value, step.end.value)
    )
    # Where the values cannot tell, the loss may be flattening out by any amount.
    biggs = jnp.where(sy > error, 1 - 6 * (end - start - slope - sy / 2) / sy, 0)
    is_long = sy > LONG_STEP * jnp.abs(end) + CLEAR * error
    return jnp.clip(biggs.astype(pair.sy.dtype), *BIGGS_RANGE), is_long


def _updated(
    memory: Model, notes: Notes, pair: SecantPair, step: Step | None, unbatched: bool
) -> Model:
    """An update of Broyden's family. Its parameter is 1 for BFGS, and any from 0 up stays definite.

    BFGS soon corrects a matrix that is too large, but hardly one that is too small. Such a matrix
    is scaled up while it is young, or as far as the loss is flattening out. More would spoil what
    it knows, so the rest is left to the parameter that gives the symmetric rank-one update.
    """
    s, y = (vectors.ravel_real(change)[0] for change in pair[:2])
    sy, (biggs, is_long) = pair.sy, _biggs_factor(pair, step)
    # y is taken times `factor`. The first step goes blind, and is often too long for any cubic.
    factor = jnp.where(memory.informed & is_long, 1 + CUBIC_SHARE * (biggs - 1), 1)
    first = functools.partial(_first_matrix, pair, step, y)
    grown = functools.partial(_grown, memory.inverse_hessian, notes.last_y, y, sy / factor)
    rescaled = functools.partial(either, memory.informed, grown, first, unbatched)
    young = (notes.age >= INFANCY) & (notes.age < YOUTH) & (biggs > MIN_BIGGS)
    young = young if notes.is_warm is None else young & ~notes.is_warm
    matrix = choose(~memory.informed | young, rescaled, memory.inverse_hessian, unbatched)
    image, weight = _times(matrix, y), 1 / sy
    ratio = jnp.sum(y * image) * (weight * factor)  # y·Hy / s·y, which is 1 for the right size.

    least = jnp.where(notes.age < INFANCY, 0, jnp.square(biggs))
    shrunk = jnp.minimum(jnp.maximum(ratio, least), 1)
    growth = 1 / shrunk
    left = growth * ratio
    room = jnp.maximum(shrunk - ratio, ratio / MAX_EXCESS)
    excess = jnp.where(ratio < shrunk, shrunk / room, 0)
    broyden = 1 + excess * left
    shared = growth * broyden * weight
    of_s = (1 + broyden * left) * (weight / factor) * s - shared * image
    of_image = growth**2 * excess * weight * factor * image - shared * s

    sound = (ratio > 0) & jnp.isfinite(jnp.sum(of_s * s + of_image * image))
    growth = jnp.where(sound, growth, 1)
    of_s, of_image, image = (jnp.where(sound, part, 0) for part in (of_s, of_image, image))
    matrix = growth * matrix + s[:, None] * of_s[None] + image[:, None] * of_image[None]
    return Model(matrix, memory.informed | sound)


def _grown(matrix: jax.Array, last_y: PyTree, y: jax.Array, wanted: Scalar) -> jax.Array:
    """`matrix` scaled up towards y·H·y = `wanted`, but with the secant of the step before kept."""
    if last_y is None:
        return matrix
    known = vectors.ravel_real(last_y)[0]
    image, kept = _times(matrix, y), _times(matrix, known)
    square = jnp.sum(known * kept)
    inverse = jnp.where(square > 0, 1 / square, 0)
    share = jnp.sum(kept * y) * inverse
    novel = jnp.sum((y - share * known) * (image - share * kept))
    more = jnp.clip((wanted - jnp.sum(y * image)) / novel, 0, MAX_GROWTH)
    grown = matrix + more * (matrix - kept[:, None] * (inverse * kept)[None])
    return jnp.where((novel > MIN_NOVELTY * wanted) & (more > 0), grown, matrix)


def _first_matrix(pair: SecantPair, step: Step | None, y: jax.Array) -> jax.Array:
    """A multiple of the identity, but larger for a parameter whose scale is clearly the larger."""
    diagonal, sy = jnp.ones_like(y), pair.sy
    if step is not None:
        lows = [jnp.min(leaf, initial=jnp.inf).astype(sy.dtype) for leaf in step.scaling]
        least = functools.reduce(jnp.minimum, lows)
        diagonal = jnp.square(jnp.clip(_safe_scaling(pair, step) / (CHANCE * least), 1, MAX_SPREAD))
    diagonal *= OVERSIZE * sy / jnp.sum(y * diagonal * y)
    return jnp.diag(jnp.where(jnp.isfinite(diagonal), diagonal, 0))


def _safe_scaling(pair: SecantPair, step: Step) -> jax.Array:
    """`step.scaling` as one real vector, capped so that no parameter moves by more than its size.

    Where the loss is nearly flat in a parameter, its estimated scale is huge, and it would leap to
    where no gradient can bring it back. After a restart, that is worth the risk.
    """
    share = jax.lax.rsqrt(jnp.maximum(jnp.abs(step.end.value).astype(pair.sy.dtype), pair.sy))

    def safe(scale: jax.Array, start: jax.Array) -> jax.Array:
        most = share.astype(scale.dtype) * jnp.abs(start)
        scale = jnp.where((most > 0) & ~step.after_restart, jnp.minimum(scale, most), scale)
        return jax.lax.complex(scale, scale) if jnp.iscomplexobj(start) else scale

    starts = vectors.subtract(step.end.params, pair.s)
    return vectors.ravel_real(jax.tree.map(safe, step.scaling, starts))[0]


def _times(matrix: jax.Array, vector: jax.Array) -> jax.Array:
    return jnp.matmul(matrix, vector, precision="highest")

"""BFGS with a dense inverse Hessian."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxwolfe.backend.branches import choose, computed_once, seldom
from jaxwolfe.backend.platforms import barrier_on_cpu
from jaxwolfe.common import Flag, PyTree, Scalar, pytree_class, select
from jaxwolfe.directions import dense_start, scales
from jaxwolfe.directions.first import first_direction
from jaxwolfe.directions.rule import Context, Rule, Step
from jaxwolfe.linalg import dense, vectors
from jaxwolfe.linalg.secant import SecantPair

MAX_UNKNOWNS = 4096
"""At this size the matrix takes 128 MiB in float64, and every step rewrites it."""

LARGE = 128
"""From so many unknowns, a copy of the matrix costs more than a branch."""

CHANCE = 50.0
"""Scales that are estimated from one step can differ by this factor and still be alike."""

FULL_SCALING_STEPS = 2
"""For this many steps, a matrix that is too small is scaled up as a whole."""

PARTIAL_SCALING_STEPS = 5
"""Until this step, all of it is scaled up but what the last step taught, so one stiff direction
cannot hold the others back."""

MIN_NOVELTY = 1e-6
"""Rescale only if this share of y is independent of the previous y."""

MIN_BIGGS = 0.5
"""Biggs's factor is the curvature at the end of a step over the mean one, by the cubic through its
values. Below this, the matrix seems too small because the loss is flattening out."""

CUBIC_SHARE, BIGGS_RANGE = 0.75, (0.2, 3.5)
"""How much of Biggs's factor is believed, and within what range."""

LONG_STEP, CLEAR = 0.01, 1e3
"""Biggs's factor is believed only if s·y is this share of the value, and this many times its error.
That keeps kinks and rounding out of the matrix."""

MAX_EXCESS = 4.0
"""The rank-one update's Broyden parameter has no bound, so it is cut off this far above 1."""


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


@pytree_class
class BFGS(Rule):
    def blank(self, params: PyTree) -> Model:
        return Model(dense_start.identity("bfgs", params, MAX_UNKNOWNS), jnp.zeros((), bool))

    def learn(self, memory: Model, pair: SecantPair, forget: Flag, step: Step | None) -> Model:
        notes, unbatched = (Notes(), False) if step is None else (step.notes, step.unbatched)
        update = functools.partial(_updated, memory, notes, pair, step, unbatched)
        is_large = len(memory.inverse_hessian) >= LARGE and not unbatched
        learnt = update() if is_large else choose(pair.is_usable, update, memory, unbatched)
        return learnt._replace(informed=learnt.informed & ~forget)

    def notes(self, params: PyTree, given: Model | None) -> Notes:
        return Notes(jnp.zeros((), jnp.int32), vectors.zeros_like(params), given and given.informed)

    def notes_after(self, notes: Notes, pair: SecantPair, forget: Flag) -> Notes:
        return Notes(
            age=jnp.where(forget, 0, notes.age + pair.taken.astype(jnp.int32)),
            last_y=select(pair.taken, pair.y, notes.last_y),
            is_warm=None if notes.is_warm is None else notes.is_warm & ~forget,
        )

    def direction(self, memory: Model, context: Context) -> PyTree:
        flat, restore = vectors.ravel_real(context.grad)
        newton = restore(-dense.times(memory.inverse_hessian, flat))
        # A solve scales its first matrix instead, by what the first step shows.
        first = functools.partial(first_direction, context, stretches=not context.in_solve)
        return choose(~memory.informed, first, newton, context.unbatched)


def _replaced(
    matrix: jax.Array, flag: Flag, by: Callable[[], jax.Array], unbatched: bool
) -> jax.Array:
    """`by() if flag else matrix`, with no copy of a large one even where a batch is possible."""
    if unbatched or len(matrix) < LARGE:
        return choose(flag, by, matrix, unbatched)
    return seldom(flag, by, matrix)


def _biggs_factor(pair: SecantPair, step: Step | None) -> tuple[Scalar, Flag | bool]:
    """The factor, and whether the step is long enough for no noise to be behind it."""
    if step is None:
        return jnp.ones_like(pair.sy), False
    slope, error = vectors.dot(pair.s, step.start.grad), scales.value_error(step)
    sy, slope, start, end = (
        number.astype(error.dtype) for number in (pair.sy, slope, step.start.value, step.end.value)
    )
    # Where the values cannot tell, the loss may be flattening out by any amount.
    biggs = jnp.where(sy > error, 1 - 6 * (end - start - slope - sy / 2) / sy, 0)
    is_long = sy > LONG_STEP * jnp.abs(end) + CLEAR * error
    factor = jnp.clip(biggs.astype(pair.sy.dtype), *BIGGS_RANGE)
    return computed_once((factor, is_long), step.unbatched)


def _updated(
    memory: Model, notes: Notes, pair: SecantPair, step: Step | None, unbatched: bool
) -> Model:
    """An update of Broyden's family. Its parameter is 1 for BFGS, and any from 0 up stays definite.

    BFGS soon corrects a matrix that is too large, but hardly one that is too small. Such a matrix
    is scaled up in its first steps, or as far as the loss is flattening out. More would spoil what
    it knows, so the rest is left to the parameter that gives the symmetric rank-one update.
    """
    s, y = (vectors.ravel_real(change)[0] for change in pair[:2])
    sy, (biggs, is_long) = pair.sy, _biggs_factor(pair, step)
    # y is taken times `factor`. The first step goes blind, and is often too long for any cubic.
    factor = jnp.where(memory.informed & is_long, 1 + CUBIC_SHARE * (biggs - 1), 1)
    is_early = (
        (notes.age >= FULL_SCALING_STEPS)
        & (notes.age < PARTIAL_SCALING_STEPS)
        & (biggs > MIN_BIGGS)
    )
    is_cold = True if notes.is_warm is None else ~notes.is_warm
    is_early &= is_cold
    is_first, matrix = pair.is_usable & ~memory.informed, memory.inverse_hessian
    matrix = _replaced(
        matrix, is_first, lambda: jnp.diag(dense_start.diagonal(pair, step, CHANCE)), unbatched
    )
    if notes.last_y is not None:
        grown = functools.partial(_grown, matrix, notes.last_y, y, sy / factor)
        matrix = _replaced(matrix, pair.is_usable & memory.informed & is_early, grown, unbatched)
    image, weight = dense.times(matrix, y), 1 / sy
    ratio = jnp.sum(y * image) * (weight * factor)  # y·Hy / s·y, which is 1 for the right size.

    least = jnp.where(notes.age < FULL_SCALING_STEPS, 0, jnp.square(biggs))
    shrunk = jnp.minimum(jnp.maximum(ratio, least), 1)
    if step is not None:
        shrunk = jnp.where((notes.age == 1) & is_cold, _without_oversize(shrunk, sy, step), shrunk)
    growth = 1 / shrunk
    left = growth * ratio
    room = jnp.maximum(shrunk - ratio, ratio / MAX_EXCESS)
    # A matrix that has just grown has a ratio of 1, and its rounding must not choose the update.
    is_small = ratio < shrunk * (1 - vectors.epsilon(ratio) ** 0.5)
    excess = jnp.where(is_small, shrunk / room, 0)
    broyden = 1 + excess * left
    shared = growth * broyden * weight
    of_s = (1 + broyden * left) * (weight / factor) * s - shared * image
    of_image = growth**2 * excess * weight * factor * image - shared * s

    # Without the barrier, XLA computes these again for every row of the matrix.
    of_s, of_image = barrier_on_cpu((of_s, of_image))
    sound = pair.is_usable & (ratio > 0) & jnp.isfinite(jnp.sum(of_s * s + of_image * image))
    updated = growth * matrix + s[:, None] * of_s[None] + image[:, None] * of_image[None]
    return Model(jnp.where(sound, updated, matrix), memory.informed | sound)


def _without_oversize(shrunk: Scalar, sy: Scalar, step: Step) -> Scalar:
    """The divisor of the matrix at the second step: `shrunk`, unless that step overshot.

    The first matrix is oversized, in case the first step ran along the stiffest directions. If the
    second finds as much curvature, the problem is well scaled, and the excess is taken back.
    """
    overshoot = sy / (2 * step.predicted * jnp.square(step.length)).astype(sy.dtype)
    return jnp.where(overshoot > 1, jnp.minimum(overshoot, dense_start.OVERSIZE), shrunk)


def _grown(matrix: jax.Array, last_y: PyTree, y: jax.Array, wanted: Scalar) -> jax.Array:
    """`matrix` scaled up towards y·H·y = `wanted`, but with the secant of the step before kept."""
    known = vectors.ravel_real(last_y)[0]
    image, kept = dense.times(matrix, y), dense.times(matrix, known)
    square = jnp.sum(known * kept)
    inverse = vectors.reciprocal(jnp.maximum(square, 0))
    share = jnp.sum(kept * y) * inverse
    novel = jnp.sum((y - share * known) * (image - share * kept))
    more = (wanted - jnp.sum(y * image)) / novel
    grown = matrix + more * (matrix - kept[:, None] * (inverse * kept)[None])
    return jnp.where((novel > MIN_NOVELTY * wanted) & (more > 0), grown, matrix)

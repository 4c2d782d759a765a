"""BFGS with a dense inverse Hessian."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxwolfe.common import Flag, PyTree, Scalar
from jaxwolfe.directions.rule import Move, Rule, Turn, curvature, unit_scale
from jaxwolfe.engine.branches import choose, either
from jaxwolfe.linalg import vectors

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

MIN_STEEPENING = 0.5
"""Below this, the matrix seems too small because the loss is flattening out."""

MAX_EXCESS = 4.0
"""The rank-one member is cut off this far above 1: it has no bound as the matrix comes right."""

CUBIC_SHARE, STEEPENINGS = 0.75, (0.2, 3.5)
"""How much of a step's steepening is believed, and within what range."""

CHANCE, MAX_SPREAD = 50.0, 1e8
"""Units that are estimated from one step can differ by the first factor and still be alike.
Beyond the second they are more likely to come from a symmetry of the start."""


class Model(NamedTuple):
    inverse_hessian: jax.Array
    informed: Flag
    """Whether the matrix holds anything learnt since the last restart."""


@dataclasses.dataclass(frozen=True)
class BFGS(Rule):
    looks_back = True

    def blank(self, params: PyTree) -> Model:
        size = vectors.size(params)
        if size > MAX_UNKNOWNS:
            raise ValueError(
                f"bfgs keeps a dense matrix and takes at most {MAX_UNKNOWNS} real unknowns, but "
                f"params has {size}. Use jaxwolfe.lbfgs instead."
            )
        return Model(jnp.eye(size, dtype=vectors.scalar_dtype(params)), jnp.zeros((), bool))

    def learn(self, memory: Model, move: Move, forget: Flag, alone: bool = False) -> Model:
        sy, _, usable = curvature(move)
        learnt = choose(usable, lambda: _updated(memory, move, sy, alone), memory, alone)
        return learnt._replace(informed=learnt.informed & ~forget)

    def direction(self, memory: Model, turn: Turn) -> PyTree:
        flat, restore = vectors.ravel_real(turn.grad)
        newton = _times(memory.inverse_hessian, flat)
        return restore(
            -choose(~memory.informed, lambda: unit_scale(flat) * flat, newton, turn.alone)
        )


def _updated(memory: Model, move: Move, sy: Scalar, alone: bool) -> Model:
    """An update of Broyden's family. Its member is 1 for BFGS, and any from 0 up stays definite.

    BFGS soon corrects a matrix that is too large, but hardly one that is too small. Such a matrix
    is scaled up while it is young, or as far as the loss is flattening out. More would spoil what
    it knows, so the rest is left to the member that is the symmetric rank-one update.
    """
    s, y = (vectors.ravel_real(change)[0] for change in move[:2])
    steepening = jnp.clip(jnp.asarray(move.steepening, sy.dtype), *STEEPENINGS)
    # y is taken times `factor`. The first step goes blind, and is often too long for any cubic.
    factor = jnp.where(memory.informed & move.is_long, 1 + CUBIC_SHARE * (steepening - 1), 1)
    first = functools.partial(_first_matrix, move, y, sy)
    grown = functools.partial(_grown, memory.inverse_hessian, move, y, sy / factor)
    rescaled = functools.partial(either, memory.informed, grown, first, alone)
    young = (move.age >= INFANCY) & (move.age < YOUTH) & (steepening > MIN_STEEPENING)
    if move.hint is not None:
        young &= ~move.hint.informed  # It may be too small as a whole, but it has its shape.
    matrix = choose(~memory.informed | young, rescaled, memory.inverse_hessian, alone)
    image, weight = _times(matrix, y), 1 / sy
    stretch = jnp.sum(y * image) * (weight * factor)

    least = jnp.where(move.age < INFANCY, 0, jnp.square(steepening))
    shrunk = jnp.minimum(jnp.maximum(stretch, least), 1)
    growth = 1 / shrunk
    left = growth * stretch
    room = jnp.maximum(shrunk - stretch, stretch / MAX_EXCESS)
    excess = jnp.where(stretch < shrunk, shrunk / room, 0)
    member = 1 + excess * left
    shared = growth * member * weight
    of_s = (1 + member * left) * (weight / factor) * s - shared * image
    of_image = growth**2 * excess * weight * factor * image - shared * s

    sound = (stretch > 0) & jnp.isfinite(jnp.sum(of_s * s + of_image * image))
    growth = jnp.where(sound, growth, 1)
    of_s, of_image, image = (jnp.where(sound, part, 0) for part in (of_s, of_image, image))
    matrix = growth * matrix + s[:, None] * of_s[None] + image[:, None] * of_image[None]
    return Model(matrix, memory.informed | sound)


def _grown(matrix: jax.Array, move: Move, y: jax.Array, wanted: Scalar) -> jax.Array:
    """`matrix` scaled up towards y·H·y = `wanted`, but with the secant of the step before kept."""
    if move.earlier_change is None:
        return matrix
    known = vectors.ravel_real(move.earlier_change)[0]
    image, kept = _times(matrix, y), _times(matrix, known)
    square = jnp.sum(known * kept)
    inverse = jnp.where(square > 0, 1 / square, 0)
    share = jnp.sum(kept * y) * inverse
    novel = jnp.sum((y - share * known) * (image - share * kept))
    more = jnp.clip((wanted - jnp.sum(y * image)) / novel, 0, MAX_GROWTH)
    grown = matrix + more * (matrix - kept[:, None] * (inverse * kept)[None])
    return jnp.where((novel > MIN_NOVELTY * wanted) & (more > 0), grown, matrix)


def _first_matrix(move: Move, y: jax.Array, sy: Scalar) -> jax.Array:
    """A multiple of the identity, but larger for a parameter whose unit is clearly the larger."""
    diagonal = jnp.ones_like(y)
    if move.units is not None:
        lows = [jnp.min(unit, initial=jnp.inf).astype(sy.dtype) for unit in move.units]
        least = functools.reduce(jnp.minimum, lows)
        diagonal = jnp.square(jnp.clip(_safe_units(move, sy) / (CHANCE * least), 1, MAX_SPREAD))
    diagonal *= OVERSIZE * sy / jnp.sum(y * diagonal * y)
    return jnp.diag(jnp.where(jnp.isfinite(diagonal), diagonal, 0))


def _safe_units(move: Move, sy: Scalar) -> jax.Array:
    """`move.units` as one real vector, with none that would move a parameter by more than its size.

    On a flat tail of the loss, a parameter seems to have a vast unit, and would leap to where no
    gradient can bring it back. After a restart, that is worth the risk.
    """
    assert move.arrival is not None
    trial = move.arrival.trial
    reach = jax.lax.rsqrt(jnp.maximum(jnp.abs(trial.value).astype(sy.dtype), sy))

    def safe(unit: jax.Array, start: jax.Array) -> jax.Array:
        most = reach.astype(unit.dtype) * jnp.abs(start)
        unit = jnp.where((most > 0) & ~jnp.asarray(move.restarted), jnp.minimum(unit, most), unit)
        return jax.lax.complex(unit, unit) if jnp.iscomplexobj(start) else unit

    starts = vectors.subtract(trial.params, move.params_change)
    return vectors.ravel_real(jax.tree.map(safe, move.units, starts))[0]


def _times(matrix: jax.Array, vector: jax.Array) -> jax.Array:
    return jnp.matmul(matrix, vector, precision="highest")

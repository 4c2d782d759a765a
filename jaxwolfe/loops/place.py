"""Where a solve stands, and the few other points that it may yet return."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxwolfe.common import Flag, Scalar, select
from jaxwolfe.directions.rule import Move
from jaxwolfe.engine.branches import choose
from jaxwolfe.linalg import vectors
from jaxwolfe.linalg.box import Box, without
from jaxwolfe.loops import stiffness
from jaxwolfe.loops.course import Event
from jaxwolfe.loops.floor import Floor, grain_at
from jaxwolfe.objective.objective import Point
from jaxwolfe.objective.trees import Leaves

LONG_STEP = 0.01
"""A step is long if its s·y is this share of the value: more than an inexact objective's noise."""


class Place(NamedTuple):
    point: Point
    passed: Point
    """The lowest point seen, unless `point` is lower. So a step downhill need not copy anything."""
    anchor: Point
    """Where this round began."""
    stiffness: Leaves
    grain: Scalar

    @property
    def lowest(self) -> Point:
        return select(self.point.value < self.passed.value, self.point, self.passed)


def free(point: Point, box: Box | None) -> Point:
    """`point` with the projected gradient."""
    if box is None:
        return point
    assert point.grad is not None
    return point._replace(grad=without(box.held(point.params, point.grad), point.grad))


def reach(
    place: Place,
    floor: Floor,
    trial: Point,
    event: Event,
    counts: Flag,
    box: Box | None,
    alone: bool,
) -> tuple[Place, Move]:
    """Take in `trial` if it `counts`, and go there if it was accepted. `floor` is the old one."""
    old, change = place.point, trial.value.astype(floor.value.dtype) - floor.value
    move = _move(old, trial, change, event.stepped, floor)
    passed, anchor, stiff = _record(place, trial, event, counts, alone)
    # With all that reads the old point done first, XLA overwrites it in place.
    old, passed, move = lax.optimization_barrier((old, passed, move))
    point = select(event.arrived, trial, old)
    stiff = stiffness.learn(stiff, move, change, floor, counts & ~event.started)
    grain = grain_at(free(point, box), stiff).astype(change.dtype)
    return Place(point, passed, anchor, stiff, grain), move


def _move(old: Point, trial: Point, change: Scalar, taken: Flag, floor: Floor) -> Move:
    s, y = vectors.subtract((trial.params, trial.grad), (old.params, old.grad))
    product = vectors.dot(s, y)
    sy, slope = product.astype(change.dtype), vectors.dot(s, old.grad).astype(change.dtype)
    # Where the values cannot tell, the loss may be flattening out by any amount.
    steepening = jnp.where(sy > floor.error, 1 - 6 * (change - slope - sy / 2) / sy, 0)
    is_long = sy > LONG_STEP * jnp.abs(floor.value + change) + stiffness.CLEAR * floor.error
    return Move(s, y, product, taken, steepening=steepening, is_long=is_long)


def _record(
    place: Place, trial: Point, event: Event, counts: Flag, alone: bool
) -> tuple[Point, Point, Leaves]:
    """`passed`, `anchor` and `stiffness`, after a start or a lowest point that is left behind."""
    old, least = place.point, place.passed.value
    left_lower = event.stepped & (old.value <= trial.value) & (old.value < least)
    refused_lower = counts & ~event.stepped & (trial.value < jnp.minimum(old.value, least))

    def record() -> tuple[Point, Point, Leaves]:
        fresh = trial, stiffness.blank(place.stiffness)
        anchor, stiff = select(event.started, fresh, (place.anchor, place.stiffness))
        return select(event.stepped, old, trial), anchor, stiff

    unchanged = place.passed, place.anchor, place.stiffness
    return choose(event.started | left_lower | refused_lower, record, unchanged, alone)

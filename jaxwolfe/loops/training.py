"""A line search as one step of a training loop.

A loop gets the same direction again after a search that fails. So beyond the plain search, this one
turns an uphill direction round, steps across kinks, and leaves a note for the next.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxwolfe.common import Flag, Leaves, Scalar, pytree_class, select
from jaxwolfe.linalg import vectors
from jaxwolfe.linalg.box import Box, without
from jaxwolfe.loops.line import Line
from jaxwolfe.loops.search import SearchProblem
from jaxwolfe.searches import kink, standstill
from jaxwolfe.searches.conditions import Trial
from jaxwolfe.searches.machine import SearchState
from jaxwolfe.searches.method import WolfeMethod


class _Extras(NamedTuple):
    watch: standstill.Watch
    far_side: kink.FarSide | None


@pytree_class
class TrainingSearch(SearchProblem):
    note: Scalar
    """What the last search left, if it took no step."""
    is_contradicted: Flag
    """Whether the gradient that the last search stored gives another slope than `grad`. A wrong
    first slope looks just like a kink, so then none is crossed."""

    either_way = True
    distrusts_start = True

    def after_start(self, search: SearchState, grad: Leaves) -> tuple[SearchState, _Extras]:
        resolution = -search.origin.slope * self._last_place(grad).astype(search.step.dtype)
        search, watch = standstill.begin(
            self.method, search, self.note, resolution, self.is_contradicted
        )
        crosses_kinks = isinstance(self.method, WolfeMethod)
        return search, _Extras(
            watch, kink.blank(jnp.zeros_like(search.step)) if crosses_kinks else None
        )

    def after_trial(
        self, search: SearchState, extras: _Extras, trial: Trial, moved: Flag
    ) -> tuple[SearchState, _Extras]:
        search, watch = standstill.advance(search, extras.watch, trial, moved)
        far_side = extras.far_side
        if far_side is not None:
            far_side = kink.learn(far_side, self.method, search.origin, trial)
            blur = jnp.maximum(watch.rounding, standstill.LAST_PLACES * watch.resolution)
            crossed = kink.cross(far_side, search, blur)
            search = select(watch.is_probe | self.is_contradicted, search, crossed)
        return search, _Extras(watch, far_side)

    def note_for_next(self, search: SearchState, extras: _Extras) -> Scalar:
        return standstill.note_for_next(self.method, search, extras.watch)

    def along_bounds(self, box: Box, grad: Leaves) -> tuple["TrainingSearch", Scalar]:
        """Backwards if the direction goes uphill. Along the gradient if the bounds spoil it."""
        params, given = self.params, self.direction
        sign = jnp.where(Line(params, given, box).first_slope(grad) > 0, -1, 1)
        sign = sign.astype(self.method.c1.dtype)
        direction = box.open_part(params, vectors.cast_like(vectors.scale(sign, given), given))
        # A parameter whose update is 0 is frozen.
        descent = vectors.negate(without([p == 0 for p in given], box.projected(params, grad)))
        descent = vectors.scale(vectors.largest(given) * vectors.unit_scale(descent), descent)
        slope, steepest = (Line(params, way, box).first_slope(grad) for way in (direction, descent))
        is_spoilt = (slope >= 0) & (steepest < 0)
        direction = select(is_spoilt, vectors.cast_like(descent, given), direction)
        changes: dict[str, Any] = {"direction": direction}
        return dataclasses.replace(self, **changes), sign

    def _last_place(self, grad: Leaves) -> Scalar:
        """The step that changes the parameters in their last place, as the gradient weighs them."""
        params, grad, direction = (
            list(map(jnp.abs, vectors.widen(tree))) for tree in (self.params, grad, self.direction)
        )
        weights = without([p == 0 for p in direction], grad)
        places = [vectors.epsilon(x) * size for x, size in zip(self.params, params, strict=True)]
        length = vectors.dot(weights, direction)
        return jnp.where(length > 0, vectors.dot(weights, places) / length, 0)

"""A line search as one step of a training loop.

A loop gets the same direction again after a search that fails. So beyond the plain search, this one
turns an uphill direction round, steps across kinks, and leaves a note for the next. It also
sees whether the loss has changed since the last search.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxwolfe.common import Flag, Leaves, Scalar, pytree_class, select
from jaxwolfe.linalg import vectors
from jaxwolfe.linalg.box import Box, without
from jaxwolfe.loops.line import Line
from jaxwolfe.loops.search import SearchProblem
from jaxwolfe.objective.objective import Point
from jaxwolfe.searches import adaptive, kink, standstill
from jaxwolfe.searches.conditions import Origin, Trial, allowance
from jaxwolfe.searches.first_trial import History, record_in
from jaxwolfe.searches.machine import SearchState
from jaxwolfe.searches.method import WolfeMethod
from jaxwolfe.searches.status import succeeded


class _Extras(NamedTuple):
    watch: standstill.Watch
    far_side: kink.FarSide | None
    history: History


@pytree_class
class TrainingSearch(SearchProblem):
    note: standstill.Note
    stored_value: Scalar
    stored_slope: Scalar | None
    """What the last search found at these parameters, along the direction as given."""
    given_slope: Scalar | None = None
    """φ'(0) along the direction as given, if bounds have replaced that."""
    is_contradicted: Flag
    """Whether the gradient that the last search stored gives another slope than `grad`. A wrong
    first slope looks just like a kink, so then none is crossed."""

    distrusts_start = True
    always_mapped = (
        *("params", "direction", "value", "grad", "history", "note"),
        *("stored_value", "stored_slope", "doubts_grad", "is_contradicted"),
    )

    def begin(self, start: Point) -> tuple[SearchState, _Extras, Scalar]:
        assert start.grad is not None
        (value, given), history, plan = self.line_at(start), self.history, None
        slope = -jnp.abs(given) if self.box is None else given
        given = given if self.given_slope is None else self.given_slope
        if self.method.is_adaptive:
            memory = self._observe(value, given)
            # On minibatches an uphill direction is noise, and going backwards would amplify it.
            slope = jnp.where((memory.is_noisy > 0) & (given > 0), given, slope)
            survey = self._line.survey(start.grad)
            plan, history = self.method.plan(history | memory._asdict(), value, slope, survey)
        search = self.new_search(history, value, slope, plan)
        resolution = -slope * self._last_place(start.grad).astype(slope.dtype)
        search, watch = standstill.begin(
            self.method, search, self.note, resolution, self.is_contradicted
        )
        crosses_kinks = isinstance(self.method, WolfeMethod)
        far_side = kink.blank(jnp.zeros_like(slope)) if crosses_kinks else None
        sign = jnp.where((given > 0) & (self.box is None), -1, 1).astype(slope.dtype)
        return search, _Extras(watch, far_side, history), sign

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
        return search, _Extras(watch, far_side, extras.history)

    def history_after(self, search: SearchState, extras: _Extras) -> History:
        method, success = self.method, succeeded(search.status)
        note = standstill.note_for_next(method, search, extras.watch, self.is_contradicted)
        return method.remember(extras.history, search.origin, search.best, success) | note._asdict()

    def along_bounds(self, box: Box, grad: Leaves) -> tuple["TrainingSearch", Scalar]:
        """Backwards if the direction goes uphill. Along the gradient if the bounds spoil it."""
        params, given = self.params, self.direction
        given_slope = Line(params, given, box).first_slope(grad).astype(self.method.c1.dtype)
        sign = jnp.where(given_slope > 0, -1, 1).astype(given_slope.dtype)
        direction = box.open_part(params, vectors.cast_like(vectors.scale(sign, given), given))
        # A parameter whose update is 0 is frozen.
        descent = vectors.negate(without([p == 0 for p in given], box.projected(params, grad)))
        descent = vectors.scale(vectors.largest(given) * vectors.unit_scale(descent), descent)
        slope, steepest = (Line(params, way, box).first_slope(grad) for way in (direction, descent))
        is_spoilt = (slope >= 0) & (steepest < 0)
        direction = select(is_spoilt, vectors.cast_like(descent, given), direction)
        changes: dict[str, Any] = {"direction": direction, "given_slope": given_slope}
        return dataclasses.replace(self, **changes), sign

    def _observe(self, value: Scalar, slope: Scalar) -> adaptive.Memory:
        zero, memory = jnp.zeros_like(value), record_in(self.history, adaptive.Memory)
        stored_slope = slope if self.stored_slope is None else self.stored_slope
        start, stored = Trial(zero, value, slope), Trial(zero, self.stored_value, stored_slope)
        return adaptive.observe(
            memory, start, stored, allowance(Origin(value, slope), self.method.noise)
        )

    def _last_place(self, grad: Leaves) -> Scalar:
        """The step that changes the parameters in their last place, as the gradient weighs them."""
        params, grad, direction = (
            list(map(jnp.abs, vectors.widen(tree))) for tree in (self.params, grad, self.direction)
        )
        weights = without([p == 0 for p in direction], grad)
        places = [vectors.epsilon(x) * size for x, size in zip(self.params, params, strict=True)]
        length = vectors.dot(weights, direction)
        return jnp.where(length > 0, vectors.dot(weights, places) / length, 0)

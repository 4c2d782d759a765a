"""A measurement: one probe after another, and the model that they build."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxwolfe.backend.branches import choose
from jaxwolfe.common import Flag, Leaves, Scalar, select
from jaxwolfe.linalg import vectors
from jaxwolfe.linalg.box import Box, without
from jaxwolfe.objective.objective import Point
from jaxwolfe.termination import probe as probes
from jaxwolfe.termination.accuracy import CLEAR, DISTINCT, LARGE, Accuracy
from jaxwolfe.termination.ending import Report
from jaxwolfe.termination.factor import Factor
from jaxwolfe.termination.krylov import Krylov

FEW_UNKNOWNS = 64
"""Up to here a measurement probes every direction."""

MAX_ABORTS = 4
"""Where a probe finds a way down, the loss is not convex and its curvature is a poor guide. So the
rule takes over again, but only this many times: it may be what has led the solve astray."""


Model = Factor | Krylov


class Measurement(NamedTuple):
    model: Model
    probe: probes.Probe
    is_sound: Flag
    """Whether every probe has ended well, and none has found a way down."""
    is_singular: Flag
    leads: Flag
    """Whether it has begun, and has not been aborted."""
    aborts: Scalar
    is_fresh: Flag
    """Whether the last trial has completed it."""

    @property
    def is_probing(self) -> Flag:
        return self.model.is_probing


def is_complete(params: Leaves) -> bool:
    """Whether a measurement of so many unknowns finds the whole curvature."""
    return vectors.size(params) <= FEW_UNKNOWNS


def blank(params: Leaves, zero: Scalar) -> Measurement:
    model, no = (Factor if is_complete(params) else Krylov).blank(params), jnp.zeros((), bool)
    return Measurement(model, probes.Probe(zero, no, zero, zero, zero, no), no, no, no, zero, no)


def first_scales(stiffness: Leaves, sizes: Leaves, accuracy: Accuracy) -> Leaves:
    """1/√Hᵢᵢ, or where that is unknown, what moves a parameter by a small share of its size."""
    most = vectors.scale(LARGE * jax.lax.rsqrt(CLEAR * accuracy.resolution), sizes)
    return [jnp.minimum(1 / h, scale) for h, scale in zip(stiffness, most, strict=True)]


def begun(
    last: Measurement, scales: Leaves, grad: Leaves, num_evals: Scalar
) -> tuple[Measurement, Leaves]:
    """A new measurement of the parameters whose `scales` are not 0, and its first direction."""
    (model, direction), no = (
        last.model.begun(scales, grad, num_evals).line(grad),
        jnp.zeros((), bool),
    )
    return last._replace(model=model, is_sound=~no, is_singular=no, leads=~no), direction


def after_trial(
    last: Measurement,
    report: Report,
    grad: Leaves,
    reading: probes.Reading,
    probed: Flag,
    stepped: Flag,
    accuracy: Accuracy,
) -> Measurement:
    """Learn from a trial that has `probed` a direction, or `stepped` by the measured model."""
    taken, probed_curvature = report.pair.taken, probed & ~last.probe.is_check

    def learnt() -> Model:
        # Powell's damping lets the model grow even where a step has met no curvature.
        bend = jnp.where(probed, reading.bend, jnp.maximum(report.bend, -report.slope / DISTINCT))
        s, y = vectors.scale(jax.lax.rsqrt(bend), (report.pair.s, report.pair.y))
        # A probe that went beyond its limit and lost its way has followed nothing but rounding.
        is_void = ~jnp.isfinite(report.bend) | (probed & reading.is_sound & reading.disagrees)
        s, y = select(is_void & ~taken, vectors.zeros_like((s, y)), (s, y))
        is_flat = taken | ~reading.is_sound | (report.bend <= accuracy.resolution)
        return last.model.learnt(s, y, grad, is_flat)

    model = choose(probed_curvature | stepped, learnt, last.model, report.unbatched)
    aborts = probed & taken & (last.aborts < MAX_ABORTS)
    model = select(aborts, model.aborted(), model)
    return last._replace(
        model=model,
        leads=last.leads & ~aborts,
        aborts=last.aborts + aborts.astype(last.aborts.dtype),
        is_sound=last.is_sound & ~(probed & (taken | ~reading.is_sound)),
        is_singular=last.is_singular | (probed_curvature & reading.is_singular),
        is_fresh=probed & ~model.is_probing,
    )


def held_at(point: Point, box: Box | None) -> Leaves:
    """The parameters that are fixed, or that the gradient presses against a bound."""
    assert point.grad is not None
    if box is None:
        return [jnp.zeros_like(x, bool) for x in point.params]
    parts = zip(box.active(point.params, point.grad), point.grad, *box[:2], strict=True)
    return [active & ((g != 0) | (low == high)) for active, g, low, high in parts]


def oriented(direction: Leaves, probing: Flag, point: Point, box: Box | None) -> Leaves:
    """The model's `direction` within the bounds. A probe goes downhill, or away from a bound.

    `point` has the projected gradient.
    """
    assert point.grad is not None
    is_uphill, reverse = vectors.dot(point.grad, direction) > 0, vectors.negate(direction)
    if box is None:
        return select(probing & is_uphill, reverse, direction)
    ahead, back = (box.open_part(point.params, way) for way in (direction, reverse))
    blocked, blocked_back = vectors.distance(ahead, direction), vectors.distance(back, reverse)
    turns = jnp.where(blocked == blocked_back, is_uphill, blocked_back < blocked)
    step = without(box.active(point.params, point.grad), ahead)
    return select(probing, select(turns, back, ahead), step)

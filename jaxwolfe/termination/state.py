"""What the default ending keeps from one trial to the next."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxwolfe.common import Flag, Leaves, Scalar
from jaxwolfe.linalg import vectors
from jaxwolfe.objective.objective import Point
from jaxwolfe.termination import diagnosis, diagonal, noise, progress, verification


class Estimates(NamedTuple):
    """What every trial updates."""

    diagonal: Leaves
    last_place: Scalar


class Record(NamedTuple):
    """What the trials have shown, beyond the `Estimates`."""

    noise: noise.NoiseEstimate
    stall: diagnosis.Diagnosis
    progress: progress.Progress
    verification: verification.Verification
    variation: Scalar
    """Infinite after a routine step, whose gain no constant has hidden."""


class State(NamedTuple):
    first_value: Scalar
    restart_point: Point
    """The start, or where the solve last began all over again."""
    estimates: Estimates
    record: Record
    grace: Scalar
    """How much of the grace period of `convergence` is used."""
    is_spoilt: Flag | None
    """The last `Verdict.spoils_model`."""


def blank(point: Point, zero: Scalar, guards_model: bool) -> State:
    record = Record(
        noise=noise.blank(zero),
        stall=diagnosis.blank(zero),
        progress=progress.blank(zero),
        verification=verification.blank(zero),
        variation=zero + jnp.inf,
    )
    return State(
        first_value=zero,
        restart_point=point,
        estimates=Estimates(diagonal.blank(vectors.widen(point.params)), last_place=zero),
        record=record,
        grace=zero,
        is_spoilt=jnp.zeros((), bool) if guards_model else None,
    )

"""How a search or a solve ended."""

import enum

import jax
import numpy as np

from jaxwolfe.common import Flag, Scalar


class Status(enum.IntEnum):
    """How a search or a solve ended. Results carry it as an int32 array.

    The numbers are stored in checkpoints and never change.
    """

    SUCCESS = 0
    """The conditions asked for hold. For `minimize`: the gradient test and, unless `gtol` was
    given, a measurement that nothing is left to gain."""
    APPROXIMATE = 1
    """Rounding hides the decrease, but the slopes show a good step.
    For `minimize`: it is as near a minimum as rounding allows."""
    MAX_STEP = 2
    """Still descending at `max_step`, or at the cap of an adaptive search on minibatches."""
    MAX_EVALS = 3
    """The budget of evaluations is spent."""
    MAX_ITERS = 4
    """The budget of iterations is spent."""
    STALLED = 5
    """No step is left to try: a kink, a wrong gradient, or traced options out of range."""
    NOT_DESCENT = 6
    """The direction goes uphill. No trial was made."""
    ZERO_SLOPE = 7
    """The slope at the start is zero. The first trial was taken only if it is lower."""
    NON_FINITE = 8
    """The value or slope at the start, or at every trial, is NaN or infinite."""
    STOPPED = 9
    """Only for `minimize` and `path`: your `stop` said yes before the solve had converged."""
    CROSSED_KINK = 10
    """Only in an Optax loop: the search failed at a kink, and stepped across it.
    The loss may have risen, by at most 0.1% of its size."""

    @classmethod
    def _missing_(cls, value: object) -> "Status | None":
        """`Status(fit.status)` takes the array of one result."""
        return cls(int(value)) if isinstance(value, jax.Array) and value.ndim == 0 else None


RUNNING = np.int32(-1)
"""The code inside a loop that has not ended. No result carries it."""


def code(status: Status) -> np.int32:
    """`status` as the int32 that arrays hold."""
    return np.int32(status)


def succeeded(status: Scalar) -> Flag:
    """Whether `status` is `SUCCESS` or `APPROXIMATE`."""
    return (status == code(Status.SUCCESS)) | (status == code(Status.APPROXIMATE))


def made_a_step(status: Scalar) -> Flag:
    """Whether a solver can carry on after this search. `MAX_STEP` is the user's own limit."""
    moved = (status == code(Status.MAX_STEP)) | (status == code(Status.CROSSED_KINK))
    return succeeded(status) | moved

"""How a search or a solve ended."""

import enum

import numpy as np

from jaxwolfe.common import Flag, Scalar


class Status(enum.IntEnum):
    """How a search or a solve ended. Results carry it as an int32 array.

    The numbers are stored in checkpoints and never change.
    """

    SUCCESS = 0
    """The conditions asked for hold. For `minimize`: the gradient test."""
    APPROXIMATE = 1
    """The decrease is too small to see, but the slopes show a good step.
    For `minimize`: it is as near a minimum as rounding allows."""
    MAX_STEP = 2
    """Still descending at `max_step`."""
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
    return succeeded(status) | (status == code(Status.MAX_STEP))

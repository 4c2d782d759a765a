"""The memory that a solve hands back: what it knew before the rounding floor spoilt it.

There the steps teach only rounding, and the restarts drop everything.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxwolfe.common import Flag, select
from jaxwolfe.directions.rule import Move
from jaxwolfe.engine.branches import choose
from jaxwolfe.linalg import vectors
from jaxwolfe.loops.floor import GRADIENT_ROUNDING, Floor


class Keepsake(NamedTuple):
    memory: Any
    spoilt: Flag
    """Whether the solve's own memory has been spoilt since this copy was made."""


def blank(memory: Any) -> Keepsake:
    return Keepsake(memory, jnp.zeros((), bool))


def review(
    kept: Keepsake, memory: Any, move: Move, dropped: Flag, floor: Floor, alone: bool
) -> Keepsake:
    """Before `memory` learns from `move`. It counts as `dropped` until the next visible fall."""
    sy = move.sy.astype(floor.value.dtype)
    eps = vectors.epsilon(move.params_change)
    rounding = floor.gradient + GRADIENT_ROUNDING * eps**2 * jnp.abs(floor.value)
    blurred, visible = move.taken & (abs(sy) < rounding), move.taken & (sy > floor.error)
    spoilt = dropped | (~visible & (kept.spoilt | blurred))
    return Keepsake(choose(spoilt & ~kept.spoilt, lambda: memory, kept.memory, alone), spoilt)


def best(kept: Keepsake, memory: Any) -> Any:
    return select(kept.spoilt, kept.memory, memory)

"""Strategies that pick a search's first trial from the search before."""

from typing import Any

import jax.numpy as jnp

from jaxwolfe.common import Flag, Scalar
from jaxwolfe.searches import adaptive
from jaxwolfe.searches.conditions import Origin, Trial

History = dict[str, Scalar]
"""What one search leaves for the next. Its keys are stored in checkpoints; 0 means nothing yet."""

HISTORY_KEYS = {"previous": "last_step", "interpolate": "last_decrease"}
"""The strategies that keep one number, and its name."""

ADAPTIVE = "adaptive"
STRATEGIES = (ADAPTIVE, *HISTORY_KEYS)


def keys_of(strategy: str | None) -> tuple[str, ...]:
    """The names of what `strategy` keeps."""
    if strategy is None:
        return ()
    return adaptive.Memory._fields if strategy == ADAPTIVE else (HISTORY_KEYS[strategy],)


def record_in(history: History, kind: Any) -> Any:
    """The entries of `history` that make up a named tuple of this `kind`."""
    return kind(*(history[name] for name in kind._fields))


def suggest(strategy: str, history: History, origin: Origin, default: Scalar) -> Scalar:
    """The step that `strategy` asks for, or `default` if it has nothing to go by."""
    kept = history[HISTORY_KEYS[strategy]]
    # "interpolate": the vertex of the parabola that repeats the last decrease.
    step = kept if strategy == "previous" else -2 * kept / origin.slope
    return jnp.where(jnp.isfinite(step) & (step > 0), step, default)


def record(strategy: str, origin: Origin, taken: Trial, success: Flag) -> History:
    """What `strategy` keeps of a search. A failure keeps nothing, so it cannot freeze the next."""
    kept = taken.step if strategy == "previous" else origin.value - taken.value
    return {HISTORY_KEYS[strategy]: jnp.where(success, kept, 0)}

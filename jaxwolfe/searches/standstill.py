"""How a training loop goes on after a search that took no step.

Given the same start, the next search would repeat the same trials, for ever. So a search that takes
no step leaves a note, which holds the first trial of the next:

- If every trial was too long and the budget ran out, the next search begins below the shortest.
- Otherwise the line has nothing to offer. While the start stays the same, each search is one
  *probe*, which goes on as a full search only if it gains more than rounding. Probes lengthen
  until the tangent predicts a clear gain, so a direction far too short cannot freeze a loop either.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jaxwolfe.common import Flag, Scalar, first_match, select
from jaxwolfe.searches.conditions import Origin, Trial, allowance
from jaxwolfe.searches.machine import SearchState, longest_step
from jaxwolfe.searches.method import Method
from jaxwolfe.searches.status import Status, code, succeeded

CLEAR = 4.0
"""Unless the slope is still steep, a probe ends where the tangent falls by this many times the
rounding. If a parabola's minimum is lower by a few times the rounding, so is that point."""

GROWTH = 128.0
"""A probe goes no further than this many times a trial that changed nothing visible."""

LAST_PLACES, SHORT = 16.0, 3
"""Within about this many last places of the parameters, the slopes are rounding too, and a loop
could wander for ever. So a step that small must be found within three trials, and not after a
failure, unless its gain can be seen."""

SAME = 1e-6
"""Two values, or two slopes, within this share are the same. A state may store them as float32."""


class Note(NamedTuple):
    """What a search leaves if it takes no step. The names are keys of a stored state."""

    retry_step: Scalar
    """The first trial of the next search. 0 after a step."""
    stalled_value: Scalar
    stalled_slope: Scalar
    """The start of a line that had nothing to offer. The slope is 0 if the trials ran out."""
    was_contradicted: Scalar
    """1 if its gradient was in doubt, so that it crossed no kink."""


class Watch(NamedTuple):
    """What a search in a loop keeps track of, for its note."""

    resolution: Scalar
    """The gain of a step that changes the parameters or the slopes only in their last place."""
    rounding: Scalar
    """The least gain that means anything."""
    follows_failure: Flag
    is_probe: Flag
    has_gained: Flag
    """Whether some trial was lower by more than `rounding`."""
    shortest: Scalar
    """The shortest trial, as long as every one was too long. After that, 0."""
    is_cornered: Flag
    """Whether some trial has shown that the line's minimum is within `LAST_PLACES` of the start."""
    probe: Scalar
    """The step of the next search's probe, as the last trial suggests it."""


def begin(
    method: Method, search: SearchState, note: Note, resolution: Scalar, is_contradicted: Flag
) -> tuple[SearchState, Watch]:
    """A new `search`, with the first trial that the last one's `note` asks for.

    `resolution` is the gain of a step that changes the parameters in their last place.
    """
    origin, no = search.origin, jnp.zeros((), bool)
    follows_failure = note.retry_step > 0
    is_probe = follows_failure & (is_contradicted == (note.was_contradicted > 0))
    for now, then in (origin.value, note.stalled_value), (origin.slope, note.stalled_slope):
        is_probe &= jnp.abs(now - then) <= SAME * jnp.abs(then)
    step = first_match(
        (is_probe, jnp.minimum(note.retry_step, longest_step(method, origin))),
        (follows_failure & (note.stalled_slope == 0), jnp.minimum(note.retry_step, search.step)),
        otherwise=search.step,
    )
    # Near the smallest float, products underflow and leave a value or a slope few digits.
    eps = jnp.finfo(step.dtype).eps
    underflow = jnp.finfo(step.dtype).tiny / eps
    has_vanished = jnp.maximum(jnp.abs(origin.value), -step * origin.slope) < underflow
    watch = Watch(
        resolution=jnp.maximum(resolution, eps * eps * jnp.abs(origin.value)),
        rounding=jnp.maximum(allowance(origin, method.noise), jnp.maximum(resolution, underflow)),
        follows_failure=follows_failure,
        is_probe=is_probe | has_vanished,
        has_gained=no,
        shortest=step,
        is_cornered=no,
        probe=step,
    )
    return search._replace(step=step), watch


def advance(
    search: SearchState, watch: Watch, trial: Trial, moved: Flag
) -> tuple[SearchState, Watch]:
    """Take in the `trial` that `search` has just had. Ends the search if it has nothing to find."""
    rise, predicted = trial.value - search.origin.value, -trial.step * search.origin.slope
    is_seen = moved & ~(jnp.abs(rise) <= watch.rounding)
    too_long = is_seen | (moved & ((predicted > CLEAR * watch.rounding) | (trial.slope > 0)))
    is_near = predicted <= LAST_PLACES * watch.resolution
    is_cornered = watch.is_cornered | (is_near & ((trial.slope > 0) | succeeded(search.status)))
    is_late = search.num_evals + (~succeeded(search.status)).astype(jnp.int32) > SHORT
    has_gained = watch.has_gained | (search.origin.value - search.best.value > watch.rounding)
    gives_up = ~has_gained & (watch.is_probe | (is_cornered & (is_late | watch.follows_failure)))
    gives_up &= search.origin.slope < 0
    status = jnp.where(gives_up, code(Status.STALLED), search.status)
    # A failed search that kept a gain of mere rounding would have the loop try again for ever.
    has_failed = (status == code(Status.STALLED)) | (status == code(Status.MAX_EVALS))
    search = search._replace(
        best=select(has_failed & ~has_gained, search.origin.as_trial(), search.best),
        status=status,
    )
    shortest = jnp.where(too_long, jnp.minimum(watch.shortest, trial.step), 0)
    probe = _next_probe(search.origin, trial, is_seen, watch.rounding)
    return search, watch._replace(
        has_gained=has_gained, shortest=shortest, is_cornered=is_cornered, probe=probe
    )


def _next_probe(origin: Origin, trial: Trial, is_seen: Flag, rounding: Scalar) -> Scalar:
    """The step to probe after `trial`. It `is_seen` if it changed the value beyond `rounding`."""
    clear = CLEAR * rounding / -origin.slope
    probe = jnp.fmin(clear, jnp.where(is_seen, trial.step, GROWTH * trial.step))
    # The values may be rougher than was assumed. So go on for as long as the slope stays steep.
    further = jnp.minimum(CLEAR * trial.step, jnp.abs(origin.value / origin.slope))
    return jnp.where(trial.slope < 0.5 * origin.slope, jnp.fmax(probe, further), probe)


def note_for_next(method: Method, search: SearchState, watch: Watch, is_contradicted: Flag) -> Note:
    """The note of a `search` that has ended."""
    count = search.num_evals.astype(search.step.dtype)
    is_spent = (count >= method.max_evals) & (search.status != code(Status.STALLED))
    resumes = is_spent & (watch.shortest > 0)
    note = Note(
        retry_step=jnp.where(resumes, 0.5 * watch.shortest, watch.probe),
        stalled_value=search.origin.value,
        stalled_slope=jnp.where(resumes, 0, search.origin.slope),
        was_contradicted=is_contradicted.astype(count.dtype),
    )
    stands = (search.best.step == 0) & (search.num_evals > 0) & (search.origin.slope < 0)
    return Note(*(jnp.where(stands, field, 0) for field in note))

"""The state machine that runs any `Method`: budgets, statuses and the best trial so far.

`start` takes φ(0) and φ'(0). While the status is `RUNNING`, evaluate φ at `state.step` and pass
the result to `advance`. Advancing a search that has ended changes none of its results, so the
lanes of a batch need no mask.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxwolfe.backend.branches import choose
from jaxwolfe.common import Flag, Scalar, first_match, select
from jaxwolfe.searches.adaptive import Plan
from jaxwolfe.searches.conditions import Origin, Trial, lost_in_noise
from jaxwolfe.searches.first_trial import History
from jaxwolfe.searches.method import Method, Proposal
from jaxwolfe.searches.status import RUNNING, Status, code


class SearchState(NamedTuple):
    """A search between two trials."""

    origin: Origin
    step: Scalar
    """The step to try next."""
    best: Trial
    """What the search would return now: the accepted trial, else the lowest, else step 0."""
    notes: Any
    saw_finite: Flag
    num_evals: Scalar
    status: Scalar


def longest_step(method: Method, origin: Origin) -> Scalar:
    # Below the root of the largest float, a product with a slope or a direction stays finite.
    longest = jnp.minimum(method.max_step, float(jnp.finfo(method.max_step.dtype).max) ** 0.5)
    return longest if origin.longest is None else jnp.minimum(longest, origin.longest)


@jax.jit
def start(
    method: Method,
    history: History,
    value: Scalar,
    slope: Scalar,
    noise: Scalar | None = None,
    plan: Plan | None = None,
) -> SearchState:
    """Begin a search from φ(0) = `value` and φ'(0) = `slope`, with any measured `noise`."""
    origin = method.origin(history, value, slope)
    origin = origin if noise is None else origin._replace(noise=noise)
    if plan is None:
        step = method.first_step(history, origin)
    else:
        step, origin = plan.step, origin._replace(longest=plan.longest, aim=plan.aim)
    step = jnp.minimum(step, longest_step(method, origin))
    status = first_match(
        (~(jnp.isfinite(value) & jnp.isfinite(slope)), code(Status.NON_FINITE)),
        (slope > 0, code(Status.NOT_DESCENT)),
        (~method.in_range(), code(Status.STALLED)),
        otherwise=RUNNING,
    )
    return SearchState(
        origin=origin,
        step=step,
        best=origin.as_trial(),
        notes=method.begin(origin, step),
        saw_finite=jnp.zeros((), bool),
        num_evals=jnp.zeros((), jnp.int32),
        status=status,
    )


@functools.partial(jax.jit, static_argnames="unbatched")
def advance(
    method: Method, state: SearchState, value: Scalar, slope: Scalar, moved: Flag, unbatched: bool
) -> tuple[SearchState, Flag]:
    """Take in φ and φ' at `state.step`. Also returns whether this trial is now `state.best`.

    `moved` is false if the step was too short to change any parameter. `unbatched` is true outside
    a batch, where work that is not needed can be skipped.
    """
    running, finite = state.status == RUNNING, jnp.isfinite(value) & jnp.isfinite(slope)
    counted = state._replace(num_evals=state.num_evals + running.astype(jnp.int32))
    trial = Trial(state.step, value, slope)
    exact = running & finite & moved & (state.origin.slope != 0)
    exact &= method.accepts(state.origin, trial)
    yes, success = jnp.ones((), bool), jnp.asarray(code(Status.SUCCESS))
    accepted = counted._replace(best=trial, saw_finite=yes, status=success), yes
    refuse = functools.partial(_refuse, method, counted, trial, finite, moved, unbatched)
    return choose(~exact, refuse, accepted, unbatched)


def _refuse(
    method: Method, state: SearchState, trial: Trial, finite: Flag, moved: Flag, unbatched: bool
) -> tuple[SearchState, Flag]:
    """`advance` for a trial, already counted, that does not meet the conditions exactly."""
    origin, running, num_evals = state.origin, state.status == RUNNING, state.num_evals
    count = num_evals.astype(trial.value.dtype)
    trial = Trial(trial.step, *(jnp.where(finite, part, jnp.inf) for part in trial[1:]))
    usable, level = finite & moved, origin.slope == 0
    approximate = usable & ~level & method.approximates(origin, trial)
    keep = running & (approximate | (usable & (trial.value < state.best.value)))

    unseen = finite & (~moved | lost_in_noise(origin, trial, method.noise))
    propose = functools.partial(method.propose, state.notes, origin, trial, unseen, count)
    unread = Proposal(state.notes, state.step, approximate)
    notes, step, stalled = choose(~approximate, propose, unread, unbatched)
    if origin.aim is not None:
        aimed = jnp.minimum(origin.aim * step, 0.5 * (step + trial.step))
        step = jnp.where((num_evals == 1) & (step < trial.step), aimed, step)
    longest = longest_step(method, origin)
    capped = (trial.step >= longest) & (step > trial.step)
    stalled |= ~(step > 0)
    spent = count >= method.max_evals
    saw_finite = state.saw_finite | usable
    saw_only_nan = ~saw_finite & (~finite | (num_evals > 1)) & ~capped

    status = first_match(
        (~running, state.status),
        (level, code(Status.ZERO_SLOPE)),
        (approximate, code(Status.APPROXIMATE)),
        (capped, code(Status.MAX_STEP)),
        ((stalled | spent) & saw_only_nan, code(Status.NON_FINITE)),
        (stalled, code(Status.STALLED)),
        (spent, code(Status.MAX_EVALS)),
        otherwise=RUNNING,
    )
    step = jnp.where(status == RUNNING, jnp.minimum(step, longest), state.step)
    best = select(keep, trial, state.best)
    return SearchState(origin, step, best, notes, saw_finite, num_evals, status), keep

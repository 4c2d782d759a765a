"""φ and φ' at any steps, for the diagnostics."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxwolfe.api import arguments
from jaxwolfe.common import Flag, PyTree, select
from jaxwolfe.linalg import vectors
from jaxwolfe.loops.search import SearchProblem
from jaxwolfe.objective.objective import Point
from jaxwolfe.searches.conditions import Origin, Trial
from jaxwolfe.searches.method import Method
from jaxwolfe.tracing.reuse import compiled


def line_through(
    fun: Callable[..., Any], params: PyTree, direction: PyTree, method: Method, args: Any
) -> tuple[SearchProblem, arguments.Shapes]:
    """The line to examine. An aux output of `fun` is ignored."""
    call = arguments.positional_call(fun, args, has_aux=False)
    return arguments.search_problem(call._replace(has_aux=None), params, direction, method)


def point_at(line: SearchProblem, step: jax.Array) -> Point:
    moved = vectors.move(line.params, step, line.direction)
    return line.objective.evaluate(select(step == 0, line.params, moved))


@compiled()
def sample(line: SearchProblem, steps: jax.Array) -> Trial:
    """φ and φ' at each of `steps`, one after another, so that a large model fits in memory."""
    dtype = line.method.c1.dtype

    def at(step: jax.Array) -> Trial:
        point = point_at(line, step)
        slope = vectors.dot(point.grad, line.direction)
        return Trial(step, point.value.astype(dtype), slope.astype(dtype))

    return lax.map(at, steps.astype(dtype))


def origin_of(line: SearchProblem) -> Origin:
    start = sample(line, jnp.zeros(1, line.method.c1.dtype))
    return Origin(start.value[0], start.slope[0])


@jax.jit
def accepted(method: Method, origin: Origin, trials: Trial) -> Flag:
    """Which of `trials` would end a search by `method` with `SUCCESS`."""
    finite = jnp.isfinite(trials.value) & (jnp.isfinite(trials.slope) | (not method.store_grad))
    allowed = (origin.slope < 0) & (trials.step > 0) & (trials.step <= method.max_step)
    return finite & allowed & method.accepts(origin, trials)

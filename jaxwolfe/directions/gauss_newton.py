"""The Gauss–Newton direction, with Levenberg–Marquardt damping on scaled columns."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxwolfe.common import Flag, PyTree, Scalar, first_match
from jaxwolfe.directions.rule import Context, Rule, Step
from jaxwolfe.linalg import conjugate_gradients, dense
from jaxwolfe.linalg.secant import SecantPair
from jaxwolfe.objective.objective import Point

FIRST_DAMPING = 1e-2
"""Relative to the squared length of each column."""

RELIEF = 0.1
"""What a full step leaves of the damping. One cut to a share α multiplies it by 1/α or more."""

MIN_DAMPING = 4.0
"""In epsilons. It keeps the matrix positive definite where the Jacobian lacks rank."""

FADING = 0.5
"""What a step leaves of a column's greatest length so far. The memory stops a parameter from
running off as its column vanishes; without the fading, a steep start would freeze it."""

TOLERANCE, MAX_PRODUCTS = 1e-3, 200
"""For conjugate gradients, where JᵀJ is not formed."""

SETTLED = 0.1
"""A fit has converged when the model can gain no more than this many epsilons of its value."""


class Fit(NamedTuple):
    gram: jax.Array
    """JᵀJ at the current point, or only its diagonal."""
    lengths: jax.Array
    """The squared lengths by which the columns are scaled."""
    damping: Scalar


@dataclasses.dataclass(frozen=True)
class GaussNewton(Rule):
    """For params that are one real vector."""

    is_dense: bool

    def blank(self, params: PyTree) -> Fit:
        (x,) = params
        gram = jnp.zeros(x.shape * (2 if self.is_dense else 1), x.dtype)
        return Fit(gram, jnp.zeros_like(x), jnp.full((), FIRST_DAMPING, x.dtype))

    def learn_in_solve(
        self, memory: Fit, notes: None, pair: SecantPair, step: Step
    ) -> tuple[Fit, None]:
        arrived, forget, trial, dtype = step.arrived, step.forget, step.end, memory.damping.dtype
        new, (x,), started = trial.gram, trial.params, arrived & ~pair.taken & ~forget
        assert new is not None
        length, least = step.length.astype(dtype), MIN_DAMPING * float(jnp.finfo(dtype).eps)
        damping = first_match(
            (started, FIRST_DAMPING),
            (forget, jnp.maximum(memory.damping / RELIEF, FIRST_DAMPING)),
            (pair.taken & (length >= 1), jnp.maximum(RELIEF * memory.damping, least)),
            (pair.taken, memory.damping * jnp.maximum(2, 1 / length)),
            otherwise=memory.damping,
        )
        # A parameter whose column nearly vanishes at the start must not leap far beyond its size.
        cautious = jnp.where(x == 0, 0, trial.value.astype(dtype) / x / x)
        cautious = jnp.where(jnp.isfinite(cautious), cautious, 0)
        earlier = first_match(
            (pair.taken, FADING * memory.lengths), (started, cautious), otherwise=0
        )
        lengths = jnp.maximum(earlier, _diagonal(new))
        gram = jnp.where(arrived, new, memory.gram)
        return Fit(gram, jnp.where(arrived, lengths, memory.lengths), damping), None

    def direction(self, memory: Fit, context: Context) -> PyTree:
        scale = dense.inverse_root(memory.lengths)
        scale = scale if context.active is None else jnp.where(context.active[0], 0, scale)
        target = -scale * context.grad[0]
        if self.is_dense:
            damping = memory.damping * jnp.eye(scale.size, dtype=scale.dtype)
            matrix = scale[:, None] * memory.gram * scale[None] + damping
            return [scale * dense.solve(matrix, target[:, None])[:, 0]]
        product = context.hessian()

        def damped(x: jax.Array) -> jax.Array:
            return scale * product([scale * x])[0] + memory.damping * x

        return [
            scale
            * conjugate_gradients.solve(damped, target, TOLERANCE, MAX_PRODUCTS, context.needed)
        ]

    def has_converged(self, memory: Fit, predicted: Scalar, point: Point) -> Flag:
        """Like MINPACK's test of the predicted relative reduction, at the attainable accuracy."""
        value, params = point.value.astype(predicted.dtype), point.params
        eps, diagonal = float(jnp.finfo(memory.damping.dtype).eps), _diagonal(memory.gram)
        last_place = jnp.sum(diagonal * jnp.square(eps * params[0]))
        # Damping hides what the flattest directions could gain, and a stale length adds to it.
        stale = jnp.max(memory.lengths / jnp.where(diagonal > 0, diagonal, jnp.inf))
        damping = memory.damping * jnp.maximum(stale, 1)
        settled = (predicted <= SETTLED * eps * value) & (damping <= FIRST_DAMPING)
        out_of_digits = (predicted <= last_place) & (damping <= 100 * MIN_DAMPING * eps)
        return (value <= last_place) | ((predicted >= 0) & (settled | out_of_digits))


def _diagonal(gram: jax.Array) -> jax.Array:
    if gram.ndim == 1:
        return gram
    return jnp.sum(jnp.where(jnp.eye(len(gram), dtype=bool), gram, 0), axis=0)

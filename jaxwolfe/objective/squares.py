"""A sum of squares, which knows its residuals' Jacobian as well as its gradient."""

import functools
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import lax

from jaxwolfe.backend.cpu import kernel, trigonometry
from jaxwolfe.common import pytree_class, static
from jaxwolfe.linalg import dense
from jaxwolfe.objective.objective import Objective, Point
from jaxwolfe.objective.program import Program
from jaxwolfe.objective.reuse import differentiable
from jaxwolfe.objective.structure import structure_of
from jaxwolfe.objective.trees import Leaves

MAX_DENSE, MAX_JACOBIAN = 512, 1 << 25
"""Beyond this many unknowns, or this many entries of the Jacobian, it is never formed."""

PROBES = 4
"""Random products from which the lengths of its columns are then estimated."""

ROWS = 16
"""Rows taken side by side in reverse mode."""

Function = Callable[[jax.Array], jax.Array]


@pytree_class
class Squares(Objective):
    """An objective of one real vector."""

    model: Program = static()
    """The outputs of `program`, and then the residuals, weighted for a robust loss."""

    @classmethod
    def split(cls, whole: Objective) -> Self:
        """From an objective whose last aux is the weighted residuals."""
        program = Program(whole.jaxpr.replace(outvars=whole.jaxpr.outvars[:-1]))
        return cls(data=whole.data, program=program, model=whole.program)

    @property
    def is_dense(self) -> bool:
        kinds: Any = self.jaxpr.invars[0].aval, self.model.jaxpr.outvars[-1].aval
        unknowns, residuals = kinds[0].size, kinds[1].size
        modest = unknowns <= MAX_DENSE and unknowns * residuals <= MAX_JACOBIAN
        return unknowns <= dense.MAX_BY_HAND or modest

    def trial(self, params: Leaves) -> Point:
        return _linearise(self, params[0])

    def model_product(self, params: Leaves) -> Callable[[Leaves], Leaves]:
        """The function that multiplies by JᵀJ."""
        residuals = functools.partial(_last_output, self)
        found, pull_back = jax.vjp(residuals, params[0])
        if has_forward_mode(self.model, residuals, params[0]):
            times = jax.linearize(residuals, params[0])[1]
            return lambda vector: [pull_back(times(vector[0]))[0]]
        _, transposed = jax.vjp(pull_back, found)
        return lambda vector: [pull_back(transposed((vector[0],))[0])[0]]


def _outputs(objective: Squares, x: jax.Array) -> list[Any]:
    jaxpr = trigonometry.without_repeats(objective.model.jaxpr)
    return list(jax.core.eval_jaxpr(jaxpr, [], x, *objective.data))


def _last_output(objective: Squares, x: jax.Array) -> jax.Array:
    return _outputs(objective, x)[-1]


@differentiable()
def _linearise(objective: Squares, x: jax.Array) -> Point:
    residuals = functools.partial(_last_output, objective)
    if not objective.is_dense:
        return objective.evaluate([x])._replace(gram=_column_lengths(residuals, x))
    if not has_forward_mode(objective.model, residuals, x):
        return objective.evaluate([x])._replace(gram=_gram_by_rows(residuals, x))

    def along(unit: jax.Array) -> Any:
        def function(x: jax.Array) -> Any:
            value, *aux, weighted = _outputs(objective, x)
            return (value, weighted), aux

        (value, _), changes, aux = jax.jvp(function, (x,), (unit,), has_aux=True)
        return (value, aux), changes

    (value, aux), (grad, columns) = jax.vmap(along, out_axes=(None, 0))(dense.identity_like(x))
    return Point([x], value, [grad.astype(x.dtype)], aux, _products(columns.astype(x.dtype)))


def gram(model: Program, residuals: Function, x: jax.Array) -> jax.Array:
    """JᵀJ at `x` of `residuals`, a function that runs `model`."""
    if not has_forward_mode(model, residuals, x):
        return _gram_by_rows(residuals, x)
    columns = jax.vmap(lambda unit: jax.jvp(residuals, (x,), (unit,))[1])(dense.identity_like(x))
    return _products(columns.astype(x.dtype))


def has_forward_mode(model: Program, function: Function, x: jax.Array) -> bool:
    if not model.structure.may_lack_forward_mode:
        return True
    return structure_of(jax.make_jaxpr(lambda x: jax.jvp(function, (x,), (x,)))(x)).can_run


def _products(columns: jax.Array) -> jax.Array:
    """The inner products of the rows of `columns`."""
    if len(columns) * columns.size < kernel.LIBRARY_SIZE:
        return jnp.sum(columns[:, None] * columns[None], axis=-1)
    return jnp.matmul(columns, columns.T, precision="highest")


def _gram_by_rows(residuals: Function, x: jax.Array) -> jax.Array:
    """One pass of reverse mode for each residual."""
    found, pull_back = jax.vjp(residuals, x)

    def add(total: jax.Array, first: jax.Array) -> tuple[jax.Array, None]:
        picks = jax.nn.one_hot(first + jnp.arange(ROWS), found.size, dtype=found.dtype)
        return total + _products(jax.vmap(pull_back)(picks)[0].T), None

    return lax.scan(add, jnp.zeros_like(dense.identity_like(x)), jnp.arange(0, found.size, ROWS))[0]


def _column_lengths(residuals: Function, x: jax.Array) -> jax.Array:
    """The diagonal of JᵀJ, as the mean square of Jᵀz over random z."""
    found, pull_back = jax.vjp(residuals, x)
    keys = jax.random.split(jax.random.key(0), PROBES)
    images = lax.map(
        lambda key: pull_back(jax.random.normal(key, found.shape, found.dtype))[0], keys
    )
    return jnp.mean(images**2, axis=0)

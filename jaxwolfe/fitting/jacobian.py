"""The Jacobian of a model's outputs, by whichever mode it has, with its NaN entries mended."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxwolfe.backend.branches import seldom
from jaxwolfe.common import Flag
from jaxwolfe.linalg import dense
from jaxwolfe.linalg.box import Box
from jaxwolfe.linalg.vectors import reciprocal
from jaxwolfe.tracing.program import Program
from jaxwolfe.tracing.structure import structure_of

ROWS = 16
"""Rows taken side by side in reverse mode."""

SAME = 1e-3
"""Columns that differ by less than this share are the same but for rounding."""

Function = Callable[[jax.Array], tuple[jax.Array, Any]]
"""A function from the unknowns to the outputs, and anything else."""


def has_forward_mode(model: Program, function: Function, x: jax.Array) -> bool:
    """Whether JAX can differentiate `function`, which runs `model`, in forward mode."""
    if not model.structure.may_lack_forward_mode:
        return True
    trace = jax.make_jaxpr(lambda x: jax.jvp(function, (x,), (x,), has_aux=True))(x)
    return structure_of(trace).can_run


def linearise(model: Program, function: Function, x: jax.Array) -> tuple[jax.Array, jax.Array, Any]:
    """The outputs, the Jacobian with a column in each row, and the rest of `function(x)`."""
    if has_forward_mode(model, function, x):
        along = lambda unit: jax.jvp(function, (x,), (unit,), has_aux=True)  # noqa: E731
        outputs, columns, aux = jax.vmap(along, out_axes=(None, 0, None))(dense.identity_like(x))
    else:
        outputs, pull_back, aux = jax.vjp(function, x, has_aux=True)

        def row(index: jax.Array) -> jax.Array:
            pick = jax.nn.one_hot(index, outputs.size, dtype=outputs.dtype)
            return pull_back(pick + jnp.zeros_like(outputs))[0]

        columns = lax.map(row, jnp.arange(outputs.size), batch_size=ROWS).T.astype(outputs.dtype)
    return outputs, columns, aux


def mended(
    function: Function, x: jax.Array, outputs: jax.Array, columns: jax.Array, box: Box | None
) -> jax.Array:
    """`columns`, with differences for the entries that are NaN or infinite."""

    def mend() -> jax.Array:
        differences = _differences(function, *lax.stop_gradient((x, outputs, columns, box)))
        return jnp.where(jnp.isfinite(columns), columns, lax.stop_gradient(differences))

    return seldom(~jnp.isfinite(jnp.sum(columns)) & jnp.isfinite(jnp.sum(outputs)), mend, columns)


def _differences(
    function: Function, x: jax.Array, outputs: jax.Array, columns: jax.Array, box: Box | None
) -> jax.Array:
    """Forward differences, for the entries where autodiff has multiplied 0 by ∞.

    That happens for xʰ at x = 0, and for 1/(1 + eᶻ) where eᶻ overflows.
    """
    eps = max(float(jnp.finfo(part.dtype).eps) for part in (x, outputs))
    # For a location far from 0, a share of its size would be many widths.
    known = jnp.sum(jnp.where(jnp.isfinite(columns), jnp.abs(columns), 0), axis=1)
    reach = (jnp.sum(jnp.abs(outputs)) / known).astype(x.dtype)
    size = jnp.where(x == 0, 1, jnp.abs(x))
    spacing = jnp.maximum(jnp.fmin(eps**0.5 * size, reach), eps**0.75 * size)
    points = _each_moved(x, spacing, box)
    changes = lax.map(lambda point: function(point)[0] - outputs, points)
    return changes * reciprocal(jnp.sum(points - x[None], 1)).astype(changes.dtype)[:, None]


def enters_linearly(
    function: Function, x: jax.Array, columns: jax.Array, box: Box | None
) -> jax.Array:
    """Which unknowns can change by half without changing their own columns. Needs forward mode."""

    def is_same(row: tuple[jax.Array, jax.Array, jax.Array]) -> Flag:
        point, unit, before = row
        after = jax.jvp(function, (point,), (unit,), has_aux=True)[1]
        change = jnp.where(jnp.isfinite(after), jnp.abs(after - before), 0)
        return (jnp.sum(change) < SAME * jnp.sum(jnp.abs(before))) & jnp.isfinite(after).any()

    return lax.map(is_same, (_each_moved(x, jnp.abs(x) / 2, box), dense.identity_like(x), columns))


def _each_moved(x: jax.Array, spacing: jax.Array, box: Box | None) -> jax.Array:
    """A point for each unknown, in which it alone has moved: upwards, unless a bound is near."""
    ends = x + spacing
    if box is not None:
        (ends,) = box.clip([jnp.where(ends > box.upper[0], x - spacing, ends)])
    return jnp.where(dense.identity_like(x) == 1, ends[None], x[None])

"""Gradients for objectives that JAX can differentiate in forward mode only."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxwolfe.backend.jaxprs import opened
from jaxwolfe.derivatives.tangents import perturbed_part
from jaxwolfe.inputs import trees
from jaxwolfe.linalg import vectors


def forward_mode(fun: Callable[..., Any]) -> Callable[..., Any]:
    """`fun`, with its gradient computed in forward mode, at one pass for each unknown.

    Use it on an objective that has a `lax.while_loop` of its own, which `jax.grad` refuses. The
    result works in `search`, `minimize`, `update` and `jax.grad` itself.

    Args:
        fun: An objective. It may return `(scalar, aux)`.

    Examples:
        >>> def loss(x):
        ...     times_x = lambda carry: (carry[0] + 1, carry[1] * x)
        ...     _, y = jax.lax.while_loop(lambda carry: carry[0] < 2, times_x, (0, 1.0))
        ...     return (y - 4) ** 2
        >>> print(f"{jaxwolfe.minimize(jaxwolfe.forward_mode(loss), 1.5).params:.3f}")
        2.000
    """

    @functools.wraps(fun)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        inputs, frame = trees.split((args, kwargs), trees.is_inexact_array)
        skeletons = []

        def flat(inputs: list[Any]) -> list[Any]:
            args, kwargs = frame.fill(inputs)
            outputs, skeleton = trees.split(fun(*args, **kwargs), trees.is_array)
            skeletons.append(skeleton)
            return outputs

        # Closed-over values become inputs, so that they have derivatives too.
        closed = jax.make_jaxpr(flat)(inputs)

        def convert(consts: list[Any], inputs: list[Any]) -> list[Any]:
            return jax.core.eval_jaxpr(opened(closed), consts, *inputs)

        return skeletons[0].fill(_by_jacobian(convert)(list(closed.consts), inputs))

    return wrapped


def _by_jacobian(function: Callable[..., list[Any]]) -> Callable[..., list[Any]]:
    """`function` with a tangent that is a plain product, which JAX can transpose."""
    wrapped = jax.custom_jvp(function)

    def jvp(primals: Any, tangents: Any) -> tuple[list[Any], list[Any]]:
        def jacobians(*primals: Any) -> list[Any]:
            partial, inputs, _ = perturbed_part(function, primals, tangents)
            flat, restore = vectors.ravel_real(inputs)

            def columns(unit: jax.Array) -> list[Any]:
                change = vectors.cast_like(restore(unit), inputs)
                found = jax.jvp(partial, (inputs,), (change,))[1]
                return [column for column in found if trees.is_inexact_array(column)]

            return jax.vmap(columns, out_axes=-1)(
                jnp.zeros_like(flat) + jnp.eye(flat.size, dtype=flat.dtype)
            )

        change, _ = vectors.ravel_real(perturbed_part(function, primals, tangents)[2])
        # The Jacobians are wrapped, so second derivatives work in reverse mode too.
        matrices = iter(_by_jacobian(jacobians)(*primals))
        outputs = wrapped(*primals)
        return outputs, [
            jnp.sum(next(matrices) * change.astype(output.dtype), axis=-1)
            if trees.is_inexact_array(output)
            else np.zeros(output.shape, jax.dtypes.float0)
            for output in outputs
        ]

    wrapped.defjvp(jvp, symbolic_zeros=True)
    return wrapped

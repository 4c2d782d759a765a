"""Makes XLA compute each sine and cosine of an objective once.

XLA takes them for cheap, and repeats them in every kernel that needs one. On a CPU each is a call
to the C library, and the repeats can be most of an evaluation. A division is never repeated, so
each result is divided by a 1 that XLA cannot see through.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxwolfe.backend import jaxprs
from jaxwolfe.backend.jaxprs import Jaxpr, JaxprEqn


def _kept(result: jax.Array, angle: jax.Array) -> jax.Array:
    """`result`, bit for bit: the divisor is 0 only where it is NaN already."""
    return result / (~jnp.isnan(angle)).astype(result.dtype)


@jax.custom_jvp
def _sin(angle: jax.Array) -> jax.Array:
    return _kept(lax.sin(angle), angle)


@jax.custom_jvp
def _cos(angle: jax.Array) -> jax.Array:
    return _kept(lax.cos(angle), angle)


_sin.defjvps(lambda change, _, angle: change * _cos(angle))
_cos.defjvps(lambda change, _, angle: -(change * _sin(angle)))


def without_repeats(jaxpr: Jaxpr) -> Jaxpr:
    """`jaxpr` with the same results and derivatives."""
    return jaxprs.rewrite(jaxpr, _rewrite)


def _rewrite(equation: JaxprEqn) -> JaxprEqn:
    name = equation.primitive.name
    if name == "jit":
        return jaxprs.rewrite_bodies(equation, without_repeats)
    if name in ("sin", "cos") and equation.params.get("accuracy") is None:
        angle: Any = equation.invars[0].aval
        if angle.dtype in (jnp.float32, jnp.float64) and not angle.weak_type:
            (call,) = jax.make_jaxpr(_sin if name == "sin" else _cos)(angle).eqns
            return call.replace(invars=equation.invars, outvars=equation.outvars)
    return equation

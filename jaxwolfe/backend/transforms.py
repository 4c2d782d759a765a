"""Which of JAX's transformations are under way."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import get_opaque_trace_state

from jaxwolfe.common import is_traced


def is_transforming() -> bool:
    """Whether any is."""
    with jax.core.eval_context():
        idle = get_opaque_trace_state()
    return get_opaque_trace_state() != idle


def is_staging() -> bool:
    """Whether operations are being recorded, as under `jit`, and not run."""
    return is_transforming() and is_traced(jnp.zeros(()))


def derivative_order(leaves: list[Any]) -> int:
    """How many nested derivatives are being taken by `leaves`. It cannot tell while staging."""
    orders = [0]

    def rule(primals: Any, tangents: Any) -> Any:
        orders.append(1 + derivative_order(primals[0]))
        return primals[0], tangents[0]

    identity = jax.custom_jvp(lambda leaves: leaves)
    identity.defjvp(rule, symbolic_zeros=True)
    identity([leaf for leaf in leaves if is_traced(leaf)])
    return max(orders)

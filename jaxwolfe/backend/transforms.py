"""Which of JAX's transformations are under way."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import get_opaque_trace_state

from jaxwolfe.common import is_traced

_announced = contextvars.ContextVar("announced_batch", default=1)


def is_transforming() -> bool:
    """Whether any transformation is under way."""
    with jax.core.eval_context():
        idle = get_opaque_trace_state()
    return get_opaque_trace_state() != idle


def is_staging() -> bool:
    """Whether operations are being recorded, as under `jit`, and not run."""
    return is_transforming() and is_traced(jnp.zeros(()))


def derivative_trace(derivative: Callable[..., Any], *args: Any) -> Any:
    """The jaxpr of `derivative(*args)`, or `None` where JAX or a custom rule refuses to take it."""
    try:
        return jax.make_jaxpr(lambda *args: derivative(*args))(*args)
    except (TypeError, ValueError, RuntimeError):
        return None


def derivative_order(leaves: list[Any]) -> int:
    """How many nested derivatives are being taken by `leaves`. It cannot tell while staging."""
    orders = [0]

    def jvp(primals: Any, tangents: Any) -> Any:
        orders.append(1 + derivative_order(primals[0]))
        return primals[0], tangents[0]

    identity = jax.custom_jvp(lambda leaves: leaves)
    identity.defjvp(jvp, symbolic_zeros=True)
    identity([leaf for leaf in leaves if is_traced(leaf)])
    return max(orders)


@contextlib.contextmanager
def for_a_batch_of(size: int) -> Iterator[None]:
    """Trace one problem, of which `size` are going to be mapped."""
    token = _announced.set(_announced.get() * size)
    try:
        yield
    finally:
        _announced.reset(token)


def batch_size(tree: Any) -> int:
    """How many problems `tree` stands for. A `vmap` outside a `jit` or a loop is not seen."""
    return _announced.get() * _mapped_size([x for x in jax.tree.leaves(tree) if is_traced(x)])


def _mapped_size(leaves: list[Any]) -> int:
    sizes = [1]

    def batched(size: Any, _: Any, leaves: list[Any]) -> tuple[tuple[()], tuple[()]]:
        sizes.append((size if isinstance(size, int) else 1) * _mapped_size(leaves))
        return (), ()

    if leaves:
        probe = jax.custom_batching.custom_vmap(lambda leaves: ())
        probe.def_vmap(batched)
        probe(jax.lax.stop_gradient(leaves))
    return sizes[-1]

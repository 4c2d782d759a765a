"""The choice between code for a CPU and code for an accelerator.

JAX traces before it knows the platform, so in general both are traced and one is lowered. That is
what lets a program be exported for a GPU from a CPU.
"""

import math
import os
from collections.abc import Callable
from contextlib import AbstractContextManager

import jax
from jax import lax

from jaxwolfe.common import T

_known = jax.make_user_context(None)


def only(platform: str) -> AbstractContextManager[None]:
    """Trace for `platform` alone. JAX's caches keep such traces apart from the others."""
    return _known(platform)


def choose(cpu: Callable[[], T], accelerator: Callable[[], T]) -> T:
    def on_accelerator() -> T:
        with only("accelerator"):
            return accelerator()

    if _known.value is None:
        return lax.platform_dependent(cpu=cpu, default=on_accelerator)
    return cpu() if _known.value == "cpu" else accelerator()


def is_cpu() -> bool:
    """Whether what is being traced is most likely for a CPU. Only speed may depend on it."""
    return (_known.value or jax.default_backend()) == "cpu"


def barrier_on_cpu(tree: T) -> T:
    """An optimisation barrier, but not on an accelerator, where it would cost a launch."""
    return lax.optimization_barrier(tree) if is_cpu() else tree


def device_memory() -> float:
    """The bytes of the default device, or infinity if they are not known."""
    if limit := (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit"):
        return limit
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError):  # Not every system has these.
        return math.inf

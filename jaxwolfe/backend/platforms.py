"""The choice between code for a CPU and code for an accelerator.

JAX traces before it knows the platform, so in general both are traced and one is lowered. That is
what lets a program be exported for a GPU from a CPU.
"""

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
    if _known.value is None:
        return lax.platform_dependent(cpu=cpu, default=accelerator)
    return cpu() if _known.value == "cpu" else accelerator()

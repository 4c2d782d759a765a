"""Python code that runs on another thread: a worker's, or whichever XLA calls back on."""

import contextlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxwolfe.common import PyTree

_SETTINGS = [item for item in vars(jax).values() if isinstance(item, type(jax.enable_x64))]
"""JAX's context managers, such as `jax.debug_nans`. Each thread has its own values."""


def settings() -> Callable[[], AbstractContextManager[None]]:
    """A context in which any thread has the JAX settings that this one has now."""
    values = [setting.value for setting in _SETTINGS]

    @contextlib.contextmanager
    def restored() -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            for setting, value in zip(_SETTINGS, values, strict=True):
                if setting.value != value:
                    stack.enter_context(setting(value))
            yield

    return restored


def call(function: Callable[..., None], *args: PyTree) -> None:
    """`jax.debug.callback` with NumPy arrays, which keep 64 bits on a thread that has 32."""
    leaves, structure = jax.tree.flatten(args)
    kinds = [(leaf.shape, leaf.dtype) for leaf in leaves]

    def receive(*words: Any) -> None:
        function(*jax.tree.unflatten(structure, map(_from_words, words, kinds)))

    jax.debug.callback(receive, *map(_to_words, leaves))


def _is_wide(dtype: Any) -> bool:
    return dtype in (np.float64, np.complex128, np.int64, np.uint64)


def _to_words(leaf: jax.Array) -> jax.Array:
    if not _is_wide(leaf.dtype):
        return leaf
    parts = jnp.stack([leaf.real, leaf.imag], -1) if jnp.iscomplexobj(leaf) else leaf
    return lax.bitcast_convert_type(parts, np.uint32)


def _from_words(words: Any, kind: tuple[tuple[int, ...], Any]) -> Any:
    shape, dtype = kind
    if jax.dtypes.issubdtype(dtype, jax.dtypes.extended):  # A random key has no NumPy form.
        return words
    return np.array(words).reshape(-1).view(dtype).reshape(shape)

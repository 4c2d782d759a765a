"""Type names and the few helpers that every layer uses."""

import dataclasses
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
from jax import lax

PyTree = Any
Scalar = jax.Array
Flag = jax.Array
Leaves = list[jax.Array]
Option = Any
"""A numeric option: a Python number, an array or a tracer."""

T = TypeVar("T")


def static(**kwargs: Any) -> Any:
    """A field of a `pytree_class` that belongs to its structure, not to its leaves."""
    return dataclasses.field(metadata={"static": True}, **kwargs)


@dataclass_transform(frozen_default=True, kw_only_default=True, field_specifiers=(static,))
def pytree_class(cls: type[T]) -> type[T]:
    """Make `cls` a frozen, keyword-only dataclass that JAX can flatten."""
    kind: Any = dataclasses.dataclass(frozen=True, kw_only=True)(cls)
    fixed = [field.name for field in dataclasses.fields(kind) if field.metadata.get("static")]
    leaves = [field.name for field in dataclasses.fields(kind) if field.name not in fixed]

    # Not `register_dataclass`: it lets the structures of two classes with the same fields compare
    # equal, and `jit` would then run one search in place of another.
    def flatten(self: T) -> tuple[list[Any], tuple[Any, ...]]:
        children = [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in leaves]
        return children, (kind, *(getattr(self, name) for name in fixed))

    def unflatten(structure: tuple[Any, ...], children: Any) -> T:
        return kind(**dict(zip(fixed + leaves, (*structure[1:], *children), strict=True)))

    jax.tree_util.register_pytree_with_keys(kind, flatten, unflatten)
    return kind


def select(flag: Flag, if_true: T, if_false: T) -> T:
    """`jnp.where` on one flag, over two pytrees of the same types."""
    return jax.tree.map(lambda a, b: a if a is b else lax.select(flag, a, b), if_true, if_false)


def first_match(*cases: tuple[Flag, Any], otherwise: Any) -> jax.Array:
    """An `if`/`elif`/`else` on traced flags: the value of the first case that holds."""
    for flag, value in reversed(cases):
        otherwise = jnp.where(flag, value, otherwise)
    return otherwise


def is_traced(tree: PyTree) -> bool:
    """Whether any leaf is a tracer."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def check_function(name: str, function: Any) -> None:
    if not callable(function):
        raise TypeError(f"{name} must be a function, got {type(function).__name__}.")


def load_tqdm() -> Any:
    try:
        from tqdm.auto import tqdm
    except ImportError as error:
        raise ImportError(
            "progress=True needs tqdm. Install the progress extra, jaxwolfe[progress]."
        ) from error
    return tqdm

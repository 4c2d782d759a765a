"""From what an earlier release stored to today's structure."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxwolfe.common import PyTree
from jaxwolfe.searches import adaptive, standstill

Path = tuple[str, ...]

NEW_FIELDS = frozenset(
    ("history", name) for name in adaptive.Memory._fields + standstill.Note._fields
)
"""Where the fields that are new in 0.5 stand in a search's state. `init` makes them all 0."""

DROPPED_FIELD = ("hyperparams", "initial_step")
"""`optax.inject_hyperparams` stored the old default of 1, and stores no `"adaptive"`."""


def upgrade(stored: PyTree, like: PyTree) -> PyTree:
    """A tree that an earlier release stored, in today's structure.

    The states of searches and solvers have gained fields in 0.5. Those begin as `init` makes them,
    and all else is as it was stored. A tree that is up to date comes back unchanged.

    Args:
        stored: Any tree with such states in it: unpickled, or as Orbax restores it with no target.
        like: A new tree of the same kind, such as `opt.init(params)`. Only its structure, shapes
            and shardings are read, so it may come from `jax.eval_shape`.

    Examples:
        >>> opt, params = jaxwolfe.lbfgs(), jnp.ones(2)
        >>> stored = opt.init(params)  # In place of one from a checkpoint.
        >>> state = jaxwolfe.upgrade(stored, opt.init(params))
    """
    old = {_names(path): leaf for path, leaf in jax.tree.leaves_with_path(stored)}

    def convert(path: Any, template: Any) -> Any:
        names = _names(path)
        if names in old:
            leaf = old.pop(names)
        elif names[-2:] in NEW_FIELDS:
            leaf = np.zeros(template.shape, template.dtype)
        else:
            raise ValueError(f"stored has nothing at {'/'.join(names)}. {_SAME_OPTIMIZER}")
        if not hasattr(template, "shape"):
            return leaf
        if np.shape(leaf) != template.shape:
            raise ValueError(
                f"At {'/'.join(names)}, stored has the shape {np.shape(leaf)} and like has "
                f"{template.shape}. For a batch of states, map init too."
            )
        if names[-2:] == ("info", "decrease_error"):  # In 0.4, a negative one was a note.
            leaf = jnp.maximum(leaf, 0)
        return _placed(leaf, template)

    upgraded = jax.tree.map_with_path(convert, like)
    if lost := [names for names in old if names[-2:] != DROPPED_FIELD]:
        raise ValueError(f"like has no place for {'/'.join(lost[0])}. {_SAME_OPTIMIZER}")
    return upgraded


_SAME_OPTIMIZER = "Make like with the optimizer and the parameters that made stored."


def _names(path: Any) -> Path:
    """`path` as Orbax names it, where a field, a key and an index are all alike."""
    return tuple(jax.tree_util.keystr((key,), simple=True) for key in path)


def _placed(leaf: Any, template: Any) -> Any:
    """`leaf` as the kind of array that `template` is, on the same devices."""
    if isinstance(template, np.ndarray | np.generic):
        return np.asarray(leaf)
    is_placed = getattr(template, "committed", True)
    return jax.device_put(leaf, template.sharding if is_placed else None)

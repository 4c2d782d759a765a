"""Tells the host of each step of a solve."""

import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from jaxwolfe.common import Flag, PyTree, Scalar, check_function, load_tqdm, pytree_class, static
from jaxwolfe.objective import trees
from jaxwolfe.objective.objective import Point
from jaxwolfe.objective.structure import key_of
from jaxwolfe.objective.trees import Leaves, Skeleton


class StepInfo(NamedTuple):
    """What a `callback` gets: the state after a step, as NumPy arrays."""

    num_iters: int
    params: PyTree
    value: Any
    grad: PyTree


class _Host:
    """The Python side. Equal ones share compiled code."""

    def __init__(
        self, callback: Callable[[StepInfo], Any] | None, progress: bool, layout: tuple[Any, ...]
    ) -> None:
        self.callback = callback
        self.tqdm: Any = load_tqdm() if progress else None
        self.structure, self.taken, self.settings, self.shapes = layout
        parts = self.structure, self.taken, vars(self.settings), self.shapes
        self.key = key_of((callback, progress, *parts))
        self.bar: Any = None
        self.lock = threading.Lock()

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Host) and self.key == other.key

    def __call__(self, *news: Any) -> None:
        stepped, ended, num_iters, point, held = jax.tree.map(np.array, news)
        if self.callback is not None and stepped:
            skeleton = Skeleton(self.structure, self.taken, tuple(self.settings.fill(held)))
            grad = skeleton.fill_only(leaf.conj() for leaf in self._unpacked(point.grad))
            params = skeleton.fill(self._unpacked(point.params))
            self.callback(StepInfo(int(num_iters), params, point.value[()], grad))
        if self.tqdm is not None and (stepped or ended):
            with self.lock:
                self._show(point, stepped, ended)

    def _unpacked(self, leaves: list[Any]) -> list[Any]:
        if len(leaves) == len(self.shapes):
            return leaves
        parts = np.split(leaves[0], np.cumsum([np.prod(shape, dtype=int) for shape in self.shapes]))
        return [part.reshape(shape) for part, shape in zip(parts, self.shapes, strict=False)]

    def _show(self, point: Any, stepped: bool, ended: bool) -> None:
        if self.bar is None:
            self.bar = self.tqdm(unit=" steps")
        size = max(float(np.max(np.abs(leaf), initial=0)) for leaf in point.grad)
        self.bar.set_postfix_str(f"value={float(point.value):.7g}, grad={size:.2g}", refresh=False)
        self.bar.update(int(stepped))
        if ended:
            self.bar.close()
            self.bar = None


@pytree_class
class Watcher:
    held: Leaves
    """The arrays among the leaves of params that do not move."""
    host: _Host = static()

    def tell(self, stepped: Flag, ended: Flag, num_iters: Scalar, point: Point) -> None:
        news = stepped, ended, num_iters, point._replace(aux=[]), self.held
        lax.cond(stepped | ended, lambda: jax.debug.callback(self.host, *news), lambda: None)


def watcher_for(
    callback: Any, progress: bool, params: Leaves, skeleton: Skeleton
) -> Watcher | None:
    if callback is not None:
        check_function("callback", callback)
    if callback is None and not progress:
        return None
    held, settings = trees.split(list(skeleton.rest), trees.is_array)
    layout = skeleton.structure, skeleton.taken, settings, [leaf.shape for leaf in params]
    return Watcher(held=held, host=_Host(callback, bool(progress), layout))

"""Tells the host of each step of a solve."""

import functools
import itertools
import threading
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from jaxwolfe.backend import host
from jaxwolfe.common import (
    Flag,
    Leaves,
    PyTree,
    Scalar,
    check_function,
    load_tqdm,
    pytree_class,
    static,
)
from jaxwolfe.inputs.trees import Skeleton
from jaxwolfe.objective.objective import Point
from jaxwolfe.objective.packing import Layout, unpacked
from jaxwolfe.tracing.program import is_eager


class StepInfo(NamedTuple):
    """What a `callback` gets: the state after a step, as NumPy arrays."""

    num_iters: int
    params: PyTree
    value: Any
    grad: PyTree


class _Host:
    """The Python side of one call of `minimize`."""

    def __init__(
        self,
        callback: Callable[[StepInfo], Any] | None,
        progress: bool,
        layout: Layout,
        fill: Callable[[Leaves, Leaves], PyTree],
    ) -> None:
        self.callback, self.jax_settings = callback, host.settings()
        self.tqdm: Any = load_tqdm() if progress else None
        self.layout, self.fill = layout, fill
        self.bar: Any = None
        self.lock = threading.Lock()

    def hear(self, stepped: bool, ended: bool, num_iters: int, point: Any, fixed: Any) -> None:
        if self.callback is not None and stepped:
            grad = self.layout.unpack([leaf.conj() for leaf in point.grad])
            params = self.fill(unpacked(point.params, self.layout.shapes), fixed)
            with self.jax_settings():
                self.callback(StepInfo(int(num_iters), params, point.value[()], grad))
        if self.tqdm is not None and (stepped or ended):
            with self.lock:
                self._show(point, stepped, ended)

    def _show(self, point: Any, stepped: bool, ended: bool) -> None:
        if self.bar is None:
            self.bar = self.tqdm(unit=" steps")
        size = max(float(np.max(np.abs(leaf), initial=0)) for leaf in point.grad)
        self.bar.set_postfix_str(f"value={float(point.value):.7g}, grad={size:.2g}", refresh=False)
        self.bar.update(int(stepped))
        if ended:
            self.bar.close()
            self.bar = None


_hosts: weakref.WeakValueDictionary[int, _Host] = weakref.WeakValueDictionary()
_numbers = itertools.count()


@pytree_class
class Watcher:
    """The loop knows its host by a number, which is data. So a new callback compiles nothing."""

    number: Any
    fixed: Leaves
    """The arrays among the leaves of params that do not move."""
    resident: _Host | None = static()
    """In a program of the user's, the host itself, which must live as long as that does."""

    def tell(self, stepped: Flag, ended: Flag, num_iters: Scalar, point: Point) -> None:
        news = self.number, stepped, ended, num_iters, point._replace(aux=[]), self.fixed
        deliver = functools.partial(_deliver, self.resident)
        lax.cond(stepped | ended, lambda: host.call(deliver, *news), lambda: None)


def _deliver(resident: _Host | None, number: np.ndarray, *news: Any) -> None:
    (resident or _hosts[int(number[0])]).hear(*news)


def watcher_for(
    callback: Any, progress: bool, params: Leaves, skeleton: Skeleton
) -> Watcher | None:
    if callback is not None:
        check_function("callback", callback)
    if callback is None and not progress:
        return None
    fixed, fill = skeleton.with_arrays_apart()
    listener = _Host(callback, bool(progress), Layout.of(params, skeleton), fill)
    if not is_eager():
        return Watcher(number=np.zeros(1, np.uint32), fixed=fixed, resident=listener)
    _hosts[key := next(_numbers) % 2**32] = listener
    with jax.core.eval_context():
        number = jax.device_put(np.array([key], np.uint32))
    # The host lives as long as its number, which a trace may keep as a constant.
    weakref.finalize(number, id, listener)
    return Watcher(number=number, fixed=fixed, resident=None)

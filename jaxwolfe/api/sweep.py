"""`vmap` spread over cores, devices and hosts, in chunks."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jaxwolfe.api import sweep_trees
from jaxwolfe.backend import platforms
from jaxwolfe.backend.transforms import for_a_batch_of, is_transforming
from jaxwolfe.common import PyTree, check_function, load_tqdm
from jaxwolfe.engine import devices, shares, threads
from jaxwolfe.inputs import conversion
from jaxwolfe.inputs.trees import Skeleton
from jaxwolfe.searches.options import check_concrete, whole
from jaxwolfe.tracing.program import stage


def sweep(
    fn: Callable[..., PyTree],
    in_axes: Any = 0,
    *,
    mesh: Mesh | None = None,
    chunk_size: int | None = None,
    progress: bool = False,
    workers: int | None = None,
) -> Callable[..., PyTree]:
    """A function with the results of `jax.vmap(fn, in_axes)`, on every core or device.

    The problems are dealt out in turn: on one CPU device to a thread for each core, and otherwise
    to the devices, which do not communicate until the results are gathered. With several
    processes, each passes the whole input and gets the whole result. `fn` is traced at every call,
    and compiled only when its trace is new.

    Args:
        fn: The work for one problem.
        in_axes: As for `jax.vmap`. The batch may have any size. A list of numbers counts as an
            array. As in `equinox.filter_vmap`, only the arrays of a module are mapped, going in
            and coming out.
        mesh: The devices to use, over all its axes. The default is `jax.devices()`.
        chunk_size: How many problems are run at a time, rounded up so that the threads or
            devices get equal shares. The default is all of them.
        progress: Show a bar that advances with each chunk. It needs the `progress` extra.
        workers: The number of threads. The default is one for each core that the process may use,
            less one if `fn` has large matrix products. There are no threads with a `mesh`, with
            several devices, or under `jit` or `grad`.

    Examples:
        >>> fit = lambda target: jaxwolfe.minimize(lambda x: (x - target) ** 2, 0.0).params
        >>> print(jaxwolfe.sweep(fit, chunk_size=2)(jnp.arange(3.0)))
        [0. 1. 2.]
    """
    check_function("fn", fn)
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, got {type(mesh).__name__}.")
    counts = {"chunk_size": chunk_size, "workers": workers}
    check_concrete([whole(name, 1) for name in counts], counts)
    show = _progress_bar() if progress else lambda starts: starts
    ring = devices.ring_of(mesh)
    on_one_cpu = mesh is None and jax.device_count() == 1 and jax.default_backend() == "cpu"

    @functools.wraps(fn)
    def swept(*args: Any, **kwargs: Any) -> PyTree:
        given = sweep_trees.split_arguments(args, kwargs, in_axes)
        size = given.size

        traced, at_once = is_transforming(), min(size, int(chunk_size or size))
        threaded = on_one_cpu and not traced
        with contextlib.nullcontext() if traced else _on_its_own(ring):
            mapped, shared = devices.unsplit((given.mapped, given.shared), ring)
            inside = None if threaded or size == 0 else devices.inside(ring)
            shared = conversion.readable(shared)

            def one(row: list[Any]) -> tuple[list[Any], Skeleton]:
                args, kwargs = given.of_one(row, shared)
                with for_a_batch_of(size):
                    return sweep_trees.without_settings(fn(*args, **kwargs))

            program, data, frame = stage(one, list(map(shares.row_type, mapped)), inside)
            crew, count = threads.plan(workers, at_once, program, data)
            hands = count if threaded else ring.size
            # Dealt in turn, or a sorted sweep would put all its hard problems in one hand. The last
            # chunk runs past the end, so that all have one shape.
            offsets = np.arange(math.ceil(at_once / hands) * hands).reshape(-1, hands)

            def chunks() -> Iterator[np.ndarray]:
                return (start + offsets for start in show(range(0, size, offsets.size)))

            if size == 0:
                results = jax.vmap(lambda row: program(*row, *data))(mapped)
            elif traced:
                results = devices.run_traced(program, mapped, data, offsets, size, ring)
            elif threaded:
                results = threads.run(program, mapped, data, chunks(), size, crew)
            else:
                results = devices.run(program, mapped, data, chunks(), size, ring)
        return frame.fill(results)

    return swept


@contextlib.contextmanager
def _on_its_own(ring: Mesh) -> Iterator[None]:
    """Outside any trace the platform is known. A mesh that the caller has set would clash."""
    with jax.set_mesh(None), platforms.only(ring.devices.flat[0].platform):
        yield


def _progress_bar() -> Callable[[range], Iterable[int]]:
    tqdm = load_tqdm()

    def show(starts: range) -> Iterable[int]:
        with tqdm(total=starts.stop, unit="problem", disable=jax.process_index() > 0) as bar:
            for start in starts:
                yield start
                bar.update(min(starts.step, starts.stop - start))

    return show

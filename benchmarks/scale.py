"""More problems, more devices, and a million fits in chunks."""

import resource
import subprocess
import sys
import time

import jax
import numpy as np

import jaxwolfe
from benchmarks import workloads
from benchmarks.report import mean, ms, percent, table, times
from benchmarks.solves import solver_for
from benchmarks.timing import Timed, best_seconds, race


def tenfold():
    rows = []
    for make in workloads.MAIN:
        small = make()
        works = small, make(10 * small.size)
        runs = [Timed(jax.vmap(solver_for(work)), work.starts, work.data) for work in works]
        race(runs, rounds=3)
        memory = [f"{run.scratch_bytes / 1024:,.0f} KiB" for run in runs]
        solved = percent(works[1].share_solved(runs[1].result.params))
        rows.append(
            [f"`{make.__name__}`", times(runs[1].seconds / runs[0].seconds), solved, *memory]
        )
    table(
        "Ten times the problems",
        ["workload", "time", "solved", "working memory", "at ten times"],
        rows,
    )


def devices():
    """In a process of its own, since the number of CPU devices is fixed when JAX starts."""
    subprocess.run([sys.executable, "-m", "benchmarks.scale", "devices"], check=True)


def million():
    """In a process of its own, so that the peak memory is that of this run alone."""
    subprocess.run([sys.executable, "-m", "benchmarks.scale", "million"], check=True)


def _devices():
    jax.config.update("jax_num_cpu_devices", 2)
    rows, ratios = [], []
    for make in workloads.MAIN:
        work, cpus = make(), jax.devices("cpu")
        sweeps = [
            jaxwolfe.sweep(solver_for(work), mesh=jax.sharding.Mesh(cpus[:n], "d")) for n in (1, 2)
        ]
        calls = [lambda swept=swept, work=work: swept(work.starts, work.data) for swept in sweeps]
        one, two = best_seconds(calls, rounds=7)
        ratios.append(one / two)
        solved = percent(work.share_solved(np.asarray(calls[1]().params)))
        rows.append([f"`{make.__name__}`", ms(one), ms(two), solved, times(one / two)])
    rows.append(["mean", "", "", "", times(mean(ratios))])
    table("`sweep` over CPU devices", ["workload", "one", "two", "solved", "speed-up"], rows)


def _million():
    jax.config.update("jax_enable_x64", False)
    work, started = workloads.locate(1_000_000), time.perf_counter()
    fits = jaxwolfe.sweep(solver_for(work), chunk_size=100_000)(work.starts, work.data)
    seconds, solved = time.perf_counter() - started, work.share_solved(fits.params)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    row = [f"{seconds:.1f} s", percent(solved), f"{peak / 1e9:.2f} GB"]
    table(
        "A million `locate` fits in chunks of 100,000",
        ["time with compiling", "solved", "peak memory of the process"],
        [row],
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    {"devices": _devices, "million": _million}[sys.argv[1]]()

"""More problems, more devices, and a million fits in chunks."""

import contextlib
import os
import resource
import subprocess
import sys
import time

import jax
import numpy as np

import jaxwolfe
from benchmarks.problems import workloads
from benchmarks.report import ms, percent, table, times
from benchmarks.speed.solves import solver_for
from benchmarks.speed.timing import Timed, race
from jaxwolfe.backend import platforms

ONE_KERNEL = (workloads.rosenbrock, workloads.curvefit, workloads.locate)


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


def cores():
    """Each count of cores has its process, since XLA sizes its thread pool when JAX starts.

    The ceiling is the work that the machine gets done with the one-core process on every core.
    """
    usable, rows = sorted(os.sched_getaffinity(0)), []
    for make in ONE_KERNEL:
        with contextlib.ExitStack() as stack:
            singles = [stack.enter_context(_sweeper(make, [core])) for core in usable]
            teams = [singles[:1], [stack.enter_context(_sweeper(make, usable))], singles]
            rounds = [[_sweep_together(team) for team in teams] for _ in range(31)]
        one, all_, crowded = np.min(rounds[1:], axis=0)
        ratios = one / all_, len(usable) * one / crowded
        rows.append([f"`{make.__name__}`", ms(one), ms(all_), *map(times, ratios)])
    header = ["workload", "one", "all", "speed-up", "the machine's ceiling"]
    table(f"`sweep` on one core and on {len(usable)}", header, rows)


def _sweeper(make, cores):
    command = ["taskset", "-c", ",".join(map(str, cores))]
    command += [sys.executable, "-m", "benchmarks.speed.scale", "cores", make.__name__]
    return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)


def _sweep_together(team):
    for process in team:
        print(file=process.stdin, flush=True)
    return max(float(process.stdout.readline()) for process in team)


def accelerator_pool(size=1_000_000):
    """The path that an accelerator takes, run on the CPU and counted, not timed."""
    lanes = []

    @jax.custom_jvp
    def tap(x):
        def log(x):
            lanes.append(x.shape[0])
            return x

        return jax.pure_callback(
            log, jax.ShapeDtypeStruct(x.shape, x.dtype), x, vmap_method="expand_dims"
        )

    tap.defjvp(lambda primals, tangents: (tap(*primals), *tangents))
    with jax.enable_x64(False):
        work = workloads.curvefit(size)
        tapped = work._replace(loss=lambda p, y: work.loss(tap(p), y))
        with platforms.only("gpu"):
            evals = np.asarray(
                jax.jit(jax.vmap(solver_for(tapped)))(work.starts, work.data).num_evals
            )
    rows = [
        ["pool", max(lanes), len(lanes), sum(lanes)],
        ["lockstep", size, evals.max(), int(evals.max()) * size],
        ["needed", "", "", evals.sum(dtype=int)],
    ]
    rows = [[cell if isinstance(cell, str) else f"{cell:,}" for cell in row] for row in rows]
    table(f"{size:,} `curvefit` problems", ["", "lanes", "iterations", "lane-evaluations"], rows)


def million():
    """In a process of its own, so that the peak memory is that of this run alone."""
    subprocess.run([sys.executable, "-m", "benchmarks.speed.scale", "million"], check=True)


def _cores(name):
    """Sweep once for each line of input, and print the seconds."""
    with workloads.loaded(getattr(workloads, name)) as work:
        swept = jaxwolfe.sweep(solver_for(work))
        for _ in sys.stdin:
            started = time.perf_counter()
            jax.block_until_ready(swept(work.starts, work.data))
            print(time.perf_counter() - started, flush=True)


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
    {"cores": _cores, "million": _million}[sys.argv[1]](*sys.argv[2:])

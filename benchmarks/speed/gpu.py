"""What XLA makes of one iteration for an A100, and the time on a GPU if there is one."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import lineax
import numpy as np

import jaxwolfe
from benchmarks import a100, optax_loops, peers
from benchmarks.problems import workloads
from benchmarks.report import ms, table
from benchmarks.speed.timing import Timed, race

SIZE, TOLERANCE, LARGE_STEPS = 100_000, 1e-3, 200
TIMES = np.linspace(0, 4, 32)


class Contender(NamedTuple):
    name: str
    solve: Callable
    has_pool: bool = False
    """Whether its iterations are inside a loop that refills the lanes."""


def _many_solves():
    work = workloads.rosenbrock(SIZE)
    loss = functools.partial(work.loss, _=None)

    def ours(**options):
        return jax.vmap(lambda x: jaxwolfe.minimize(loss, x, gtol=TOLERANCE, **options).params)

    def theirs(name):
        return jax.vmap(lambda x: peers.SOLVERS[name](loss, x, TOLERANCE))

    return work.starts, [
        Contender("`minimize`", ours(), has_pool=True),
        Contender("`minimize`, `verify=False`", ours(verify=False), has_pool=True),
        Contender("`optimistix.BFGS`", theirs("optimistix BFGS")),
        Contender("`optax.lbfgs`", theirs("optax")),
    ]


def _many_fits():
    def residuals(y):
        return lambda p: p[0] * jnp.exp(-p[1] * TIMES) + p[2] - y

    def ours(y):
        return jaxwolfe.least_squares(residuals(y), jnp.ones(3)).params

    def theirs(y):
        cholesky = lineax.Normal(lineax.Cholesky())
        return peers.optimistix_least_squares(residuals(y), jnp.ones(3), TOLERANCE, cholesky)

    rng = np.random.default_rng(0)
    height, rate, floor = rng.uniform(0.5, 2, (3, SIZE, 1))
    return jnp.asarray(rng.normal(height * np.exp(-rate * TIMES) + floor, 0.02)), [
        Contender("`least_squares`", jax.vmap(ours), has_pool=True),
        Contender("`optimistix.LevenbergMarquardt`", jax.vmap(theirs)),
    ]


def _one_large_solve():
    loss = functools.partial(workloads.rosenbrock(1).loss, _=None)

    def ours(x):
        return jaxwolfe.minimize(loss, x, gtol=TOLERANCE, max_iters=LARGE_STEPS).params

    return jnp.zeros(SIZE), [
        Contender("`minimize`", ours),
        Contender(
            "`optax.lbfgs`", lambda x: optax_loops.optax_loop(loss, x, TOLERANCE, LARGE_STEPS)
        ),
    ]


TASKS = {
    f"{SIZE:,} Rosenbrock problems": _many_solves,
    f"{SIZE:,} fits of a decay": _many_fits,
    f"one problem of {SIZE:,} unknowns": _one_large_solve,
}


def _costs(contender, batch):
    compiled = a100.compiled(contender.solve, batch)
    program = a100.Program(compiled.as_text())
    (loop,) = program.open_loops(program.entry)
    if contender.has_pool:
        (loop,) = program.open_loops(loop.callee("body"))
    memory = compiled.memory_analysis().temp_size_in_bytes
    return [*program.of_iteration(loop), f"{memory / 1e6:,.0f} MB"]


def _seconds(contenders, batch):
    runs = [Timed(contender.solve, batch) for contender in contenders]
    race(runs)
    return [[ms(run.seconds), f"{run.compile_seconds:.1f} s"] for run in runs]


def main():
    has_gpu, rows = jax.default_backend() == "gpu", []
    for task, make in TASKS.items():
        batch, contenders = make()
        timed = _seconds(contenders, batch) if has_gpu else [[]] * len(contenders)
        for contender, seconds in zip(contenders, timed, strict=True):
            rows.append([task, contender.name, *_costs(contender, batch), *seconds])
    header = ["task", "solver", "launches", "host waits", "working memory"]
    header += ["whole solve, on this GPU", "compiling"] if has_gpu else []
    table("One iteration, compiled for an A100", header, rows)

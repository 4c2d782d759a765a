"""Runs the core tests on JAX's default device, and then times us beside Optax there.

`python -m benchmarks.accelerator` needs only JAX, Optax and pytest.
"""

import functools
import os
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
import optax

import jaxwolfe
from benchmarks import optax_loops
from benchmarks.problems import jobs
from benchmarks.report import ms, table, times
from benchmarks.speed import forms
from benchmarks.speed.timing import Timed, in_turn, race

CORE_TESTS = "batching", "conformance", "derivatives", "optax", "search"
SEARCHES, STEPS = 100_000, 100


def _rosenbrock(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def _trained(opt, loss, from_state, steps, start):
    step = optax_loops.training_step(opt, loss, from_state)
    return loss(jax.lax.fori_loop(0, steps, lambda _, c: step(c), (start, opt.init(start)))[0])


def _many_searches(search, from_state):
    one = functools.partial(
        _trained, optax.chain(optax.sgd(1.0), search), _rosenbrock, from_state, 1
    )
    starts = np.random.default_rng(0).uniform(-2, 2, (SEARCHES, 10))
    return Timed(jax.vmap(one), jax.device_put(starts))


def _chain(job, search, from_state):
    def train(data):
        opt, decay = optax.chain(optax.sgd(1.0), search), job.settings[-1]
        return _trained(
            opt, lambda p: job.loss(p, decay, *data), from_state, STEPS, job.start(None)
        )

    return Timed(train, jax.device_put(job.data))


def _loop_rows(job):
    ours = jaxwolfe.strong_wolfe(), jaxwolfe.value_and_grad_from_state
    zoom = optax.scale_by_zoom_linesearch(30), optax.value_and_grad_from_state
    tasks = {
        f"{SEARCHES:,} searches": _many_searches,
        f"{STEPS} steps of a chain on the probe": functools.partial(_chain, job),
    }
    for task, make in tasks.items():
        race(runs := [make(*ours), make(*zoom)])
        for name, run in zip(["`strong_wolfe`", "Optax's zoom"], runs, strict=True):
            cells = f"{run.compile_seconds:.1f} s", ms(run.seconds), f"{run.result.mean():.4g}"
            yield [task, name, *cells, times(run.seconds / runs[0].seconds)]


def _sweep_rows(job):
    contenders = {
        "`sweep`": (forms.ours_from_cold, jaxwolfe.sweep),
        "`vmap`": (forms.ours_from_cold, jax.vmap),
        "Optax, `lax.map`": (forms.optax_from_cold, in_turn),
        "Optax, `vmap`": (forms.optax_from_cold, jax.vmap),
    }
    seconds = []
    for name, (form, mapped) in contenders.items():
        jax.clear_caches()
        started = time.perf_counter()
        params = jax.block_until_ready(form(job, mapped))
        seconds.append(time.perf_counter() - started)
        loss = jax.vmap(lambda p, decay: job.loss(p, decay, *job.data))(params, job.settings).mean()
        yield [name, f"{seconds[-1]:.1f} s", f"{loss:.4g}", times(seconds[-1] / seconds[0])]


def main():
    # The tests go first, since a process that has used a GPU holds most of its memory.
    command = [sys.executable, "-m", "pytest", "-q", "-m", "not slow"]
    command += [f"tests/test_{name}.py" for name in CORE_TESTS]
    plain = os.environ | {"JAXWOLFE_TEST_PLAIN": "1"}
    tests = subprocess.run(command, cwd=Path(__file__).parents[1], env=plain)

    print(f"JAX {jax.__version__}, Optax {optax.__version__}, {jax.devices()[0].device_kind}")
    job, last = jobs.probe(1), ["mean loss", "time over ours"]
    table("Searches", ["task", "by", "compiling", "running", *last], list(_loop_rows(job)))
    table("A sweep of the probe", ["by", "time with compiling", *last], list(_sweep_rows(job)))
    return tests.returncode


if __name__ == "__main__":
    sys.exit(main())

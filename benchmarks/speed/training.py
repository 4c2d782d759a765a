"""Sweeps of whole training runs on an Optax direction, and a step over data in chunks."""

import time

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxwolfe
from benchmarks.report import table
from benchmarks.speed.timing import Timed, in_turn

RUNS, MAX_STEPS, SIZES = 300, 1000, (4, 16, 16, 1)
CHUNKS, CHUNK_ROWS, HIDDEN = 250, 1000, 256


def network(rng, sizes):
    shapes = zip(sizes[:-1], sizes[1:], strict=True)
    return [(np.float32(rng.normal(size=(a, b)) / a**0.5), np.zeros(b, "f")) for a, b in shapes]


def error(layers, x, y):
    for weights, bias in layers[:-1]:
        x = jnp.tanh(x @ weights + bias)
    return jnp.mean(((x @ layers[-1][0] + layers[-1][1])[:, 0] - y) ** 2)


class Task:
    """Each run has its own start and hyperparameters, and trains until its loss meets a goal."""

    def __init__(self, seed=0, runs=RUNS, sizes=SIZES):
        rng = np.random.default_rng(seed)
        self.x = np.float32(rng.normal(size=(128, sizes[0])))
        self.y = np.sin(self.x[:, 0]) * self.x[:, 1] + np.abs(self.x[:, 2])
        starts = jax.tree.map(lambda *x: np.stack(x), *(network(rng, sizes) for _ in range(runs)))
        b1, b2 = rng.uniform(0, 0.9, runs), 1 - 10 ** rng.uniform(-3, -1, runs)
        self.rows = starts, *map(np.float32, (b1, b2, 10 ** rng.uniform(-2.7, -1, runs)))

    def loss(self, layers):
        return error(layers, self.x, self.y)

    def ours(self, start, b1, b2, goal, **options):
        solver = jaxwolfe.from_optax(optax.adam(1.0, b1, b2))
        options |= {"max_iters": MAX_STEPS, "stop": lambda info: info.value <= goal}
        fit = jaxwolfe.minimize(self.loss, start, solver=solver, **options)
        return fit.value, fit.num_evals

    def optax(self, start, b1, b2, goal):
        search = optax.scale_by_zoom_linesearch(20, initial_guess_strategy="keep")
        optimizer = optax.chain(optax.adam(1.0, b1, b2), search)

        def step(carry):
            params, state, _, steps, evals = carry
            value, grad = optax.value_and_grad_from_state(self.loss)(params, state=state)
            extra = {"value": value, "grad": grad, "value_fn": self.loss}
            updates, state = optimizer.update(grad, state, params, **extra)
            evals += state[1].info.num_linesearch_steps
            return optax.apply_updates(params, updates), state, state[1].value, steps + 1, evals

        first = start, optimizer.init(start), jnp.inf, 0, 1
        end = jax.lax.while_loop(lambda c: (c[2] > goal) & (c[3] < MAX_STEPS), step, first)
        return end[2], end[4]


def first_and_second_call(function, rows):
    jax.clear_caches()
    times = []
    for _ in range(2):
        started = time.perf_counter()
        result = jax.block_until_ready(function(*rows))
        times.append(time.perf_counter() - started)
    return *times, *result


def sweeps(seed):
    task = Task(seed)
    contenders = {
        "Optax, `vmap`": jax.jit(jax.vmap(task.optax)),
        "Optax, `lax.map`": jax.jit(in_turn(task.optax)),
        "`sweep`": jaxwolfe.sweep(task.ours),
        "`sweep`, `workers=1`": jaxwolfe.sweep(task.ours, workers=1),
    }
    found = {name: first_and_second_call(f, task.rows) for name, f in contenders.items()}
    peers, goals = list(found.values())[:2], task.rows[-1]
    enough = np.maximum(goals, np.minimum(peers[0][2], peers[1][2]))
    rows = [
        [name, f"{second:.1f} s", f"{first:.1f} s", f"{evals.mean():,.0f}"]
        + [np.sum(values <= goals), np.sum(~(values <= enough))]
        + [f"{peer[1] / second:.1f}×, {peer[0] / first:.1f}×" for peer in peers]
        for name, (first, second, values, evals) in found.items()
    ]
    header = ["", "time", "with compiling", "evaluations", "met their goal", "behind Optax"]
    table(f"{RUNS} training runs", [*header, "over `vmap`", "over `lax.map`"], rows)


def widths(seed):
    rows = []
    for sizes in [(4, 8, 1), SIZES, (4, 64, 64, 1)]:
        task, cells = Task(seed, sizes=sizes), []
        for width in (1, 8, 32):
            solve = jax.jit(jax.vmap(lambda *row, w=width, t=task: t.ours(*row, width=w)))
            first, second, _, evals = first_and_second_call(solve, task.rows)
            cells.append(f"{1e6 * second / evals.sum():.0f} µs, {first - second:.0f} s")
        rows.append(["-".join(map(str, sizes)), *cells])
    table("An evaluation, and compiling", ["network", "1 lane", "8", "32"], rows)


def chunks():
    layers = network(np.random.default_rng(0), (16, HIDDEN, HIDDEN, 1))
    x = jax.ShapeDtypeStruct((CHUNKS, CHUNK_ROWS, 16), np.float32)
    y = jax.ShapeDtypeStruct((CHUNKS, CHUNK_ROWS), np.float32)

    def summed(layers, x, y):
        def add(total, chunk):
            return jax.tree.map(jnp.add, total, jax.value_and_grad(error)(layers, *chunk)), None

        return jax.lax.scan(add, (0.0, jax.tree.map(jnp.zeros_like, layers)), (x, y))[0]

    def mapped(of_chunk):
        return lambda layers, x, y: jax.lax.map(lambda c: of_chunk(layers, *c), (x, y)).sum()

    def step_with(loss):
        def step(layers, x, y):
            optimizer = optax.chain(optax.sgd(1.0), jaxwolfe.strong_wolfe())
            value, grad = jax.value_and_grad(loss)(layers, x, y)
            extra = {"value": value, "grad": grad, "value_fn": lambda layers: loss(layers, x, y)}
            return optimizer.update(grad, optimizer.init(layers), layers, **extra)

        return step

    contenders = {
        "the summed gradient alone": summed,
        "a step by `with_gradient`": step_with(jaxwolfe.with_gradient(summed)),
        "a step by `jax.checkpoint`": step_with(mapped(jax.checkpoint(error))),
        "a step on a plain `lax.map`": step_with(mapped(error)),
    }
    sizes = {name: Timed(f, layers, x, y).scratch_bytes for name, f in contenders.items()}
    least = sizes["the summed gradient alone"]
    rows = [[name, f"{size / 1e6:,.1f} MB", f"{size / least:.2f}×"] for name, size in sizes.items()]
    table(f"Working memory over {CHUNKS} chunks", ["", "memory", "ratio"], rows)


def main(seed):
    sweeps(seed)
    chunks()

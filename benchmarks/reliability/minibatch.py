"""`armijo_adam` beside a tuned Adam and Prodigy: the final losses, and the time of a step."""

import time

import jax
import numpy as np
import optax

import jaxwolfe
from benchmarks.problems import tasks
from benchmarks.report import mean, table, times

SEEDS = (0, 1, 2)
ADAM_RATES = (1e-3, 3e-3, 1e-2, 3e-2, 1e-1)


def trainer(task, make_optimizer):
    """`train(setting)`: for each seed the training loss, the held-out one and the time a step."""

    def run(setting, params, batches):
        opt = optax.with_extra_args_support(make_optimizer(setting))

        def step(carry, rows):
            params, state = carry
            value, grad = jax.value_and_grad(task.loss)(params, rows)
            updates, state = opt.update(
                grad, state, params, value=value, grad=grad, value_fn=task.loss, rows=rows
            )
            return (optax.apply_updates(params, updates), state), None

        return jax.lax.scan(step, (params, opt.init(params)), batches)[0][0]

    jitted, loss = jax.jit(run), jax.jit(task.loss)

    def train(setting=None):
        compiled, runs = jitted.lower(setting, *task.draw(0)).compile(), []
        for drawn in map(task.draw, SEEDS):
            started = time.perf_counter()
            params = jax.block_until_ready(compiled(setting, *drawn))
            seconds = (time.perf_counter() - started) / task.steps
            runs.append([*(loss(params, rows) for rows in task.split()), seconds])
        return np.nan_to_num(np.array(runs), nan=np.inf)

    return train


def tuned_adam(task):
    adam = trainer(task, lambda rate: optax.adam(optax.linear_schedule(rate, 0, task.steps)))
    return min(map(adam, ADAM_RATES), key=lambda runs: np.median(runs[:, 0]))


def _compare(task):
    ours = jaxwolfe.armijo_adam(task.steps)
    searched = optax.chain(optax.adam(1.0, b1=0), jaxwolfe.stochastic_armijo())
    prodigy = optax.contrib.prodigy(optax.cosine_decay_schedule(1.0, task.steps))
    runs = [trainer(task, lambda _, opt=opt: opt)() for opt in (ours, searched, prodigy)]
    return np.array([*runs, tuned_adam(task)])


def main():
    rows, ratios, diverged = [], [], 0
    for make in tasks.TUNED_ON + tasks.CHECKED_ON:
        task = make()
        runs = _compare(task)
        starts = [task.loss(task.draw(seed)[0], task.split()[0]) for seed in SEEDS]
        diverged += np.sum(runs[0, :, 0] > np.array(starts))
        medians = np.median(runs, axis=1)
        loss_ratio, _, time_ratio = medians[0] / medians[-1]
        cells = [f"{loss:.3g} ({held_out:.3g})" for loss, held_out, _ in medians]
        rows.append([f"`{make.__name__}`", *cells, times(loss_ratio), times(time_ratio)])
        ratios += [medians[:-1, 0] / medians[-1, 0]] * task.noisy
    means = [times(mean(column)) for column in zip(*ratios, strict=True)]
    rows.append(["over Adam's, mean of the noisy tasks", *means, "", "", ""])
    header = ["task", "`armijo_adam`", "`stochastic_armijo`", "Prodigy", "Adam, tuned"]
    header += ["loss over Adam's", "time over Adam's"]
    table("The final training loss (and the held-out loss)", header, rows)
    print(f"\nRuns of armijo_adam that end above their start: {diverged}")

"""Training on minibatches with no learning rate, beside a tuned one: final losses and times."""

import time

import jax
import numpy as np
import optax

import jaxwolfe
from benchmarks.problems import tasks
from benchmarks.report import mean, table, times

SEEDS = (0, 1, 2)
ADAM_RATES = (1e-3, 3e-3, 1e-2, 3e-2, 1e-1)

DIRECTIONS = {
    "`sgd`": (optax.sgd, np.geomspace(3e-3, 3, 7)),
    "momentum": (lambda rate: optax.sgd(rate, momentum=0.9), np.geomspace(1e-3, 1, 7)),
    "RMSProp": (lambda rate: optax.rmsprop(rate, decay=0.999), np.geomspace(1e-4, 0.1, 7)),
    "Adam": (optax.adam, np.geomspace(1e-4, 0.1, 7)),
}
"""Each direction, and the fixed rates that are tried for it."""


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


def first_losses(task):
    """The training loss at each seed's start."""
    return np.array([task.loss(task.draw(seed)[0], task.split()[0]) for seed in SEEDS])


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
        diverged += np.sum(runs[0, :, 0] > first_losses(task))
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


def best_fixed_rate(task, direction):
    make, rates = DIRECTIONS[direction]
    return min(map(trainer(task, make), rates.tolist()), key=lambda runs: np.median(runs[:, 0]))


def _compare_chain(task, direction):
    """The runs of our search, of Optax's zoom, and of the best fixed rate."""
    searches = jaxwolfe.strong_wolfe(), optax.scale_by_zoom_linesearch(20)
    chains = [optax.chain(DIRECTIONS[direction][0](1.0), search) for search in searches]
    runs = [trainer(task, lambda _, opt=opt: opt)() for opt in chains]
    return np.array([*runs, best_fixed_rate(task, direction)])


def _report_chains(title, makers):
    rows, ratios, untrained = [], [], np.zeros(2, int)
    for make in makers:
        task = make()
        runs = np.array([_compare_chain(task, direction) for direction in DIRECTIONS])
        gains = first_losses(task) - runs[..., 0]  # By direction, contender and seed.
        untrained += np.sum(~(gains[:, :2] > gains[:, 2:] / 2), axis=(0, 2))
        medians = np.median(runs, axis=2)
        ratios.append(medians[:, :2] / medians[:, 2:])
        cells = [f"{times(ours)} ({times(zoom)})" for ours, zoom in ratios[-1][..., 0]]
        rows.append([f"`{make.__name__}`", *cells])
        jax.clear_caches()
    for label, index in ("mean", 0), ("mean time of a step", 2):
        means = np.exp(np.log(np.array(ratios)[..., index]).mean(0))
        rows.append([label, *(f"{times(ours)} ({times(zoom)})" for ours, zoom in means)])
    title += ": the final loss over the best fixed rate's, with `strong_wolfe` (and Optax's zoom)"
    table(title, ["task", *DIRECTIONS], rows)
    print(f"\nRuns that gain under half as much as that rate: {untrained[0]} ({untrained[1]})")


def chains():
    _report_chains("Held-out minibatch tasks", tasks.CHECKED_ON)
    _report_chains("The minibatch tasks used for tuning", tasks.TUNED_ON)

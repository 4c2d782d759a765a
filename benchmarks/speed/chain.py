"""`optax.chain(direction, search)` beside Optax's own searches: evaluations and time to a loss."""

import time

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxwolfe
from benchmarks import optax_loops
from benchmarks.problems import full_batch
from benchmarks.report import mean, table, times
from benchmarks.speed.timing import Timed, in_turn, race

DIRECTIONS = {
    "`sgd`": lambda: optax.sgd(1.0),
    "RMSProp": lambda: optax.rmsprop(1.0, decay=0.999),
    "momentum": lambda: optax.sgd(1.0, momentum=0.9),
    "Adam": lambda: optax.adam(1.0),
    "Muon": lambda: optax.contrib.muon(1.0),
    "L-BFGS": lambda: optax.lbfgs(linesearch=None),
}
BUDGET, SHORT_BUDGET = 1500, 600
"""The evaluations that each run gets, and those after L-BFGS."""

SAME_LOSS = 1e-5
"""Losses within this share are equal, so that the last digits of a converged run decide nothing."""


def budget_after(direction):
    return SHORT_BUDGET if direction == "L-BFGS" else BUDGET


def zoom_after(direction):
    """With the first trial that Optax itself gives it there."""
    strategy = "one" if direction == "L-BFGS" else "keep"
    return optax.scale_by_zoom_linesearch(20, initial_guess_strategy=strategy)


def evaluations(state):
    """Those of one step. Our search evaluates once more where it has kept no trial."""
    trials, status = (optax.tree.get(state, name) for name in ("num_linesearch_steps", "status"))
    if status is None:
        return trials
    stood = optax.tree.get(state, "learning_rate") == 0
    return trials + (stood | (status == jaxwolfe.Status.CROSSED_KINK))


def losses_by_evaluation(opt, loss, start, budget):
    """The least loss after each number of evaluations, up to `budget`, which may be traced."""

    def step(carry):
        params, state, spent, losses = carry
        value, grad = optax.value_and_grad_from_state(loss)(params, state=state)
        updates, state = opt.update(grad, state, params, value=value, grad=grad, value_fn=loss)
        spent += jnp.maximum(evaluations(state[-1]), 1).astype(spent.dtype)
        losses = losses.at[spent].set(optax.tree.get(state[-1], "value"), mode="drop")
        return optax.apply_updates(params, updates), state, spent, losses

    losses = jnp.full(BUDGET + 1, jnp.inf).at[1].set(loss(start))
    carry = start, opt.init(start), jnp.ones((), int), losses
    losses = jax.lax.while_loop(lambda carry: carry[2] < budget, step, carry)[3]
    counts = jnp.arange(BUDGET + 1)
    return jax.lax.cummin(jnp.where(jnp.isnan(losses) | (counts > budget), jnp.inf, losses))


def evaluations_to_common_loss(*curves):
    """How many each run takes to the least loss that all of them reach."""
    common = max(curve[-1] for curve in curves)
    return [int(np.argmax(curve <= common + SAME_LOSS * abs(common))) for curve in curves]


class Run:
    """One compiled training loop, and its losses."""

    def __init__(self, direction, search, loss, start):
        opt = optax.chain(DIRECTIONS[direction](), search)
        self.train = jax.jit(lambda budget: losses_by_evaluation(opt, loss, start, budget))
        self.losses = np.asarray(self.train(budget_after(direction)))

    def seconds(self, budget):
        started = time.perf_counter()
        self.train(budget).block_until_ready()
        return time.perf_counter() - started


def _advantage(ours, peer):
    """How many times fewer evaluations we take, and how many times less time."""
    counts = evaluations_to_common_loss(ours.losses, peer.losses)
    rounds = [[ours.seconds(counts[0]), peer.seconds(counts[1])] for _ in range(3)]
    seconds = np.min(rounds, axis=0)
    return counts[1] / counts[0], seconds[1] / seconds[0]


def _compare(make, direction, seed):
    """The advantages of `strong_wolfe` over each peer, and of our backtracking over Optax's."""
    searches = (
        jaxwolfe.strong_wolfe(),
        jaxwolfe.backtracking(),
        zoom_after(direction),
        optax.scale_by_backtracking_linesearch(30, store_grad=True),
    )
    problem = make(np.random.default_rng(seed))
    wolfe, armijo, zoom, backtracking = (Run(direction, search, *problem) for search in searches)
    pairs = (wolfe, zoom), (wolfe, backtracking), (armijo, backtracking)
    return [_advantage(*pair) for pair in pairs]


def _report(title, makers, seed):
    ratios = []
    for make in makers:
        ratios.append([_compare(make, direction, seed) for direction in DIRECTIONS])
        jax.clear_caches()
    ratios = np.array(ratios)  # By problem, direction, pair, and evaluations or time.
    rows = [
        [f"`{make.__name__}`", *map(times, row)]
        for make, row in zip(makers, ratios[:, :, 0, 0], strict=True)
    ]
    table(f"{title}: times fewer evaluations than Optax's zoom", ["problem", *DIRECTIONS], rows)

    def cell(column):
        return f"{times(mean(column))} ({times(min(column))})"

    rows = [
        [direction, *map(cell, ratios[:, index].reshape(len(makers), -1).T)]
        for index, direction in enumerate(DIRECTIONS)
    ]
    header = ["after", "`strong_wolfe` over zoom", "in time", "over Optax's backtracking"]
    header += ["in time", "`backtracking` over Optax's", "in time"]
    table(f"{title}: the mean advantage in evaluations (and the worst)", header, rows)


def _short_run(direction, search, steps=30):
    opt = optax.chain(DIRECTIONS[direction](), search)

    def run(x, weights):
        def loss(x):
            return jnp.sum(weights * (jnp.sqrt(1 + (x - 1) ** 2) - 1))

        step = optax_loops.training_step(opt, loss, jaxwolfe.value_and_grad_from_state)
        return jax.lax.fori_loop(0, steps, lambda _, carry: step(carry), (x, opt.init(x)))[0]

    return run


def step_times():
    """What adapting costs, on a loss that costs next to nothing."""
    rows, rng = [], np.random.default_rng(0)
    for unknowns, runs in (10, 256), (1_000_000, 2):
        starts = jnp.asarray(rng.normal(size=(runs, unknowns)))
        weights = jnp.tile(jnp.geomspace(0.03, 30, unknowns), (runs, 1))
        for name, form in ("alone", in_turn), ("`vmap`", jax.vmap):
            rows.append([f"{unknowns:,}, {name}"])
            for direction in "`sgd`", "Adam", "L-BFGS":
                searches = jaxwolfe.strong_wolfe(), jaxwolfe.strong_wolfe(initial_step=1.0)
                timed = [Timed(form(_short_run(direction, s)), starts, weights) for s in searches]
                race(timed)
                rows[-1].append(times(timed[0].seconds / timed[1].seconds))
    header = ["unknowns", "`sgd`", "Adam", "L-BFGS"]
    table("The time of a step, over that with `initial_step=1.0`", header, rows)


def main(seed):
    _report("Held-out problems", full_batch.HELD_OUT, seed)
    _report("The problems used for tuning", full_batch.TUNED_ON, seed)

"""Networks on all their data: the loss after a budget of evaluations, and the cost of a step."""

import functools
import os
import time

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxwolfe
from benchmarks import network_problems, peers
from benchmarks.report import mean, ms, table, times
from benchmarks.timing import Timed, best_seconds, race

BUDGET, SEEDS, UNKNOWNS = 3000, 3, 4000
PROBLEMS = network_problems.TUNED_ON + network_problems.HELD_OUT


def by_minimize(loss, params, **options):
    return jaxwolfe.minimize(loss, params, max_evals=BUDGET, **options).value


def in_a_loop(opt, loss, params):
    step = peers.training_step(opt, loss)

    def counted(carry):
        params, state = step(carry[:2])
        return (
            params,
            state,
            carry[2] + jnp.maximum(optax.tree.get(state, "num_linesearch_steps"), 1),
        )

    start = params, opt.init(params), jnp.ones((), int)
    return loss(jax.lax.while_loop(lambda carry: carry[2] < BUDGET, counted, start)[0])


def by_the_peer(loss, params):
    os.environ["SSBROYDEN_ENABLE_X64"] = "0"  # Or importing it would turn on float64.
    import optimistix
    import ssbroyden_optimistix

    # Each of its steps is one evaluation.
    solver, options = ssbroyden_optimistix.SSBroyden(rtol=0, atol=0), {"max_steps": BUDGET}
    return loss(
        optimistix.minimise(lambda x, _: loss(x), solver, params, throw=False, **options).value
    )


CONTENDERS = {
    "`optax.lbfgs`": functools.partial(in_a_loop, optax.lbfgs()),
    "the peer": by_the_peer,
    "`minimize`": by_minimize,
    "`ssbroyden()` in a loop": functools.partial(in_a_loop, jaxwolfe.ssbroyden()),
}


def _timed(function, *args):
    started = time.perf_counter()
    return float(function(*args)), time.perf_counter() - started


def measure(make):
    """The median loss of each contender, and how much sooner `minimize` reaches that of Optax."""
    loss, starts = make(0)[0], [make(seed)[1] for seed in range(SEEDS)]

    def compiled(function, *args):
        return jax.jit(function).lower(starts[0], *args).compile()

    def until(params, target):
        return by_minimize(loss, params, stop=lambda info: info.value <= target)

    runs = [compiled(functools.partial(run, loss)) for run in CONTENDERS.values()]
    results = np.array([[_timed(run, start) for start in starts] for run in runs])
    reach, sooner = compiled(until, 0.0), []
    for start, (target, seconds) in zip(starts, results[0].tolist(), strict=True):
        value, ours = _timed(reach, start, target)
        sooner.append(seconds / ours if value <= target else 0)
    return np.median(np.nan_to_num(results[..., 0], nan=np.inf), axis=1), np.median(sooner)


def losses():
    for dtype in ("float64", "float32"):
        with jax.enable_x64(dtype == "float64"):
            found, sooner = map(np.array, zip(*map(measure, PROBLEMS), strict=True))
        rows = [
            [f"`{make.__name__}`", *(f"{value:.1e}" for value in row), times(ratio)]
            for make, row, ratio in zip(PROBLEMS, found, sooner, strict=True)
        ]
        for name, base in ("Optax", found[:, 0]), ("the peer", found[:, 1]):
            cells = [f"{mean(base / column):,.0f}×" for column in found.T[2:]]
            rows.append(
                [f"below {name}, mean", "", "", *cells, times(mean(sooner)) * (name == "Optax")]
            )
        header = [dtype, *CONTENDERS, "sooner"]
        table(f"The loss after {BUDGET:,} evaluations", header, rows)


def _step_in_minimize(solver, loss, x):
    runs = [
        Timed(
            lambda x, n=n: jaxwolfe.minimize(loss, x, solver=solver, gtol=0, max_iters=n).value, x
        )
        for n in (12, 52)
    ]
    race(runs)
    return (runs[1].seconds - runs[0].seconds) / 40


def _step_in_a_loop(solver, loss, x):
    step = jax.jit(peers.training_step(solver, loss), donate_argnums=0)
    carry = jnp.array(x), solver.init(x)

    def eight():
        nonlocal carry
        for _ in range(8):
            carry = step(carry)
        return carry

    return best_seconds([eight], rounds=5)[0] / 8


def step_cost():
    scales, x = jnp.geomspace(1, 1e4, UNKNOWNS), jnp.ones(UNKNOWNS)
    matrix, rewrite = jnp.eye(UNKNOWNS), jax.jit(lambda m: 1.001 * m, donate_argnums=0)

    def one_pass():
        nonlocal matrix
        return (matrix := rewrite(matrix))

    def loss(x):
        return jnp.sum(scales * x**2)

    rows = []
    for factory in jaxwolfe.ssbroyden, jaxwolfe.bfgs:
        steps = [way(factory(), loss, x) for way in (_step_in_minimize, _step_in_a_loop)]
        (base,) = best_seconds([one_pass], rounds=20)
        cells = [f"{ms(seconds)}, {times(seconds / base)}" for seconds in steps]
        rows.append([f"`{factory.__name__}()`", ms(base), *cells])
    header = ["solver", "one pass", "in `minimize`", "in an Optax loop"]
    table(f"A step at {UNKNOWNS:,} unknowns", header, rows)

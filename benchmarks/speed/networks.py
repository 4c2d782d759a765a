"""Networks on all their data: the error after a budget of evaluations, and the cost of a step."""

import os
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxwolfe
from benchmarks import optax_loops
from benchmarks.problems import network_problems
from benchmarks.report import mean, ms, table, times
from benchmarks.speed.soap import soap
from benchmarks.speed.timing import Timed, best_seconds, race

BUDGETS = {24: 3000, 44: 1500, 100: 1500, 256: 600}
"""The evaluations for each width of the three hidden layers."""

SOAP_RATES = 1e-3, 3e-3, 1e-2, 3e-2
SEEDS, READINGS, UNKNOWNS = 3, 30, 4000
PROBLEMS = network_problems.TUNED_ON + network_problems.HELD_OUT


def in_a_loop(opt, problem, starts, budget):
    """For each start, the seconds of training and the error, at even counts of evaluations."""
    step, error = optax_loops.training_step(opt, problem.loss), jax.jit(problem.error)

    def counted(carry):
        params, state = step(carry[:2])
        return params, state, carry[2] + optax.tree.get(state, "num_linesearch_steps").clip(1)

    def until(carry, limit):
        return jax.lax.while_loop(lambda carry: carry[2] < limit, counted, carry)

    def first(params):
        return params, opt.init(params), jnp.ones((), int)

    def history(carry):
        seconds = 0
        for reading in range(1, READINGS + 1):
            started = time.perf_counter()
            carry = jax.block_until_ready(compiled(carry, budget * reading // READINGS))
            seconds += time.perf_counter() - started
            yield seconds, error(carry[0])

    compiled = jax.jit(until).lower(first(starts[0]), 0).compile()
    return np.array([list(history(first(start))) for start in starts])


def by_minimize(problem, starts, budget):
    solve = jax.jit(lambda start: jaxwolfe.minimize(problem.loss, start, max_evals=budget).params)
    return [problem.error(solve(start)) for start in starts]


def by_soap(problem, starts, budget):
    """At the rate that gives the first start its least error."""

    @jax.jit
    def run(params, rate):
        opt = soap(rate, budget)

        def step(_, carry):
            updates, state = opt.update(jax.grad(problem.loss)(carry[0]), carry[1])
            return optax.apply_updates(carry[0], updates), state

        return problem.error(jax.lax.fori_loop(0, budget, step, (params, opt.init(params)))[0])

    tried = [run(starts[0], rate) for rate in SOAP_RATES]
    best = np.nanargmin(tried)
    return [tried[best], *(run(start, SOAP_RATES[best]) for start in starts[1:])]


def by_the_dense_peer(problem, starts, budget):
    os.environ["SSBROYDEN_ENABLE_X64"] = "0"  # Or importing it would turn on float64.
    import optimistix
    import ssbroyden_optimistix

    @jax.jit
    def solve(start):  # Each of its steps is one evaluation.
        solver = ssbroyden_optimistix.SSBroyden(rtol=0, atol=0)
        options = {"max_steps": budget, "throw": False}
        return optimistix.minimise(lambda x, _: problem.loss(x), solver, start, **options).value

    return [problem.error(solve(start)) for start in starts]


def measure(problem, width, seeds):
    """Each contender's errors by name, and how much sooner our loop reaches Optax's final one."""
    starts = [network_problems.start(seed, width) for seed in range(seeds)]
    given, is_small = (problem, starts, BUDGETS[width]), width == min(BUDGETS)
    solver = jaxwolfe.ssbroyden if is_small else jaxwolfe.kron_lbfgs
    theirs, ours = in_a_loop(optax.lbfgs(), *given), in_a_loop(solver(), *given)
    errors = {"`optax.lbfgs`": theirs[:, -1, 1], "SOAP": by_soap(*given)}
    if is_small:
        errors["`ssbroyden-optimistix`"] = by_the_dense_peer(*given)
    errors["`minimize`"] = by_minimize(*given)
    errors[f"`{solver.__name__}()` in a loop"] = ours[:, -1, 1]
    sooner = [
        seconds / run[run[:, 1] <= target, 0].min(initial=np.inf)
        for (seconds, target), run in zip(theirs[:, -1], ours, strict=True)
    ]
    return errors, np.median(sooner)


def errors(widths, seeds):
    for width in widths:
        found, sooner = zip(*(measure(make(), width, seeds) for make in PROBLEMS), strict=True)
        names = list(found[0])
        # By problem, contender and seed.
        errors = np.nan_to_num(np.array([list(each.values()) for each in found]), nan=np.inf)
        rows = [
            [f"`{make.__name__}`", *(f"{np.median(e):.1e} ({e.max():.1e})" for e in row), times(x)]
            for make, row, x in zip(PROBLEMS, errors, sooner, strict=True)
        ]
        for peer, name in enumerate(names[:-2]):
            ratios = [errors[:, peer] / errors[:, ours] for ours in (-2, -1)]
            cells = [f"{times(mean(r.ravel()))} ({times(r.min())})" for r in ratios]
            last = times(mean(sooner)) if peer == 0 else ""
            rows.append([f"below {name}", *[""] * (len(names) - 2), *cells, last])
        weights = optax.tree.size(network_problems.start(0, width))
        title = f"The error after {BUDGETS[width]:,} evaluations: the median seed (the worst)"
        table(title, [f"{weights:,} weights", *names, "sooner"], rows)


def _step_over_optax(loss, start, steps=100):
    def run(opt):
        step = optax_loops.training_step(opt, loss)
        whole = lambda carry: jax.lax.fori_loop(0, steps, lambda _, c: step(c), carry)  # noqa: E731
        return Timed(whole, (start, opt.init(start)))

    runs, ratios = [run(jaxwolfe.kron_lbfgs()), run(optax.lbfgs())], []
    for program in "", "import time\nend = time.time() + 120\nwhile time.time() < end: pass":
        with subprocess.Popen([sys.executable, "-c", program]) as other:
            ours, theirs = best_seconds([run.run for run in runs], rounds=1)
            other.kill()
        ratios.append(ours / theirs)
    return ratios


def kron_step_cost():
    """On `poisson`, whose evaluations are cheap, so that the rotations weigh the most."""
    loss, rows = network_problems.poisson().loss, []
    for width in list(BUDGETS)[1:]:
        start = network_problems.start(0, width)
        weights = optax.tree.size(start)
        states = [optax.tree.size(o.init(start)) for o in (jaxwolfe.kron_lbfgs(), optax.lbfgs())]
        factors = [times(size / weights) for size in states]
        rows.append([f"{weights:,}", *map(times, _step_over_optax(loss, start)), *factors])
    header = ["weights", "a step over Optax's", "with another process busy"]
    table("`kron_lbfgs()`", [*header, "state over the weights", "Optax's"], rows)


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
    step = jax.jit(optax_loops.training_step(solver, loss), donate_argnums=0)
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

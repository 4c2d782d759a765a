"""Batches of whole solves beside the peers, the floor and fixed widths."""

import functools
import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxwolfe
from benchmarks import peers, workloads
from benchmarks.report import mean, ms, percent, table, times
from benchmarks.timing import Timed, in_turn, race

PILOT_SIZE = 32
HOPELESS = 2.0
"""A peer this many times slower than another on the pilot batch is not run on the whole."""

UNEVEN = 20
"""With one problem this many times longer than the mean, `vmap` cannot be a peer's best form."""


def solver_for(work, width=None):
    def solve(x, data):
        limits = {"gtol": work.gtol, "max_iters": peers.MAX_ITERS}
        return jaxwolfe.minimize(work.loss, x, args=(data,), width=width, **limits)

    return solve


def _peer(work, name, form, tol):
    def solve(x, data, tol):
        return peers.SOLVERS[name](lambda x: work.loss(x, data), x, tol)

    def batched(starts, data, tol):
        return {"vmap": jax.vmap, "lax.map": in_turn}[form](functools.partial(solve, tol=tol))(
            starts, data
        )

    return Timed(batched, work.starts, work.data, tol)


def _loosest_tolerance(work, name):
    """The loosest tolerance at which a peer solves the pilot batch, or else does its best."""
    if name == "optax":  # Its loop is ours to write, and stops by our rule.
        return work.gtol
    peer, shares = _peer(work, name, "lax.map", work.gtol), {}
    for tol in work.gtol * np.array([100, 10, 3, 1, 0.1, 0.01, 1e-3, 1e-4]):
        peer.args = (work.starts, work.data, float(tol))
        shares[float(tol)] = work.share_solved(peer.run())
        if shares[float(tol)] == 1:
            break
    return max(shares, key=shares.get)


def _contending_peers(work, evals):
    """The peers that might be the fastest, by a pilot run on problems from across the batch."""
    size = min(PILOT_SIZE if work.size < 2000 else 8 * PILOT_SIZE, work.size // 4)
    pilot = work.subset(size)
    tolerances = {name: _loosest_tolerance(pilot, name) for name in peers.SOLVERS}
    forms = ["lax.map"] + ["vmap"] * bool(evals.max() < UNEVEN * evals.mean())
    trials = {
        (name, form): _peer(pilot, name, form, tol)
        for name, tol in tolerances.items()
        for form in forms
    }
    race(list(trials.values()), rounds=2)
    # A vmapped peer waits for its slowest problem, which the pilot may have left out.
    slowdown = {"lax.map": 1, "vmap": evals.max() / evals[work.rows(size)].max()}
    seconds = {key: trial.seconds * slowdown[key[1]] for key, trial in trials.items()}
    solved = {key: pilot.share_solved(trial.result) for key, trial in trials.items()}
    best = min(seconds[key] for key in _able(solved))
    keys = [key for key in trials if seconds[key] <= HOPELESS * best]
    keys += [("optax", "lax.map")]
    return {key: _peer(work, *key, tolerances[key[0]]) for key in dict.fromkeys(keys)}


def _able(shares):
    """The peers that solve the batch. One a little short still counts, which is in its favour."""
    return [key for key, share in shares.items() if share >= 0.99 * max(shares.values())]


def _evaluation_seconds(work):
    """The cost of one `value_and_grad` for one problem, at the best width."""

    def repeat(rounds, params, data):
        def again(_, carry):
            params, total = carry
            value, grad = jax.vmap(jax.value_and_grad(work.loss))(params, data)
            return jax.tree.map(lambda x, g: x - 1e-9 * g, params, grad), total + value.sum()

        return jax.lax.fori_loop(0, rounds, again, (params, jnp.zeros(())))

    costs = []
    for width in (w for w in (1, 8, 64, 256, 1024) if w <= work.size):
        part, rounds = work.subset(width), max(4, 4 * work.size // width)
        run = Timed(functools.partial(repeat, rounds), part.starts, part.data)
        race([run], rounds=3)
        costs.append(run.seconds / rounds / width)
    return min(costs)


def _compare(work):
    ours = Timed(jax.vmap(solver_for(work)), work.starts, work.data)
    rivals = _contending_peers(work, np.asarray(ours.run().num_evals))
    race([ours, *rivals.values()], rounds=5)
    shares = {key: work.share_solved(rival.result) for key, rival in rivals.items()}
    fastest = min(_able(shares), key=lambda key: rivals[key].seconds)
    for key, rival in rivals.items():
        print(*key, ms(rival.seconds), percent(shares[key]), file=sys.stderr)
    return ours, rivals, fastest, shares


def batches(makers):
    speed, first_call, ratios, compile_ratios = [], [], [], []
    for make in makers:
        print(f"Peers on {make.__name__}:", file=sys.stderr)
        with workloads.loaded(make) as work:
            ours, rivals, fastest, shares = _compare(work)
            solved = work.share_solved(ours.result.params)
            evals = float(ours.result.num_evals.sum())
            floor = evals * _evaluation_seconds(work)
        name, peer, optax = f"`{make.__name__}`", rivals[fastest], rivals["optax", "lax.map"]
        ratios.append(peer.seconds / ours.seconds)
        compile_ratios.append(ours.compile_seconds / optax.compile_seconds)
        speed.append(
            [
                name,
                f"{ms(ours.seconds)} ({percent(solved)})",
                f"{ms(peer.seconds)} ({percent(shares[fastest])})",
                "`{1}` {0}".format(*fastest),
                times(ratios[-1]),
                f"{evals / work.size:.0f}",
                times(ours.seconds / floor),
            ]
        )
        gain = (peer.seconds - ours.seconds) / work.size
        even = (ours.compile_seconds - peer.compile_seconds) / gain
        first_call.append(
            [
                name,
                f"{ours.compile_seconds:.1f} s",
                times(compile_ratios[-1]),
                *(f"{run.compile_seconds + run.seconds:.1f} s" for run in (ours, peer)),
                f"{float(f'{max(even, 1):.2g}'):,.0f}" if gain > 0 else "never",
            ]
        )

    header = [
        "workload",
        "jaxwolfe",
        "fastest peer",
        "which",
        "speed-up",
        "evaluations",
        "time / floor",
    ]
    table(
        "`vmap(minimize)` (share solved)",
        header,
        [*speed, ["mean", "", "", "", times(mean(ratios)), "", ""]],
    )
    header = [
        "workload",
        "our compile",
        "ours / `lax.map` optax",
        "our first call",
        "fastest peer's",
        "we win from",
    ]
    table(
        "Compile time and first call",
        header,
        [*first_call, ["mean", "", times(mean(compile_ratios)), "", "", ""]],
    )


def vmapped_optax():
    """It takes minutes, since every problem waits for the slowest; so it is run once."""
    rows, ratios = [], []
    for make in workloads.MAIN:
        work = make()
        ours = Timed(jax.vmap(solver_for(work)), work.starts, work.data)
        theirs = _peer(work, "optax", "vmap", work.gtol)
        race([ours, theirs], rounds=3)
        ratios.append(theirs.seconds / ours.seconds)
        solved = percent(work.share_solved(theirs.result))
        rows.append([f"`{make.__name__}`", f"{ms(theirs.seconds)} ({solved})", times(ratios[-1])])
    rows.append(["mean", "", times(mean(ratios))])
    table("Against `vmap` of `optax.lbfgs`", ["workload", "its time", "our speed-up"], rows)


def widths():
    rows = []
    for make in workloads.MAIN + workloads.MORE:
        with workloads.loaded(make) as work:
            fixed = [w for w in (1, 4, 16, 64, 256, 1024) if w < 4 * work.size]
            runs = {
                w: Timed(jax.vmap(solver_for(work, w)), work.starts, work.data)
                for w in [None, *fixed]
            }
            race(list(runs.values()), rounds=4)
        best = min(fixed, key=lambda w: runs[w].seconds)
        print(make.__name__, *(f"{w}: {ms(r.seconds)}" for w, r in runs.items()), file=sys.stderr)
        automatic, least = runs[None].seconds, runs[best].seconds
        rows.append(
            [
                f"`{make.__name__}`",
                ms(automatic),
                ms(least),
                min(best, work.size),
                times(automatic / least),
            ]
        )
    header = ["workload", "automatic", "best fixed", "its width", "automatic / best"]
    table("Automatic `width`", header, rows)


def single():
    def pair(loss, params, gtol, max_iters):
        runs = [
            Timed(
                lambda x: jaxwolfe.minimize(loss, x, gtol=gtol, max_iters=max_iters).params, params
            ),
            Timed(lambda x: peers.optax_loop(loss, x, gtol, max_iters), params),
        ]
        race(runs, rounds=1)
        race(runs, rounds=2 if runs[0].seconds > 1 else 200)
        cells = [f"{ms(r.seconds)} ({peers.largest(jax.grad(loss)(r.result)):.0e})" for r in runs]
        return [*cells, times(runs[1].seconds / runs[0].seconds)]

    rosenbrock = functools.partial(workloads.rosenbrock(1).loss, _=None)
    rows = [["Rosenbrock, 2 variables", *pair(rosenbrock, jnp.array([-1.2, 1.0]), 1e-6, 2000)]]
    with jax.enable_x64(False):
        rows.append(["`network`", *pair(*workloads.network(), 1e-4, 2000)])
    header = ["problem", "`minimize`", "`optax.lbfgs`", "speed-up"]
    table("One unbatched solve (largest gradient component at the end)", header, rows)

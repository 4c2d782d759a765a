"""Batches of whole solves beside the peers and fixed widths."""

import functools
import math
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxwolfe
from benchmarks import optax_loops, peers
from benchmarks.problems import workloads
from benchmarks.report import mean, ms, percent, table, times
from benchmarks.speed.timing import Eager, Timed, best_seconds, in_turn, race

PILOT_SIZE = 32
LONG_SECONDS = 2.0
HOPELESS = 2.0
"""A peer this many times slower than another on the pilot batch is not run on the whole."""

YARDSTICK = ("optax", "lax.map")
"""This peer runs on the whole batch whatever the pilot shows."""

FEW_UNKNOWNS = 100
"""Beyond this, a dense BFGS cannot be a peer's best form."""

ENDINGS = {"default": True, "`verify=False`": False}

UNEVEN = 20
"""With one problem this many times longer than the mean, `vmap` cannot be a peer's best form."""

MARGIN = 0.999
"""We ask for this share of the tolerance, since the gradient that checks us rounds differently."""


def solver_for(work, width=None, verify=True):
    def solve(x, data):
        limits = {"gtol": MARGIN * work.gtol, "max_iters": optax_loops.MAX_ITERS}
        return jaxwolfe.minimize(work.loss, x, args=(data,), width=width, verify=verify, **limits)

    return solve


def _batched_peer(work, name, form):
    def solve(x, data, tol):
        return peers.SOLVERS[name](lambda x: work.loss(x, data), x, tol)

    def batched(starts, data, tol):
        return {"vmap": jax.vmap, "lax.map": in_turn}[form](functools.partial(solve, tol=tol))(
            starts, data
        )

    return batched


def _peer(work, name, form, tol):
    return Timed(_batched_peer(work, name, form), work.starts, work.data, tol)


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
    few = sum(leaf[0].size for leaf in jax.tree.leaves(work.starts)) <= FEW_UNKNOWNS
    names = [name for name in peers.SOLVERS if few or "BFGS" not in name]
    tolerances = {name: _loosest_tolerance(pilot, name) for name in names}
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
    keys = [key for key in trials if seconds[key] <= HOPELESS * best or key == YARDSTICK]
    return {key: _peer(work, *key, tolerances[key[0]]) for key in keys}


def _able(shares):
    """The peers that solve the batch. One a little short still counts, which is in its favour."""
    return [key for key, share in shares.items() if share >= 0.99 * max(shares.values())]


def _compare(work):
    """Our runs by `jit(vmap)` and by `sweep` for each ending, and the fastest peer with its key."""
    solvers = [solver_for(work, verify=verify) for verify in ENDINGS.values()]
    jitted = [Timed(jax.vmap(solve), work.starts, work.data) for solve in solvers]
    rivals = _contending_peers(work, np.asarray(jitted[0].run().num_evals))
    swept = [Eager(jaxwolfe.sweep(solve), work.starts, work.data) for solve in solvers]
    race([*jitted, *swept, *rivals.values()], rounds=7)
    shares = {key: work.share_solved(rival.result) for key, rival in rivals.items()}
    fastest = min(_able(shares), key=lambda key: rivals[key].seconds)
    for key, rival in rivals.items():
        print(*key, ms(rival.seconds), percent(shares[key]), file=sys.stderr)
    least = min(work.share_solved(run.result.params) for run in jitted + swept)
    if least < shares[fastest]:
        raise RuntimeError(f"We solved {percent(least)} of the short batch, fewer than the peer.")
    return jitted, swept, rivals[fastest], fastest


def _first_sweep(work, verify):
    """A sweep with nothing traced or compiled, and the seconds of its first call."""
    jax.clear_caches()
    started = time.perf_counter()
    run = Eager(jaxwolfe.sweep(solver_for(work, verify=verify)), work.starts, work.data)
    return run, time.perf_counter() - started


def _speed_ups(make):
    """For each ending: on the workload's own batch, and on one of `LONG_SECONDS` for the peer."""
    with workloads.loaded(make) as work:
        jitted, swept, rival, fastest = _compare(work)
        tol, size = rival.args[-1], LONG_SECONDS / rival.seconds * work.size
    with workloads.loaded(make, int(size)) as work:
        peer = _peer(work, *fastest, tol)
        for verify, *short in zip(ENDINGS.values(), jitted, swept, strict=True):
            (long, first_call), peer.seconds = _first_sweep(work, verify), math.inf
            race([long, peer], rounds=3)
            solved = [work.share_solved(found) for found in (long.result.params, peer.result)]
            ratios = [rival.seconds / run.seconds for run in short]
            ratios.append(peer.seconds / long.seconds)
            ratios.append((peer.compile_seconds + peer.seconds) / first_call)
            cells = [f"`{make.__name__}`", "`{1}` {0}".format(*fastest), f"{work.size:,}"]
            yield [*cells, " / ".join(map(percent, solved))], ratios


def batches(makers):
    header = ["workload", "fastest peer", "long batch", "solved, we / it", "short, `jit(vmap)`"]
    header += ["short, `sweep`", "long, `sweep`", "long, with compiling"]
    measured = [list(_speed_ups(make)) for make in makers]
    for ending, results in zip(ENDINGS, zip(*measured, strict=True), strict=True):
        rows = [[*names, *map(times, ratios)] for names, ratios in results]
        columns = zip(*(ratios for _, ratios in results), strict=True)
        rows.append(["mean", "", "", "", *(times(mean(column)) for column in columns)])
        table(f"The speed-up over the fastest peer: {ending}", header, rows)


def _first_calls(work):
    """The seconds of ours and then of Optax, each with nothing traced or compiled."""
    batch = work.starts, work.data
    contenders = [
        lambda: jax.jit(jax.vmap(solver_for(work)))(*batch),
        lambda: jaxwolfe.sweep(solver_for(work))(*batch),
        lambda: jax.jit(jax.vmap(solver_for(work, verify=False)))(*batch),
        lambda: jax.jit(_batched_peer(work, *YARDSTICK))(*batch, work.gtol),
    ]
    return best_seconds(contenders, rounds=2, before=jax.clear_caches)


def first_calls(makers):
    rows, ratios = [], []
    for make in makers:
        with workloads.loaded(make) as work:
            *ours, theirs = _first_calls(work)
        ratios.append([seconds / theirs for seconds in ours])
        cells = [f"{seconds:.1f} s, {times(seconds / theirs)}" for seconds in ours]
        rows.append([f"`{make.__name__}`", f"{theirs:.1f} s", *cells])
    rows.append(["mean", "", *(times(mean(r)) for r in zip(*ratios, strict=True))])
    header = ["workload", "Optax", "`jit(vmap)`", "`sweep`", "`jit(vmap)`, `verify=False`"]
    table("The first call", header, rows)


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
            Timed(lambda x: optax_loops.optax_loop(loss, x, gtol, max_iters), params),
        ]
        race(runs, rounds=1)
        race(runs, rounds=2 if runs[0].seconds > 1 else 200)
        cells = [
            f"{ms(r.seconds)} ({optax_loops.largest(jax.grad(loss)(r.result)):.0e})" for r in runs
        ]
        return [*cells, times(runs[1].seconds / runs[0].seconds)]

    rosenbrock = functools.partial(workloads.rosenbrock(1).loss, _=None)
    rows = [["Rosenbrock, 2 variables", *pair(rosenbrock, jnp.array([-1.2, 1.0]), 1e-6, 2000)]]
    with jax.enable_x64(False):
        rows.append(["`network`", *pair(*workloads.network(), 1e-4, 2000)])
    header = ["problem", "`minimize`", "`optax.lbfgs`", "speed-up"]
    table("One unbatched solve (largest gradient component at the end)", header, rows)

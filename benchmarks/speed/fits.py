"""Batches of least-squares fits in float32, beside Optimistix's Levenberg–Marquardt."""

import sys

import jax
import jax.numpy as jnp
import lineax
import numpy as np

import jaxwolfe
from benchmarks import peers
from benchmarks.problems import workloads
from benchmarks.report import percent, table, times
from benchmarks.speed.timing import Eager, Timed, in_turn, race

CLOSE, ENOUGH = 1.001, 0.999
"""A fit is good within this factor of the best sum of squares, and this share must be good."""

PILOT_SIZE = 2000
LINEAR_SOLVERS = {"QR": lineax.QR(), "Cholesky": lineax.Normal(lineax.Cholesky())}


def spots():
    work = workloads.spots()
    return workloads.spot, work.starts, work.data


def _simulated(model, low, high, noise, size=50_000):
    rng = np.random.default_rng(0)
    truth = rng.uniform(low, high, (size, len(low)))
    clean = jax.vmap(model)(truth)
    starts = jnp.asarray(truth * rng.uniform(0.7, 1.3, truth.shape))
    return model, starts, clean + noise * rng.normal(size=clean.shape)


def recovery():
    """An inversion-recovery curve of magnetic resonance, at 12 times in milliseconds."""
    t = np.geomspace(50, 5000, 12)
    return _simulated(
        lambda p: p[0] - p[1] * jnp.exp(-t / p[2]), (500, 900, 300), (900, 1700, 2000), 15
    )


def dose():
    """A Hill curve over 16 doses in nanomoles."""
    doses = np.log(np.geomspace(0.1, 1e4, 16))

    def model(p):
        return p[0] + p[1] * jax.nn.sigmoid(p[3] * (doses - jnp.log(p[2])))

    return _simulated(model, (5, 60, 10, 0.7), (15, 100, 300, 1.5), 2)


def _peer(model, form, solver, starts, data, tol):
    def batched(starts, data, tol):
        def fit(x, y):
            return peers.optimistix_least_squares(
                lambda p: model(p) - y, x, tol, LINEAR_SOLVERS[solver]
            )

        return {"vmap": jax.vmap, "lax.map": in_turn}[form](fit)(starts, data)

    return Timed(batched, starts, data, tol)


def _compare(model, starts, data):
    def fit(x, y):
        return jaxwolfe.least_squares(lambda p: model(p) - y, x)

    def squares(params):
        return np.asarray(jnp.sum((jax.vmap(model)(params) - data[: len(params)]) ** 2, 1))

    ours = Timed(jax.vmap(fit), starts, data)
    least, pilots = squares(ours.run().params), {}
    # Each form of the peer gets the loosest tolerance at which its fits are good.
    for key in ((form, solver) for form in ("vmap", "lax.map") for solver in LINEAR_SOLVERS):
        pilot = _peer(model, *key, starts[:PILOT_SIZE], data[:PILOT_SIZE], 1.0)
        for tol in (1e-1, 3e-2, 1e-2, 3e-3, 1e-3, 1e-4, 1e-5):
            pilot.args, pilot.seconds = (*pilot.args[:2], tol), np.inf
            if np.mean(squares(pilot.run()) <= CLOSE * least[:PILOT_SIZE]) >= ENOUGH:
                race([pilot], rounds=2)
                pilots[(*key, tol)] = pilot.seconds
                break
    print(pilots, file=sys.stderr)
    form, solver, tol = min(pilots, key=pilots.get)
    peer, swept = (
        _peer(model, form, solver, starts, data, tol),
        Eager(jaxwolfe.sweep(fit), starts, data),
    )
    race([ours, swept, peer], rounds=5)
    good = np.mean(ours.result.success & ~(least > CLOSE * squares(peer.result)))
    rates = (f"{float(f'{len(data) / run.seconds:.3g}'):,.0f}" for run in (ours, swept, peer))
    evals = f"{ours.result.num_evals.mean():.1f}"
    return [evals, percent(good), *rates, f"`{form}`, {solver}", times(peer.seconds / ours.seconds)]


def main():
    with jax.enable_x64(False):
        rows = [[f"`{make.__name__}`", *_compare(*make())] for make in (spots, recovery, dose)]
    header = ["model", "evaluations", "good", "`jit(vmap)`", "`sweep`", "Optimistix", "its form"]
    table("`least_squares`, in fits a second", [*header, "speed-up of `jit(vmap)`"], rows)

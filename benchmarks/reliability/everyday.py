"""How solves end on everyday fits: float32, a summed loss, raw units and default options."""

import jax
import numpy as np

import jaxwolfe
from benchmarks.problems import workloads
from benchmarks.report import percent, table

SIZE = 1024
CLOSE = 3e-5
"""A fit has its answer once its value is within this share of the float64 minimum."""


def judge(loss, found, data):
    """A test of which params have their answer: the float64 minimum next to those `found`."""
    data, values = jax.tree.map(lambda leaf: np.asarray(leaf, float), data), jax.jit(jax.vmap(loss))

    def polish(x, data):
        return jaxwolfe.minimize(loss, x, args=(data,), solver=jaxwolfe.bfgs(), gtol=0).value

    with jax.enable_x64(True):
        least = np.asarray(jax.jit(jax.vmap(polish))(np.asarray(found, float), data))

    def is_close(params):
        with jax.enable_x64(True):
            return np.asarray(values(np.asarray(params, float), data)) - least <= CLOSE * abs(least)

    return is_close


def measure(make):
    """The fits, whether each has its answer, and the evaluations after which it had it."""
    with workloads.loaded(make, SIZE) as work:

        def fit(start, data, budget):
            return jaxwolfe.minimize(work.loss, start, args=(data,), max_evals=budget)

        solve = jax.jit(jax.vmap(fit))
        fits = solve(work.starts, work.data, np.full(SIZE, 100_000))

    with jax.enable_x64(True):  # The constants of the loss in float64 too.
        is_close = judge(make(1).loss, fits.params, work.data)

    # Bisect the budget of each problem.
    too_few, enough = np.zeros(SIZE, int), np.asarray(fits.num_evals, int)
    while np.any(enough - too_few > 1):
        budget = (too_few + enough + 1) // 2
        with jax.enable_x64(False):
            close = is_close(solve(work.starts, work.data, budget).params)
        too_few, enough = np.where(close, too_few, budget), np.where(close, budget, enough)
        too_few = np.minimum(too_few, enough - 1)
    return fits, is_close(fits.params), enough


def main():
    rows = []
    for make in workloads.EVERYDAY:
        fits, close, enough = measure(make)
        evals = np.asarray(fits.num_evals)
        counts = (f"{np.mean(n):.1f}" for n in (evals, evals - enough))
        rows.append(
            [f"`{make.__name__}`", *counts, *(percent(np.mean(s)) for s in (close, fits.success))]
        )
    header = ["workload", "evaluations", "after the answer", "within 3e-5", "`success`"]
    table("Everyday fits", header, rows)

"""Digits and evaluations on NIST's nonlinear regressions: 27 data sets, with two starts each."""

import itertools
import operator

import jax
import jax.numpy as jnp
import numpy as np

import jaxwolfe
from benchmarks.problems import nist_problems
from benchmarks.problems.nist_problems import digits
from benchmarks.report import percent, table
from jaxwolfe import Status

NEARBY, SCATTER = 20, 0.02
"""The hardest starts turn on rounding, so each is also tried this often, moved by this share."""


def by_least_squares(problem, start):
    return jaxwolfe.least_squares(problem.residuals, start)


def by_minimize(solver):
    return lambda problem, start: jaxwolfe.minimize(
        problem.sum_of_squares, start, gtol=0, solver=solver
    )


def run(fit, problems):
    """The fits of all the cases, by one program for each number of unknowns."""
    fits, starts = {}, range(len(problems[0].starts))
    for size in {problem.certified.size for problem in problems}:
        group = [problem for problem in problems if problem.certified.size == size]
        found = jax.device_get(_run_alike(fit, group))
        for index, (problem, start) in enumerate(itertools.product(group, starts)):
            fits[problem.name, start] = jax.tree.map(operator.itemgetter(index), found)
    return [fits[problem.name, start] for problem in problems for start in starts]


def _run_alike(fit, problems):
    def residuals(problem):
        length = max(len(other.y) for other in problems) - len(problem.y)
        return lambda b: jnp.pad(problem.residuals(b), (0, length))

    def one(index, start):
        def model(b, _):
            return jax.lax.switch(index, [residuals(problem) for problem in problems], b)

        return fit(problems[0]._replace(model=model, y=0), start)

    starts = [start for problem in problems for start in problem.starts]
    indices = np.arange(len(starts)) // len(problems[0].starts)
    return jax.lax.map(lambda row: one(*row), (indices, np.array(starts)))


def row(name, fit, problems, enough):
    """The first two starts of each problem are NIST's own."""
    fits, count = run(fit, problems), len(problems[0].starts)
    cases = [problem for problem in problems for _ in problem.starts]
    found = [
        (f.success, f.status, f.num_evals, digits(f.params, p.certified) >= enough)
        for f, p in zip(fits, cases, strict=True)
    ]
    found = np.array(found).T.reshape(4, -1, count)
    (success, status, evals, right), others = found[..., :2], found[..., 2:]
    success, right = success.astype(bool), right.astype(bool)
    gave_up = np.isin(status, [Status.STALLED, Status.NON_FINITE])
    missed = [f"{problems[i].name} {start + 1}" for i, start in np.argwhere(~(right & success))]
    counts = np.sum(right & success), percent(np.mean(others[0] & others[3]))
    counts += f"{np.median(evals):.0f}", np.sum(right & gave_up), np.sum(success & ~right)
    return [name, enough, *counts, ", ".join(missed)]


def load(folder):
    """The problems, each with its own two starts and then those nearby."""
    rng = np.random.default_rng(0)

    def more(starts):
        copies = np.repeat(starts, NEARBY, axis=0)
        return np.vstack([starts, copies * (1 + SCATTER * rng.normal(size=copies.shape))])

    return [p._replace(starts=more(p.starts)) for p in nist_problems.load(folder)]


def wrong_deviations(problems):
    def deviations(problem):
        fit = jaxwolfe.curve_fit(problem.model, problem.x, problem.y, problem.starts[1])
        return digits(fit.standard_errors, problem.deviations)

    return [problem.name for problem in problems if not deviations(problem) >= 4]


def main(folder):
    contenders = {
        "`least_squares`": by_least_squares,
        "`minimize`": by_minimize(None),
        "`minimize` with `lbfgs()`": by_minimize(jaxwolfe.lbfgs()),
    }
    with jax.enable_x64(True):
        problems = load(folder)
        rows = [row(name, fit, problems, 6) for name, fit in contenders.items()]
        wrong = wrong_deviations(problems)
    rows.append(row("`least_squares`, float32", by_least_squares, load(folder), 2))
    header = ["solver", "digits", "right and `success`", "from nearby", "median evaluations"]
    table("NIST, of 54", [*header, "right but failed", "wrong but `success`", "missed"], rows)
    print(f"\nStandard deviations to 4 digits: {len(problems) - len(wrong)} of 27.", *wrong)

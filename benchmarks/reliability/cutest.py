"""Problems solved and evaluations spent on CUTEst, for every solver and peer."""

from typing import NamedTuple

import jax
import numpy as np
import scipy.optimize
from matplotlib import pyplot
from tqdm import tqdm

import jaxwolfe
from benchmarks import optax_loops, peers
from benchmarks.problems import cutest_problems
from benchmarks.problems.cutest_problems import BUDGET, pad
from benchmarks.report import mean, table
from jaxwolfe import Status
from jaxwolfe.searches.method import default_noise

FAR_MORE = 100
"""A restart that gains this many times `noise` shows that `APPROXIMATE` was a false success."""

SOLVERS = ["lbfgs", "bfgs", "conjugate_gradient", "newton", "steepest_descent"]
HOST = cutest_problems.Host()


class Record(NamedTuple):
    evaluations: np.ndarray
    """For each problem; infinite where it was not solved."""
    approximate: int
    false_successes: list[str]
    false_failures: list[str]


def ours(solver=None):
    """Without a `solver`, that which `minimize` would choose for the problem before its padding."""

    @jax.jit
    def solve(x, gtol, solver, lower=None, upper=None):
        limits = {"gtol": gtol, "max_evals": BUDGET, "lower": lower, "upper": upper}
        return jaxwolfe.minimize(HOST.loss, x, solver=solver, **limits)

    def run(problem, start):
        chosen = solver or problem.default_solver()
        return solve(pad(start), problem.gtol, chosen, *map(pad, problem.bounds or ()))

    return run


JUDGES = [ours(jaxwolfe.lbfgs()), ours(jaxwolfe.bfgs())]
"""A failure is false if neither these nor the solver itself can gain from its last point."""


def optax_lbfgs():
    solve = jax.jit(lambda x, gtol: optax_loops.optax_loop(HOST.loss, x, gtol, BUDGET))
    return lambda problem, start: solve(pad(start), problem.gtol)


def optimistix_lbfgs():
    # It stops on small changes, not on the gradient, so it gets a tolerance that rarely binds.
    solve = jax.jit(lambda x: peers.optimistix_solve(HOST.loss, x, 1e-14, BUDGET))
    return lambda problem, start: solve(pad(start))


def scipy_method(method, **options):
    def solve(problem, start):
        settings = {"gtol": problem.gtol, "maxiter": BUDGET, **options}
        bounds = problem.bounds and np.stack(problem.bounds, 1)
        return scipy.optimize.minimize(
            HOST.evaluate, start, jac=True, method=method, bounds=bounds, options=settings
        ).x

    return solve


def run(name, solve, problems):
    evaluations, approximate, false_successes, false_failures = [], 0, [], []
    for problem in tqdm(problems, desc=name, leave=False):
        HOST.serve(problem)
        fit = jax.block_until_ready(solve(problem, problem.start))
        solved = HOST.count <= BUDGET and problem.is_solved_at(getattr(fit, "params", fit))
        evaluations.append(HOST.count if solved else np.inf)
        status = getattr(fit, "status", None)
        if status == Status.APPROXIMATE:
            approximate += 1
            if can_be_bettered(problem, fit, [solve]):
                false_successes.append(problem.name)
        gave_up = status in (Status.STALLED, Status.NON_FINITE) and np.isfinite(fit.value)
        if gave_up and not can_be_bettered(problem, fit, [solve, *JUDGES]):
            false_failures.append(problem.name)
    return Record(np.array(evaluations, float), approximate, false_successes, false_failures)


def can_be_bettered(problem, fit, solvers):
    """Whether any of `solvers`, started from `fit`, gains far more than the noise."""
    least = FAR_MORE * default_noise(np.finfo(problem.dtype).eps) * abs(fit.value)
    for solve in solvers:
        HOST.serve(problem)
        if fit.value - solve(problem, np.asarray(fit.params)).value > least:
            return True
    return False


def score(record, base):
    """The number solved, and the mean ratio of evaluations over the problems that both solve."""
    solved = np.isfinite(record.evaluations)
    both = solved & np.isfinite(base.evaluations)
    return solved.sum(), f"{mean(record.evaluations[both] / base.evaluations[both]):.2f}"


def verdicts(record):
    successes = f"{len(record.false_successes)} of {record.approximate}", *record.false_successes
    failures = str(len(record.false_failures)), *record.false_failures
    return " ".join(successes), " ".join(failures)


def draw_profile(records, path):
    counts = np.array([record.evaluations for record in records.values()])
    with np.errstate(invalid="ignore"):
        ratios = counts / counts.min(0)
    factors = np.geomspace(1, 64, 300)
    figure, axes = pyplot.subplots(figsize=(8, 4.4), layout="constrained")
    for name, row in zip(records, ratios, strict=True):
        style = "-" if name.startswith("jaxwolfe") else "--"
        axes.step(factors, (row[:, None] <= factors).mean(0), style, where="post", label=name)
    axes.set_xscale("log", base=2)
    axes.set(xlim=(1, 64), ylim=(0, 1), ylabel="share of the problems solved")
    axes.set(xlabel="within this factor of the fewest evaluations", title="CUTEst, 124 problems")
    axes.xaxis.set_major_formatter("{x:g}")
    figure.legend(loc="outside right center", fontsize="small")
    figure.savefig(path, dpi=110)


def our_solvers(names=SOLVERS):
    named = {f"jaxwolfe.{name}": ours(getattr(jaxwolfe, name)()) for name in names}
    return {"jaxwolfe default": ours()} | named


def compare_bounded():
    problems = cutest_problems.load("bounded")
    base = run("SciPy", scipy_method("L-BFGS-B", ftol=0, maxfun=BUDGET), problems)
    rows = []
    for name, solve in our_solvers(["lbfgs", "bfgs"]).items():
        record = run(name, solve, problems)
        left = [p.name for p, n in zip(problems, record.evaluations, strict=True) if np.isinf(n)]
        rows.append([name, *score(record, base), *verdicts(record), " ".join(left)])
    rows.append(["SciPy L-BFGS-B", *score(base, base), "", "", ""])
    header = ["solver", "solved", "evaluations", "false successes", "false failures", "not solved"]
    table(f"{len(problems)} bounded problems", header, rows)


def compare_solvers(picture):
    problems = cutest_problems.load()
    base = run("optax.lbfgs", optax_lbfgs(), problems)
    contenders = our_solvers() | {
        "optimistix.LBFGS": optimistix_lbfgs(),
        "SciPy L-BFGS-B": scipy_method("L-BFGS-B", ftol=0, maxfun=BUDGET),
        "SciPy BFGS": scipy_method("BFGS"),
        "SciPy CG": scipy_method("CG"),
    }
    records = {name: run(name, solve, problems) for name, solve in contenders.items()}
    records["optax.lbfgs"] = base
    rows = [
        [name, *score(record, base), *(verdicts(record) if "jaxwolfe" in name else ("", ""))]
        for name, record in records.items()
    ]
    table("Solvers", ["solver", "solved", "evaluations", "false successes", "false failures"], rows)
    for name in ("jaxwolfe default", "jaxwolfe.lbfgs", "jaxwolfe.bfgs"):
        left = [
            p.name for p, n in zip(problems, records[name].evaluations, strict=True) if np.isinf(n)
        ]
        print(f"\nNot solved by {name}: {', '.join(left) or 'none'}")
    draw_profile(records, picture)


def compare_searches():
    problems = cutest_problems.load()
    base = run("optax.lbfgs", optax_lbfgs(), problems)
    searches = {
        "strong_wolfe()": jaxwolfe.strong_wolfe(),
        "strong_wolfe(c2=0.4)": jaxwolfe.strong_wolfe(c2=0.4),
        "strong_wolfe(c2=0.1)": jaxwolfe.strong_wolfe(c2=0.1),
        "weak_wolfe()": jaxwolfe.weak_wolfe(),
        "more_thuente()": jaxwolfe.more_thuente(),
        "hager_zhang()": jaxwolfe.hager_zhang(),
        "goldstein()": jaxwolfe.goldstein(),
        "backtracking()": jaxwolfe.backtracking(),
        "exact()": jaxwolfe.exact(),
    }
    rows = []
    for name, linesearch in searches.items():
        solvers = (
            jaxwolfe.lbfgs(linesearch=linesearch),
            jaxwolfe.conjugate_gradient(linesearch=linesearch),
        )
        scores = [score(run(name, ours(solver), problems), base) for solver in solvers]
        rows.append([f"`{name}`", *scores[0], *scores[1]])
    header = [
        "search",
        "`lbfgs` solved",
        "evaluations",
        "`conjugate_gradient` solved",
        "evaluations",
    ]
    table("Searches", header, rows)


def count_false_successes():
    problems = cutest_problems.load()
    rows = [[name, *verdicts(run(name, solve, problems))] for name, solve in our_solvers().items()]
    table("Float32", ["solver", "false successes", "false failures"], rows)

"""What goes wrong without each guard and tuned constant of `minimize`.

Each is turned off in turn, or given its neutral value. The judges are the generator, CUTEst, NIST
and some losses that they lack: kinks, wrong gradients, noise, and minima of 0.
"""

import contextlib
import sys
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jaxwolfe
from benchmarks.problems import cutest_problems, nist_problems, trust_models
from benchmarks.reliability import cutest, nist
from benchmarks.reliability.trust_judge import GAIN, Judge

INF, DRAWS, SIZE = float("inf"), 200, 4
# fmt: off
OFF = {
    "termination.accuracy": {"OF_VALUE": 1e-6, "LARGE": 1.0},
    "termination.progress": {"PATIENCE": 1.0, "MAX_ROUNDS": 1.0, "GRACE": INF},
    "termination.measurement": {"FEW_UNKNOWNS": 0, "MAX_ABORTS": 0},
    "termination.noise": {"MARGIN": 1.0},
    "directions.first": {"ALIKE": INF},
    "directions.dense_start": {"OVERSIZE": 1.0, "MAX_SPREAD": 1e18},
    "directions.bfgs": {
        "CHANCE": 1.0, "FULL_SCALING_STEPS": 0, "PARTIAL_SCALING_STEPS": 0, "MIN_NOVELTY": 0.0,
        "MIN_BIGGS": 0.0, "CUBIC_SHARE": 0.0, "BIGGS_RANGE": (1e-3, 1e3), "LONG_STEP": 0.0,
        "CLEAR": 0.0, "MAX_EXCESS": 1e-30,
    },
    "searches.bracket": {"FLAT": 0.0},
}
# fmt: on


def _noisy(r, x):
    return jnp.sum(r**2) + 1e-3 * jax.lax.stop_gradient(jnp.sin(1e15 * x.sum()))


# Of the residuals of a linear regression, and its parameters.
FAULTY = [
    lambda r, x: jnp.sum(jnp.abs(r)),
    lambda r, x: jnp.sum(r**2) + 60 * jnp.abs(x[0]),
    lambda r, x: jnp.max(jnp.abs(r)),
    lambda r, x: jnp.sum(r**2) + jax.lax.stop_gradient(20 * x.sum()),
    lambda r, x: jnp.sum(r**2) + jax.lax.stop_gradient(0.5 * x.sum()),
    lambda r, x: jnp.sum(jnp.abs(r)) + 1e3,
]
SOUND = [
    _noisy,
    lambda r, x: jnp.sum((1e3 + r) ** 2 - 2e3 * r - 1e6),
    lambda r, x: jnp.sum(r[:SIZE] ** 2),
    lambda r, x: jnp.sum(r[:SIZE] ** 4),
    lambda r, x: jnp.sum(jax.nn.softplus(r[:SIZE])),
]


def _solve_each(loss, starts, data, dtype, **options):
    """One after another, in one program."""

    def solve(row):
        start, data, bounds = row
        return jaxwolfe.minimize(loss, start, args=data, **bounds, **options)

    bounds = options.pop("bounds", {})
    with jax.enable_x64(dtype == np.float64):
        return jax.device_get(jax.lax.map(solve, (starts, data, bounds)))


def generator():
    models = trust_models.TUNED_ON
    judges = list(map(Judge, models))
    cases = [(k, trust_models.draw(m, 1, i)) for k, m in enumerate(models) for i in range(DRAWS)]
    least = [judges[k].chi_square(d, judges[k].polish(d, d.truth)) for k, d in cases]
    x, y = (np.array([draw[field] for _, draw in cases]) for field in range(2))
    start, lower, upper = (
        np.array([np.pad(draw[field], (0, SIZE - draw.start.size)) for _, draw in cases])
        for field in range(2, 5)
    )
    data = np.array([k for k, _ in cases]), x, y

    def loss(p, kind, x, y):
        return jax.lax.switch(kind, [model.loss for model in models], p, x, y)

    def is_wrong(case, least, params):
        judge, draw = judges[case[0]], case[1]
        params = params[: draw.start.size].astype(float)
        return judge.chi_square(draw, params) > least + GAIN and judge.gain(draw, params) > GAIN

    def judge(dtype):
        fits = _solve_each(loss, start, data, dtype, bounds={"lower": lower, "upper": upper})
        rows = zip(fits.success, cases, least, fits.params, strict=True)
        wrong = sum(success and is_wrong(*row) for success, *row in rows)
        return f"{wrong} / {np.sum(~fits.success)} / {fits.num_evals.mean():.1f}"

    return lambda: [judge(np.float32), judge(np.float64)]


def others():
    rng, kinds = np.random.default_rng(0), np.repeat(np.arange(len(FAULTY + SOUND)), DRAWS)
    a, b, start = (rng.normal(size=(kinds.size, *s)) for s in [(20, SIZE), (20,), (SIZE,)])
    units, faulty = 10 ** rng.uniform(-3, 3, start.shape), kinds < len(FAULTY)

    def loss(x, kind, a, b, units):
        return jax.lax.switch(kind, FAULTY + SOUND, a @ (x / units) - b, x / units)

    def judge(dtype):
        fits = _solve_each(loss, start * units, (kinds, a, b, units), dtype)
        wrong, failed = np.sum(fits.success[faulty]), np.sum(~fits.success[~faulty])
        return f"{wrong} / {failed} / {fits.num_evals.mean():.0f}"

    return lambda: [judge(np.float32), judge(np.float64)]


def regressions(folder):
    problems = nist.load(folder)
    size = max(problem.certified.size for problem in problems)
    cases = [(k, start) for k, problem in enumerate(problems) for start in problem.starts]
    starts = np.array([np.pad(start, (0, size - start.size)) for _, start in cases])
    kinds = np.array([k for k, _ in cases])

    def loss(b, kind):
        return jax.lax.switch(kind, [problem.sum_of_squares for problem in problems], b)

    def judge():
        fits = _solve_each(loss, starts, (kinds,), np.float64, gtol=0)
        digits = [
            nist_problems.digits(params[: start.size], problems[k].certified)
            for params, (k, start) in zip(fits.params, cases, strict=True)
        ]
        missed = np.sum(~fits.success | (np.array(digits) < 6))
        return [f"{missed} / {np.median(fits.num_evals):.0f}"]

    return judge


def collection():
    problems = cutest_problems.load()

    def judge():
        counts = cutest.run("", cutest.ours(), problems).evaluations
        solved = np.isfinite(counts)
        return [f"{np.sum(~solved)} / {np.exp(np.mean(np.log(counts[solved]))):.1f}"]

    return judge


@contextlib.contextmanager
def turned_off(name):
    """In its own module, and in those that import it."""
    module, _, constant = name.rpartition(".")
    with contextlib.ExitStack() as stack:
        if module:
            value = getattr(sys.modules[f"jaxwolfe.{module}"], constant)
            for path, holder in list(sys.modules.items()):
                if path.startswith("jaxwolfe.") and vars(holder).get(constant) is value:
                    stack.enter_context(mock.patch.object(holder, constant, OFF[module][constant]))
        yield


def main(folder, names=None):
    names = names or ["nothing", *(f"{module}.{name}" for module in OFF for name in OFF[module])]
    judges = generator(), others(), regressions(folder), collection()
    print(
        "The generator, then the others, each in float32 and float64: wrong / failed / evaluations"
    )
    print("NIST with nearby starts, and CUTEst: missed / evaluations")
    for name in names:
        jax.clear_caches()
        with turned_off(name):
            print(name, *(cell for judge in judges for cell in judge()), sep=" | ", flush=True)

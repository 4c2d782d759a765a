"""The generator's penalised fits: sparse regressions in random units, judged by a SciPy polish."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, special

import jaxwolfe
from benchmarks.reliability.trust_judge import GAIN
from benchmarks.report import table

ROWS, DRAWS = 150, 100
COLUMNS = 8, 40

# For a score z: the negative log-likelihood, the mean of y, and a draw of y about a mean.
FAMILIES = {
    "lasso": (lambda z, y: (z - y) ** 2 / 2, lambda z: z, lambda rng, mean: rng.normal(mean)),
    "logistic": (
        lambda z, y: jax.nn.softplus(z) - y * z,
        special.expit,
        lambda rng, mean: rng.binomial(1, mean),
    ),
    "poisson": (lambda z, y: jnp.exp(z) - y * z, np.exp, lambda rng, mean: rng.poisson(mean)),
}


def draw(family, columns, seed, index):
    """In standard units: x, y and the weights. Then the units of the columns, and of y."""
    rng = np.random.default_rng([seed, columns, index])
    x = rng.normal(size=(ROWS, columns)) + rng.uniform() * rng.normal(size=(ROWS, 1))
    x[:, 0] = 1
    _, mean, sample = FAMILIES[family]
    y = sample(rng, mean(x[:, :5] @ rng.normal(0, 0.4, 5))).astype(float)
    weights = (
        np.r_[0, np.ones(columns - 1)] * abs(x.T @ (y - y.mean())).max() / 10 ** rng.uniform(0, 2)
    )
    units = 10 ** (rng.uniform(-7, 7) + rng.choice([0, 2]) * rng.uniform(-1, 1, columns))
    return x, y, weights, units, 10 ** rng.uniform(-13, 10) if family == "lasso" else 1.0


def gain(family, x, y, weights, w):
    """By how much twice the penalised negative log-likelihood falls when `w` is polished."""
    term, mean, _ = FAMILIES[family]

    def split(halves):
        u, v = halves.reshape(2, -1)
        with jax.enable_x64(True):
            value = float(np.sum(term(z := x @ (u - v), y))) + weights @ (u + v)
        grad = x.T @ (mean(z) - y)
        return value, np.r_[weights + grad, weights - grad]

    start, limits = np.maximum(np.r_[w, -w], 0), {"ftol": 0, "gtol": 1e-6}
    fit = optimize.minimize(split, start, jac=True, bounds=optimize.Bounds(0), options=limits)
    return 2 * (split(start)[0] - fit.fun)


def measure(family, columns, dtype, seed, count=DRAWS):
    """The numbers of wrong successes and of failures, and the evaluations of each fit."""
    draws = [draw(family, columns, seed, index) for index in range(count)]
    x, y, weights, units, of_y = map(np.array, zip(*draws, strict=True))

    def solve(x, y, l1):
        def loss(w):
            return jnp.sum(FAMILIES[family][0](x @ w, y))

        return jaxwolfe.minimize(loss, jnp.zeros(columns), l1=l1)

    raw = x * units[:, None], y * of_y[:, None], weights * units * of_y[:, None]
    with jax.enable_x64(dtype == "float64"):
        fits = jax.device_get(jax.jit(jax.vmap(solve))(*(part.astype(dtype) for part in raw)))
    found = fits.params * units / of_y[:, None]
    wrong = [not gain(family, *given[:3], w) <= GAIN for given, w in zip(draws, found, strict=True)]
    for index in np.flatnonzero(wrong | ~fits.success):
        status = jaxwolfe.Status(fits.status[index]).name
        print(f"trust_l1.draw{family, columns, seed, int(index)}, {dtype}: {status}")
    return np.sum(wrong & fits.success), np.sum(~fits.success), fits.num_evals


def main(seed):
    rows = []
    for dtype in ("float32", "float64"):
        runs = [measure(family, n, dtype, seed) for family in FAMILIES for n in COLUMNS]
        wrong, failed, evals = zip(*runs, strict=True)
        rows.append([dtype, np.size(evals), sum(wrong), sum(failed), f"{np.median(evals):.0f}"])
    table(
        "Fits with `l1`",
        ["", "fits", "wrong but `success`", "failures", "median evaluations"],
        rows,
    )

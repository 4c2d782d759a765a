"""Fits in float32, summed and in raw units, on which no constant of the library was chosen."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, logsumexp
from jax.scipy.stats import norm

import jaxwolfe
from benchmarks.problems.workloads import Workload, raw_columns
from benchmarks.reliability.everyday import judge
from benchmarks.report import mean, percent, table

SIZE = 256


def _fits(loss, start, data):
    return Workload(
        loss, np.broadcast_to(np.asarray(start, float), (SIZE, np.shape(start)[-1])), data
    )


def enzyme(rng):
    """Michaelis–Menten rates against micromoles."""
    dose = np.geomspace(5, 2000, 12)
    rates = 350 * dose / (rng.uniform(40, 300, (SIZE, 1)) + dose) + 8 * rng.normal(size=(SIZE, 12))
    return _fits(lambda p, y: jnp.sum((p[0] * dose / (p[1] + dose) - y) ** 2), [100, 100], rates)


def plasma(rng):
    """Absorption and elimination of a drug, in hours and ng/ml."""
    t = np.array([0.25, 0.5, 1, 2, 3, 4, 6, 8, 12, 24])
    level = lambda p: p[0] * (jnp.exp(-p[1] * t) - jnp.exp(-p[2] * t))  # noqa: E731
    truth = rng.uniform([500, 0.08, 0.9], [1500, 0.25, 2], (SIZE, 3))
    seen = jax.vmap(level)(truth) + 15 * rng.normal(size=(SIZE, t.size))
    return _fits(lambda p, y: jnp.sum((level(p) - y) ** 2), [800, 0.1, 1], seen)


def growth(rng):
    """A logistic curve of cases against days."""
    day = np.arange(90.0)
    cases = lambda p: p[0] * jax.nn.sigmoid(p[1] * (day - p[2]))  # noqa: E731
    truth = rng.uniform([2e4, 0.08, 35], [8e4, 0.2, 55], (SIZE, 3))
    seen = jax.vmap(cases)(truth) + 400 * rng.normal(size=(SIZE, day.size))
    return _fits(lambda p, y: jnp.sum((cases(p) - y) ** 2), [5e4, 0.1, 45], seen)


def spectrum(rng):
    """Two Lorentzian lines on a background, in wavenumbers and Poisson counts."""
    x = np.linspace(1300, 1700, 120)

    def counts(p):
        return p[6] + sum(h / (1 + ((x - c) / w) ** 2) for h, c, w in (p[:3], p[3:6]))

    start = np.array([900, 1380, 25, 1500, 1590, 15, 100])
    truth = start * (1 + rng.uniform(-1, 1, (SIZE, 7)) * [0.3, 0.005, 0.3, 0.3, 0.005, 0.3, 0.3])
    seen = 1.0 * rng.poisson(jax.vmap(counts)(truth))
    return _fits(lambda p, y: jnp.sum((counts(p) - y) ** 2 / y), start, seen)


def yields(rng):
    """The Nelson–Siegel curve, in months and basis points."""
    months = np.array([1, 3, 6, 12, 24, 36, 60, 84, 120, 240, 360.0])

    def curve(p):
        decay = jnp.exp(-months / p[3])
        return p[0] + (p[1] + p[2]) * (1 - decay) * p[3] / months - p[2] * decay

    truth = rng.uniform([300, -300, 150, 15], [600, -100, 400, 40], (SIZE, 4))
    seen = jax.vmap(curve)(truth) + 2 * rng.normal(size=(SIZE, months.size))
    return _fits(lambda p, y: jnp.sum((curve(p) - y) ** 2), [400, -100, 100, 24], seen)


def claims(rng):
    """Negative binomial regression on age and kilometres."""
    x = raw_columns(rng, SIZE, 200, (18, 80), (2e3, 4e4))
    seen = 1.0 * rng.negative_binomial(2, 2 / (2 + np.exp(x @ [1, -0.02, 4e-5])))

    def loss(p, data):
        (x, y), r = data, jnp.exp(p[3])
        score = x @ p[:3] - p[3]
        return jnp.sum(gammaln(r) - gammaln(y + r) - y * score + (y + r) * jax.nn.softplus(score))

    return _fits(loss, [0, 0, 0, 0], (x, seen))


def houses(rng):
    """Robust regression of prices in dollars on area, rooms and the year built."""
    x = raw_columns(rng, SIZE, 150, (40, 250), (1, 7), (1900, 2020))
    prices = x @ [-1.4e6, 2500, 9e3, 750] + 2e4 * rng.standard_t(3, (SIZE, 150))
    loss = lambda w, d: jnp.sum(jnp.sqrt(1 + ((d[0] @ w - d[1]) / 2e4) ** 2))  # noqa: E731
    return _fits(loss, [0, 0, 0, 0], (x, prices))


def hours(rng):
    """Censored regression of hours worked on schooling and other income."""
    x = raw_columns(rng, SIZE, 200, (8, 20), (0, 9e4))
    seen = np.maximum(0, x @ [-200, 110, -0.012] + 700 * rng.normal(size=(SIZE, 200)))

    def loss(p, data):
        z = (data[1] - data[0] @ p[:3]) / jnp.exp(p[3])
        return jnp.sum(jnp.where(data[1] > 0, z**2 / 2 + p[3], -norm.logcdf(z)))

    return _fits(loss, [0, 0, 0, 7], (x, seen))


def travel(rng):
    """A choice among three modes, by cents and minutes."""
    x = np.stack([rng.uniform(*ends, (SIZE, 120, 3)) for ends in [(100, 2000), (10, 90)]], -1)
    chosen = np.eye(3)[np.argmax(x @ [-2e-3, -0.05] + rng.gumbel(size=(SIZE, 120, 3)), -1)]

    def loss(p, data):
        return -jnp.sum(data[1] * jax.nn.log_softmax(data[0] @ p[:2] + jnp.append(p[2:], 0)))

    return _fits(loss, [0, 0, 0, 0], (x, chosen))


def weights(rng):
    """A mixture of two normal distributions, in grams."""
    heavy = rng.uniform(size=(SIZE, 300)) < 0.65
    seen = rng.normal(np.where(heavy, 5200, 3600), np.where(heavy, 450, 300))

    def loss(p, y):
        shares = jax.nn.log_sigmoid(jnp.stack([p[4], -p[4]]))
        return -jnp.sum(logsumexp(shares + norm.logpdf(y[:, None], p[:2], jnp.exp(p[2:4])), 1))

    return _fits(loss, [3000, 6000, 6, 6, 0], seen)


def league(rng):
    """Elo ratings of 24 teams from a season, with a weak prior."""
    home, away = np.nonzero(1 - np.eye(24))
    truth = rng.normal(1500, 120, (SIZE, 24))
    won = np.sign(truth[:, home] - truth[:, away] + 174 * rng.logistic(size=(SIZE, home.size)))

    def loss(r, won):
        prior = jnp.sum((r - 1500) ** 2) / 400**2
        return jnp.sum(jax.nn.softplus(-won * (r[home] - r[away]) / 174)) + prior

    return _fits(loss, np.full(24, 1500), won)


FITS = (enzyme, plasma, growth, spectrum, yields, claims, houses, hours, travel, weights, league)


def _outcome(work, solver):
    """The mean evaluations, and the shares that succeed and that do so above the minimum."""

    def fit(start, data):
        return jaxwolfe.minimize(work.loss, start, args=(data,), solver=solver)

    with jax.enable_x64(False):
        data = jax.tree.map(np.float32, jax.device_get(work.data))
        fits = jax.device_get(jax.jit(jax.vmap(fit))(np.float32(work.starts), data))
    close = judge(work.loss, fits.params, data)(fits.params)
    return fits.num_evals.mean(), fits.success.mean(), np.mean(fits.success & ~close)


def main():
    rows, evaluations = [], []
    for make in FITS:
        work = make(np.random.default_rng(0))
        evals, *shares = zip(*(_outcome(work, s) for s in (None, jaxwolfe.lbfgs())), strict=True)
        cells = [map("{:.0f}".format, evals), *(map(percent, pair) for pair in shares)]
        rows.append([f"`{make.__name__}`", *map(" / ".join, cells)])
        evaluations.append(evals)
    rows.append(
        ["mean", " / ".join(f"{mean(e):.0f}" for e in zip(*evaluations, strict=True)), "", ""]
    )
    header = ["fit", "evaluations", "`success`", "`success`, but not within 3e-5"]
    table("Held-out fits: the default / `lbfgs()`", header, rows)

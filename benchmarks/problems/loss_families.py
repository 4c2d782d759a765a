"""Losses that are no curve fit, and random problems for them."""

import zlib
from collections.abc import Callable
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from scipy import integrate, special
from scipy.sparse import csgraph


class Family(NamedTuple):
    name: str
    loss: Callable
    """`loss(params, *data)`."""
    draw: Callable
    """From a generator to a start and the data."""
    tolerance: Callable | None
    """Given the least value, how far above it an answer may be. `None` if there is no minimum."""
    least: Callable | None = None
    """The least value, from the data. Without it, SciPy finds the minimum next to the answer."""
    is_sound: Callable = lambda params: True
    """False on a plateau, from which SciPy would find no way down either."""
    exact_loss: Callable | None = None
    """The loss for the judge, where that of the solver is inexact."""
    lower: float | None = None
    """A bound on every parameter."""


def a_tenth_of_chi_square(_):
    return 0.05


def a_thousandth(least):
    return 1e-3 * abs(least)


def _cluster(name, potential, atoms, side):
    first, second = np.triu_indices(atoms, 1)

    def energy(x):
        return jnp.sum(potential(jnp.sum((x[first] - x[second]) ** 2, -1)))

    def is_one_piece(x):
        return csgraph.connected_components(np.linalg.norm(x[:, None] - x, axis=-1) < 2)[0] == 1

    def draw(rng):
        return (rng.uniform(0, side, (atoms, 3)),)

    return Family(name, energy, draw, a_thousandth, is_sound=is_one_piece)


def low_rank(rng, rows, columns, rank):
    """A matrix of this rank plus a tenth of noise, in a unit from 1e-3 to 100."""
    clean = rng.normal(size=(rows, rank)) @ rng.normal(size=(rank, columns))
    return 10 ** rng.uniform(-3, 2) * (clean + 0.1 * rng.normal(size=clean.shape))


def _two_factors(rng):
    return rng.normal(size=(22, 2)), low_rank(rng, 12, 10, 2)


def _one_factor(rng):
    matrix = low_rank(rng, 9, 30, 3)
    return rng.normal(size=(9, 3)), matrix @ matrix.T / np.linalg.norm(matrix)


def beyond_rank(rank):
    return lambda matrix: np.sum(np.linalg.svd(matrix, compute_uv=False)[rank:] ** 2)


def _design(rng, rows, columns):
    x = rng.normal(size=(rows, columns)) + rng.uniform(0, 1) * rng.normal(size=(rows, 1))
    x[:, 0] = 1
    return x, 0.3 * rng.normal(size=columns)


def _outcomes(rng):
    x, weights = _design(rng, 300, 5)
    return np.zeros(5), x, rng.random(300) < special.expit(x @ (3 * weights))


def _large_counts(rng):
    x, weights = _design(rng, 80, 4)
    return np.zeros(4), x, rng.poisson(10 ** rng.uniform(1, 5) * np.exp(x @ weights))


def _votes(rng):
    x, weights = _design(rng, 60, 3)
    shares = special.softmax(np.stack([0 * x[:, 0], x @ weights, -x @ weights[::-1]], 1), 1)
    return np.zeros((3, 2)), x, rng.multinomial(int(10 ** rng.uniform(2, 5)), shares)


def _multinomial(w, x, counts):
    return -jnp.sum(counts * jax.nn.log_softmax(jnp.pad(x @ w, ((0, 0), (1, 0)))))


def _process(name, correlation):
    """The logarithms of an amplitude, two lengths and the noise."""

    def loss(p, x, y):
        squares = jnp.sum(((x[:, None] - x) / jnp.exp(p[1:3])) ** 2, -1)
        matrix = jnp.exp(2 * p[0]) * correlation(squares) + jnp.exp(2 * p[3]) * jnp.eye(len(y))
        factor = jnp.linalg.cholesky(matrix)
        white = jax.scipy.linalg.solve_triangular(factor, y, lower=True)
        return white @ white / 2 + jnp.sum(jnp.log(jnp.diag(factor)))

    def draw(rng):
        x, noise = rng.uniform(0, 5, (60, 2)), 10 ** rng.uniform(-1.5, -0.5)
        return rng.uniform(-1, 1, 4), x, rng.normal(np.sin(x[:, 0]) + 0.3 * x[:, 1], noise)

    return Family(name, loss, draw, a_tenth_of_chi_square)


def _matern(squares):
    distance = jnp.sqrt(3 * squares + 1e-12)
    return (1 + distance) * jnp.exp(-distance)


def _integrated(name, change, first, rates, end, noise):
    """A fit of the logarithms of `rates`, through Diffrax's adaptive Tsit5."""
    times, first = np.linspace(0, end, 60), np.array(first, float)

    def with_tolerance(rtol, max_steps):
        def loss(p, observed):
            solution = diffrax.diffeqsolve(
                diffrax.ODETerm(lambda _, y, rates: jnp.stack(change(y, rates))),
                diffrax.Tsit5(),
                *(0, end, 0.1, jnp.asarray(first), jnp.exp(p)),
                saveat=diffrax.SaveAt(ts=times),
                stepsize_controller=diffrax.PIDController(rtol, rtol / 10),
                max_steps=max_steps,
                throw=False,
            )
            return jnp.sum((solution.ys - observed) ** 2) / (2 * noise**2)

        return loss

    def draw(rng):
        clean = integrate.odeint(lambda y, _: change(y, rates), first, times, rtol=1e-9)
        return np.log(rates) + rng.uniform(-0.03, 0.03, len(rates)), rng.normal(clean, noise)

    loss, exact = with_tolerance(1e-5, 1024), with_tolerance(1e-8, 4096)
    return Family(name, loss, draw, a_tenth_of_chi_square, exact_loss=exact)


def _unbounded(name, loss):
    def draw(rng):
        return rng.uniform(0.2, 3, 2), 10 ** rng.uniform(-3, 0)

    return Family(name, loss, draw, tolerance=None)


# fmt: off
TUNED_ON = [
    _cluster("lennard_jones", lambda r2: 4 * (r2**-6 - r2**-3), atoms=7, side=2),
    Family("two_factors", lambda p, m: jnp.sum((p[:12] @ p[12:].T - m) ** 2), _two_factors,
           a_thousandth, beyond_rank(2)),
    Family("outcomes", lambda w, x, y: jnp.sum(jax.nn.softplus(x @ w) - y * (x @ w)), _outcomes,
           a_tenth_of_chi_square),
    Family("large_counts", lambda w, x, y: jnp.sum(jnp.exp(x @ w) - y * (x @ w)), _large_counts,
           a_tenth_of_chi_square),
    _process("smooth_process", lambda squares: jnp.exp(-squares / 2)),
    _integrated("predators", lambda y, k: [y[0] * (k[0] - k[1] * y[1]),
                                           y[1] * (k[3] * y[0] - k[2])],
                first=(1, 1), rates=(1.5, 1, 3, 1), end=18, noise=0.1),
    _unbounded("tilted_valley", lambda x, tilt: (x[0] - x[1]) ** 2 - tilt * (x[0] + x[1])),
    _unbounded("logarithms", lambda x, weight: -weight * jnp.log(x[0]) - jnp.log(x[1])),
    _unbounded("root", lambda x, weight: (x[0] - 1) ** 2 - weight * jnp.sqrt(x[1])),
    _unbounded("collapse", lambda x, weight: weight * x[0] + (x[1] - 1) ** 2 / jnp.exp(x[0])),
]

HELD_OUT = [
    _cluster("morse", lambda r2: (1 - jnp.exp(5 * (1 - jnp.sqrt(r2)))) ** 2 - 1, atoms=9, side=2),
    Family("one_factor", lambda p, m: jnp.sum((p @ p.T - m) ** 2), _one_factor,
           a_thousandth, beyond_rank(3)),
    Family("votes", _multinomial, _votes, a_tenth_of_chi_square),
    _process("rough_process", _matern),
    _integrated("epidemic", lambda y, k: [k[2] * (1 - y[0] - y[1]) - k[0] * y[0] * y[1],
                                          k[0] * y[0] * y[1] - k[1] * y[1]],
                first=(0.99, 0.01), rates=(1.2, 0.3, 0.05), end=60, noise=0.01),
    _unbounded("bent_valley", lambda x, tilt: (x[1] - jnp.arcsinh(x[0])) ** 2 - tilt * x[1]),
]
"""No constant or rule of the library was chosen on these."""
# fmt: on

FAMILIES = {family.name: family for family in TUNED_ON + HELD_OUT}


def draw(family, seed, count):
    """The starts, a constant from 1 to 1e8 for each, and the data. Float32 holds all exactly."""
    rng = np.random.default_rng([seed, zlib.crc32(family.name.encode())])
    rows = [
        (*family.draw(rng), rng.choice([-1, 1]) * 10 ** rng.uniform(0, 8)) for _ in range(count)
    ]
    starts, *data, constants = (np.float32(part).astype(float) for part in zip(*rows, strict=True))
    return starts, constants, data

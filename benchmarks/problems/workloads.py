"""Batches of problems. Every one draws its data from `numpy.random.default_rng(0)`."""

import contextlib
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from sklearn import datasets


class Workload(NamedTuple):
    """Minimise `loss(params, data[i])` from `starts[i]`, for every i."""

    loss: Callable
    starts: Any
    data: Any
    gtol: float = 1e-6

    @property
    def size(self):
        return len(jax.tree.leaves(self.starts)[0])

    def rows(self, size):
        """The indices of `size` problems from across the batch."""
        return np.linspace(0, self.size - 1, size).astype(int)

    def subset(self, size):
        rows = self.rows(size)
        starts, data = jax.tree.map(lambda leaf: leaf[rows], (self.starts, self.data))
        return self._replace(starts=starts, data=data)

    def share_solved(self, params):
        """By the gradient recomputed here, whatever the solver says."""
        grads = jax.tree.leaves(jax.jit(jax.vmap(jax.grad(self.loss)))(params, self.data))
        largest = np.max([np.abs(g).reshape(self.size, -1).max(1) for g in grads], axis=0)
        return float(np.mean(largest <= self.gtol))


def logistic(size=512):
    """A regularisation sweep: shared data, one matrix product."""
    x, y = datasets.load_breast_cancer(return_X_y=True)
    x, y = jnp.asarray((x - x.mean(0)) / x.std(0)), jnp.asarray(2.0 * y - 1)

    def loss(w, decay):
        return jnp.mean(jax.nn.softplus(-y * (x @ w))) + decay / 2 * jnp.sum(w**2)

    return Workload(loss, jnp.zeros((size, x.shape[1])), jnp.asarray(np.logspace(-6, 1, size)))


def rosenbrock(size=2048):
    """Multi-start on an objective that costs almost nothing."""

    def loss(x, _):
        return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    starts = np.random.default_rng(0).uniform(-2, 2, (size, 10))
    return Workload(loss, jnp.asarray(starts), None)


def curvefit(size=4096):
    """Damped oscillations, one data set for each problem, with a few stragglers."""
    rng, t = np.random.default_rng(0), np.linspace(0, 4, 64)
    ranges = [(0.5, 2), (0.2, 1.5), (1, 3), (-0.5, 0.5)]
    a, b, c, d = (rng.uniform(low, high, (size, 1)) for low, high in ranges)
    observed = a * np.exp(-b * t) * np.cos(c * t + d) + 0.05 * rng.normal(size=(size, t.size))

    def loss(p, y):
        return jnp.mean((p[0] * jnp.exp(-p[1] * t) * jnp.cos(p[2] * t + p[3]) - y) ** 2)

    return Workload(loss, jnp.tile(jnp.array([1.0, 1, 2, 0]), (size, 1)), jnp.asarray(observed))


def softmax(size=24):
    """A few costly problems: ten-class regression on the digits, 650 unknowns, float32."""
    x, labels = digits()

    def loss(params, decay):
        logits = x @ params["w"] + params["b"]
        return _cross_entropy(logits, labels) + decay / 2 * jnp.sum(params["w"] ** 2)

    starts = {"w": jnp.zeros((size, 64, 10), "float32"), "b": jnp.zeros((size, 10), "float32")}
    return Workload(loss, starts, jnp.asarray(np.logspace(-4, -1, size), "float32"), gtol=1e-4)


def garch(size=512, length=200):
    """A sequential recurrence: the GARCH(1, 1) likelihood of one series for each problem."""
    rng = np.random.default_rng(0)
    react, persist = rng.uniform(0.1, 0.3, size), rng.uniform(0.3, 0.6, size)
    variance, series = np.ones(size), []
    for _ in range(length):
        series.append(np.sqrt(variance) * rng.normal(size=size))
        variance = (1 - react - persist) + react * series[-1] ** 2 + persist * variance

    def loss(p, returns):
        base, react, persist = jnp.exp(p[0]), jax.nn.sigmoid(p[1]), jax.nn.sigmoid(p[2])

        def step(variance, r):
            return base + react * r**2 + persist * variance, variance

        _, variances = jax.lax.scan(step, jnp.ones(()), returns)
        return jnp.mean(jnp.log(variances) + returns**2 / variances) + 1e-3 * jnp.sum(p**2)

    return Workload(loss, jnp.tile(jnp.array([-1.0, -1, 0]), (size, 1)), jnp.stack(series, 1))


def locate(size=50_000):
    """Very many cheap problems: a position from noisy distances to six beacons, float32."""
    rng = np.random.default_rng(0)
    beacons = rng.uniform(-10, 10, (6, 2)).astype("float32")
    places = rng.uniform(-8, 8, (size, 1, 2))
    distances = np.linalg.norm(places - beacons, axis=-1) + 0.1 * rng.normal(size=(size, 6))

    def loss(place, measured):
        return jnp.mean((jnp.sqrt(jnp.sum((place - beacons) ** 2, -1)) - measured) ** 2)

    starts = jnp.zeros((size, 2), "float32")
    return Workload(loss, starts, jnp.asarray(distances, "float32"), gtol=1e-3)


def poisson(size=1024):
    """A design matrix for each problem: Poisson regression on 100 rows of 12 correlated columns."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(size, 100, 12)) + rng.normal(size=(size, 100, 1))
    counts = rng.poisson(np.exp(x @ (0.15 * rng.normal(size=(size, 12, 1))))[..., 0])

    def loss(w, data):
        rate = data[0] @ w
        return jnp.mean(jnp.exp(rate) - data[1] * rate)

    return Workload(loss, jnp.zeros((size, 12)), (jnp.asarray(x), jnp.asarray(counts, float)))


def denoise(size=64):
    """Many unknowns and little arithmetic: smoothed total variation of 500 samples."""
    rng = np.random.default_rng(0)
    noisy = np.repeat(rng.normal(size=(size, 10)), 50, 1) + 0.3 * rng.normal(size=(size, 500))

    def loss(x, y):
        return 0.5 * jnp.sum((x - y) ** 2) + jnp.sum(jnp.sqrt(jnp.diff(x) ** 2 + 0.01))

    return Workload(loss, jnp.asarray(noisy), jnp.asarray(noisy), gtol=1e-5)


def kriging(size=256):
    """Library calls: the likelihood of a Gaussian process on 20 points, by a Cholesky factor."""
    rng, t = np.random.default_rng(0), np.linspace(0, 5, 20)
    observed = np.sin(t * rng.uniform(0.5, 2, (size, 1))) + 0.2 * rng.normal(size=(size, t.size))

    def loss(p, y):
        signal = jnp.exp(p[0] - jnp.exp(p[1]) * (t[:, None] - t) ** 2)
        factor = jnp.linalg.cholesky(signal + jnp.exp(p[2]) * np.eye(t.size))
        white = jax.scipy.linalg.solve_triangular(factor, y, lower=True)
        return white @ white / 2 + jnp.sum(jnp.log(jnp.diag(factor)))

    return Workload(loss, jnp.zeros((size, 3)), jnp.asarray(observed))


def spots(size=50_000):
    """A Gaussian spot on 5 × 5 pixels, in camera counts."""
    rng = np.random.default_rng(0)
    truth = np.tile([500.0, 0, 0, 1, 10], (size, 1))
    truth[:, 1:3] = rng.uniform(1.5, 2.5, (size, 2))
    counts = jax.vmap(spot)(truth) + 10 * rng.normal(size=(size, 25))
    starts = truth * rng.uniform(0.8, 1.2, truth.shape)
    return Workload(lambda p, y: jnp.sum((spot(p) - y) ** 2), jnp.asarray(starts), counts)


def spot(p):
    x, y = np.indices((5, 5), float).reshape(2, -1)
    return p[0] * jnp.exp(-((x - p[1]) ** 2 + (y - p[2]) ** 2) / (2 * p[3] ** 2)) + p[4]


def summed_curvefit(size=4096):
    work = curvefit(size)
    return work._replace(loss=lambda p, y: 64 * work.loss(p, y))


def raw_columns(rng, size, rows, *ranges):
    """An intercept, and a column for each range."""
    return np.stack([rng.uniform(*ends, (size, rows)) for ends in [(1, 1), *ranges]], -1)


PEOPLE = (20, 70), (2e4, 9e4), (0, 1)
"""An age in years, an income in dollars and a share."""


def defaults(size=2048):
    """The logistic likelihood of 200 loans, with columns in their own units."""
    rng = np.random.default_rng(0)
    x = raw_columns(rng, size, 200, *PEOPLE)
    failed = rng.logistic(size=(size, 200)) < x @ [1.0, -0.02, -2e-5, 1.5]

    def loss(w, data):
        score = data[0] @ w
        return jnp.sum(jax.nn.softplus(score) - data[1] * score)

    return Workload(loss, jnp.zeros((size, 4)), (jnp.asarray(x), jnp.asarray(failed, float)))


def lifetimes(size=2048):
    """A Weibull likelihood of 150 lifetimes in hours, with columns in their own units."""
    rng = np.random.default_rng(0)
    x = raw_columns(rng, size, 150, *PEOPLE)[..., [0, 1, 3]]
    hours = np.exp(x @ [8.0, -0.03, 0.5]) * rng.weibull(1.5, (size, 150))

    def loss(p, data):
        z = jnp.exp(p[3]) * (jnp.log(data[1]) - data[0] @ p[:3])
        return jnp.sum(jnp.exp(z) - z - p[3])

    starts = jnp.tile(jnp.array([5.0, 0, 0, 0]), (size, 1))
    return Workload(loss, starts, (jnp.asarray(x), jnp.asarray(hours)))


MAIN = (logistic, rosenbrock, curvefit)
MORE = (softmax, garch, locate, poisson, denoise, kriging)
EVERYDAY = (spots, summed_curvefit, defaults, lifetimes)
FLOAT32 = (softmax, locate, *EVERYDAY)


@contextlib.contextmanager
def loaded(make, *size):
    """A workload, with JAX in the precision that it is meant for."""
    with jax.enable_x64(make not in FLOAT32):
        yield make(*size)


def network():
    """One problem: a tanh network of 1.1 million float32 weights on all the digits."""
    x, labels = digits()
    params = dense_layers([64, 1024, 1024, 10], np.random.default_rng(0))
    return lambda params: classifier_loss(params, x, labels, jnp.tanh), params


def dense_layers(sizes, rng):
    """Random weights and zero biases."""
    return [
        (jnp.asarray(rng.normal(size=(m, n)) / np.sqrt(m), "float32"), jnp.zeros(n, "float32"))
        for m, n in itertools.pairwise(sizes)
    ]


def classify(layers, x, activation):
    for w, b in layers[:-1]:
        x = activation(x @ w + b)
    return x @ layers[-1][0] + layers[-1][1]


def classifier_loss(layers, x, labels, activation):
    return _cross_entropy(classify(layers, x, activation), labels)


def _cross_entropy(logits, labels):
    return -jnp.mean(jnp.sum(labels * jax.nn.log_softmax(logits), -1))


def digits():
    x, y = datasets.load_digits(return_X_y=True)
    return jnp.asarray(x / 16, "float32"), jax.nn.one_hot(y, 10, dtype="float32")

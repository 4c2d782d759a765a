"""Whole jobs as a user has them: a loss, its data, and the settings to try. All are in float32."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax


class Job(NamedTuple):
    loss: Callable
    """`loss(params, setting, *data)`."""
    start: Callable
    """`start(setting)`."""
    settings: Any
    data: tuple
    gtol: float = 1e-4


def log_losses(params, x, y):
    return optax.softmax_cross_entropy_with_integer_labels(x @ params["w"] + params["b"], y)


def softmax_loss(params, decay, x, y, rows=None):
    return jnp.mean(log_losses(params, x, y), where=rows) + decay / 2 * jnp.sum(params["w"] ** 2)


def _softmax(x, y, decays):
    start = {"w": np.zeros((x.shape[1], 10), "f4"), "b": np.zeros(10, "f4")}
    return Job(softmax_loss, lambda _: start, np.float32(decays), (np.float32(x), np.int32(y)))


def _features(rows, columns):
    """The correlated, uncentred output of a ReLU layer, for ten classes that overlap."""
    rng = np.random.default_rng(0)
    y, centres = rng.integers(0, 10, rows), rng.normal(0, 0.5, (10, 32))
    layer = rng.normal(0, 32**-0.5, (32, columns)).astype("f4")
    x = (centres[y] + rng.normal(size=(rows, 32))).astype("f4") @ layer
    return np.maximum(x + 0.2, 0, out=x), y


def probe(scale):
    return _softmax(*_features(20_000 * scale, 256), np.geomspace(0.1, 1e-5, 16))


def digits(scale):
    """Beyond the first copy, each has noise of its own."""
    from sklearn.datasets import load_digits  # The other jobs need only JAX and Optax.

    x, y = load_digits(return_X_y=True)
    noise = np.random.default_rng(0).normal(size=(scale, *x.shape)) * (x > 0)
    x = np.concatenate([x, *(x + noise[1:])])
    x = (x - x.mean(0)) / np.maximum(x.std(0), 1e-9)
    return _softmax(x, np.tile(y, scale), np.geomspace(1, 1e-6, 20))


def large_folds(scale):
    return _softmax(*_features(10_000 * scale, 100), np.geomspace(0.1, 1e-5, 10))


def gaussian_process(scale):
    """The logarithms of a variance, of four lengths and of the noise, from 32 random starts."""
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, (80 * scale, 4))
    y = np.sin(2 * x[:, 0]) * x[:, 1] + np.cos(x[:, 2] + x[:, 3]) + 0.3 * rng.normal(size=len(x))

    def loss(logs, _, x, y):
        squares = (x[:, None] - x) ** 2 @ jnp.exp(-2 * logs[1:5])
        kernel = jnp.exp(logs[0] - squares / 2) + (jnp.exp(logs[5]) + 1e-3) * jnp.eye(len(x))
        factor = jnp.linalg.cholesky(kernel)
        white = jax.scipy.linalg.solve_triangular(factor, y, lower=True)
        return (white @ white / 2 + jnp.log(jnp.diag(factor)).sum()) / len(x)

    starts = rng.uniform(-1, 1, (32, 6)).astype("f4")
    return Job(loss, lambda start: start, starts, (np.float32(x), np.float32(y)), 1e-3)


def claims(scale):
    """Held out: a Poisson regression on 300 indicators, of which many are rare."""
    rng = np.random.default_rng(1)
    shares = np.geomspace(0.5, 0.003, 300)
    x = (rng.random((30_000 * scale, 300), "f4") < shares).astype("f4")
    y = rng.poisson(np.exp(x @ rng.normal(0, 0.15, 300).astype("f4") - 1))

    def loss(params, decay, x, y):
        logs = x @ params["w"] + params["b"]
        return jnp.mean(jnp.exp(logs) - y * logs) + decay / 2 * params["w"] @ params["w"]

    start, decays = {"w": np.zeros(300, "f4"), "b": np.float32(0)}, np.geomspace(1, 1e-6, 24)
    return Job(loss, lambda _: start, np.float32(decays), (x, np.float32(y)), 1e-5)


def ratings(scale):
    """Held out: two tables of embeddings for a matrix of which a fifth is known."""
    rng = np.random.default_rng(2)
    users, items = 600 * scale, 400
    y = rng.normal(size=(users, 5)) @ rng.normal(size=(5, items)) + rng.normal(size=(users, items))

    def loss(params, decay, y, known):
        errors = known * (params["users"] @ params["items"].T - y)
        return (jnp.sum(errors**2) + decay * optax.tree.norm(params, squared=True)) / (2 * items)

    sizes = {"users": users, "items": items}
    start = {name: rng.normal(0, 0.1, (size, 8)).astype("f4") for name, size in sizes.items()}
    data = np.float32(y), np.float32(rng.random(y.shape) < 0.2)
    return Job(loss, lambda _: start, np.geomspace(30, 0.3, 16, dtype="f4"), data)

"""Minibatch training tasks on data that needs no download."""

from collections.abc import Callable
from pydoc_data.topics import topics
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.scipy.special import xlogy
from sklearn import datasets

from benchmarks.problems import workloads
from benchmarks.problems.workloads import classify, dense_layers


class Task(NamedTuple):
    loss: Callable
    """Of the parameters and of the indices of some rows."""
    draw_params: Callable[[np.random.Generator], Any]
    rows: int
    batch_size: int
    steps: int
    noisy: bool = True
    """Whether the model cannot fit the data exactly."""

    def split(self):
        """The rows to train on, and a fifth that are held out."""
        return np.split(np.random.default_rng(0).permutation(self.rows), [self.rows * 4 // 5])

    def draw(self, seed):
        """The first parameters and the rows of every batch."""
        rng, rows = np.random.default_rng(seed), self.split()[0]
        epochs = -(-self.steps * self.batch_size // len(rows))
        order = np.concatenate([rng.permutation(rows) for _ in range(epochs)])
        batches = order[: self.steps * self.batch_size].reshape(self.steps, -1)
        return jax.tree.map(lambda x: jnp.asarray(x, "float32"), self.draw_params(rng)), batches


def _labelled_digits(wrong):
    (x, labels), rng = workloads.digits(), np.random.default_rng(0)
    at_random = np.eye(10, dtype="float32")[rng.integers(10, size=len(x))]
    return x, jnp.where(rng.random((len(x), 1)) < wrong, at_random, labels)


def _classifier(wrong, batch_size, steps):
    x, labels = _labelled_digits(wrong)

    def loss(layers, rows):
        return workloads.classifier_loss(layers, x[rows], labels[rows], jax.nn.relu)

    return Task(
        loss, lambda rng: dense_layers([64, 128, 10], rng), len(x), batch_size, steps, wrong > 0
    )


def digits():
    """A 64-128-10 ReLU network that can fit its data."""
    return _classifier(0, 64, 660)


def wrong_labels():
    """The same, with a fifth of the labels drawn at random."""
    return _classifier(0.2, 8, 3000)


def _regression(x, y, sizes, batch_size, steps):
    x, y = jnp.asarray(x, "float32"), jnp.asarray(y, "float32")

    def loss(layers, rows):
        return jnp.mean((classify(layers, x[rows], jax.nn.gelu)[:, 0] - y[rows]) ** 2)

    return Task(loss, lambda rng: dense_layers(sizes, rng), len(x), batch_size, steps)


def friedman():
    """Friedman's first function with noise 1, by two GELU layers of 64."""
    return _regression(
        *datasets.make_friedman1(4096, noise=1, random_state=0), [10, 64, 64, 1], 64, 3000
    )


def diabetes():
    """Disease progression in standard units, by one GELU layer of 16."""
    x, y = datasets.load_diabetes(return_X_y=True)
    return _regression(x / x.std(0), (y - y.mean()) / y.std(), [10, 16, 1], 16, 2000)


def convolution():
    """Two layers of 3 × 3 filters on the digits, with a tenth of the labels drawn at random."""
    x, labels = _labelled_digits(0.1)

    def filtered(images, layer):
        side = images.shape[1] - 2
        patches = [images[:, i : i + side, j : j + side] for i in range(3) for j in range(3)]
        return jax.nn.relu(jnp.concatenate(patches, -1) @ layer[0] + layer[1])

    def loss(layers, rows):
        features = filtered(filtered(x[rows].reshape(-1, 8, 8, 1), layers[0]), layers[1])
        return workloads.classifier_loss(
            layers[2:], features.reshape(len(rows), -1), labels[rows], None
        )

    def draw(rng):
        return [dense_layers(sizes, rng)[0] for sizes in ([9, 8], [72, 8], [128, 10])]

    return Task(loss, draw, len(x), 256, 600, noisy=False)


def transformer(width=32, window=16):
    """The next byte of Python's help topics, by one block with one head."""
    text = np.frombuffer(
        " ".join(" ".join(topics.values()).split()).encode("ascii", "ignore"), "u1"
    )
    windows = jnp.asarray(text[: 4096 * (window + 1)].reshape(4096, -1), "int32")

    def normed(h):
        return jax.nn.standardize(h, epsilon=1e-5)

    def loss(p, rows):
        h = p["bytes"][windows[rows, :-1]] + p["places"]
        query, key, value = jnp.split(classify(p["attend"], normed(h), None), 3, -1)
        weights = jax.nn.softmax(query @ key.mT / width**0.5, where=np.tri(window, dtype=bool))
        h += classify(p["mix"], weights @ value, None)
        h += classify(p["think"], normed(h), jax.nn.gelu)
        logits = classify(p["guess"], normed(h), None)
        return optax.softmax_cross_entropy_with_integer_labels(logits, windows[rows, 1:]).mean()

    def draw(rng):
        sizes = {"attend": [width, 3 * width], "mix": [width, width], "guess": [width, 128]}
        sizes["think"] = [width, 4 * width, width]
        tables = {
            "bytes": rng.normal(size=(128, width)),
            "places": rng.normal(size=(window, width)),
        }
        return tables | {name: dense_layers(layers, rng) for name, layers in sizes.items()}

    return Task(loss, draw, 4096, 32, 1500)


def ratings(users=300, films=200, rank=4):
    """A matrix of low rank from a third of its entries, with noise, by two tables of embeddings."""
    rng = np.random.default_rng(0)
    who, what = rng.integers(users, size=20_000), rng.integers(films, size=20_000)
    truth = rng.normal(size=(users, rank)) @ rng.normal(size=(rank, films))
    stars = jnp.asarray(truth[who, what] + 0.5 * rng.normal(size=who.size), "float32")
    who, what = jnp.asarray(who), jnp.asarray(what)

    def loss(tables, rows):
        guess = jnp.sum(tables[0][who[rows]] * tables[1][what[rows]], -1)
        return jnp.mean((guess - stars[rows]) ** 2)

    def draw(rng):
        return [0.1 * rng.normal(size=(count, 2 * rank)) for count in (users, films)]

    return Task(loss, draw, who.size, 128, 3000)


def autoencoder():
    """The digits through a bottleneck of 6 tanh units, with a loss summed over the pixels."""
    x, _ = workloads.digits()

    def loss(layers, rows):
        return jnp.mean(jnp.sum((classify(layers, x[rows], jnp.tanh) - x[rows]) ** 2, -1))

    return Task(loss, lambda rng: dense_layers([64, 48, 6, 48, 64], rng), len(x), 32, 3000)


def recurrent(length=20, width=24):
    """The next sample of a noisy oscillation, by a tanh recurrence."""
    rng = np.random.default_rng(0)
    angles = rng.uniform(0.3, 1.5, (4096, 1)) * np.arange(length) + rng.uniform(0, 7, (4096, 1))
    series = jnp.asarray(np.sin(angles) + 0.1 * rng.normal(size=angles.shape), "float32")

    def loss(layers, rows):
        def step(h, sample):
            h = jnp.tanh(classify(layers[:1], jnp.column_stack([h, sample]), None))
            return h, classify(layers[1:], h, None)[:, 0]

        _, guess = jax.lax.scan(step, jnp.zeros((len(rows), width)), series[rows, :-1].T)
        return jnp.mean((guess.T - series[rows, 1:]) ** 2)

    def draw(rng):
        return dense_layers([width + 1, width, 1], rng)

    return Task(loss, draw, len(series), 32, 2000)


def counts():
    """The Poisson deviance of counts whose rate is a smooth function, by two ReLU layers."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(8192, 6))
    y = rng.poisson(np.exp(1.5 + np.sin(2 * x[:, 0]) * x[:, 1] / 2 + np.tanh(x[:, 2] * x[:, 3])))
    x, y = jnp.asarray(x, "float32"), jnp.asarray(y, "float32")

    def loss(layers, rows):
        log_rate, seen = classify(layers, x[rows], jax.nn.relu)[:, 0], y[rows]
        return 2 * jnp.mean(jnp.exp(log_rate) - seen - seen * log_rate + xlogy(seen, seen))

    return Task(loss, lambda rng: dense_layers([6, 48, 48, 1], rng), len(x), 64, 3000)


TUNED_ON = (digits, convolution, friedman, wrong_labels, diabetes, transformer)
CHECKED_ON = (ratings, autoencoder, recurrent, counts)

"""Losses on all their data, for a training loop. Each function returns the loss and a start.

The data sets are those that scikit-learn ships.
"""

import jax
import jax.numpy as jnp
import numpy as np
from sklearn import datasets

from benchmarks.problems import workloads
from benchmarks.problems.workloads import classifier_loss, classify, dense_layers


def _standardised(columns):
    return jnp.asarray((columns - columns.mean(0)) / columns.std(0))


def _squares(tree):
    return sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(tree))


def _correlated(rng, rows, columns, condition):
    """A matrix whose singular values fall evenly in their logarithm, by the factor `condition`."""
    left, _, right = np.linalg.svd(rng.normal(size=(rows, columns)), full_matrices=False)
    return jnp.asarray(left * np.geomspace(1, 1 / condition, columns) @ right * rows**0.5)


def logistic(rng):
    """Logistic regression on the breast cancer data."""
    loss = workloads.logistic(1).loss
    return lambda w: loss(w, 1e-4), jnp.zeros(30)


def softmax(rng):
    """Softmax regression on 600 digits."""
    x, labels = (part[:600] for part in workloads.digits())

    def loss(w):
        return classifier_loss([(w, 0)], x, labels, None) + 5e-5 * _squares(w)

    return loss, jnp.zeros((64, 10))


def linear(rng):
    """Least squares with a Hessian whose condition number is 10,000."""
    x = _correlated(rng, 300, 100, 100)
    y = x @ rng.normal(size=100)
    return lambda w: jnp.mean((x @ w - y) ** 2), jnp.zeros(100)


def _diabetes_network(rng, activation):
    x, y = (_standardised(part)[:300] for part in datasets.load_diabetes(return_X_y=True))

    def loss(layers):
        return jnp.mean((classify(layers, x, activation)[:, 0] - y) ** 2) + 1e-5 * _squares(layers)

    return loss, dense_layers([10, 24, 24, 1], rng)


def tanh_network(rng):
    """Two tanh layers on the diabetes data."""
    return _diabetes_network(rng, jnp.tanh)


def relu_network(rng):
    """Two ReLU layers on the diabetes data."""
    return _diabetes_network(rng, jax.nn.relu)


def rosenbrock(rng):
    """Rosenbrock's valley in ten dimensions."""
    loss = workloads.rosenbrock(1).loss
    return lambda x: loss(x, None), jnp.asarray(rng.uniform(-1, 1, 10))


def deblurring(rng, side=48):
    """A blurred, noisy image of tiles, with a penalty on its total variation."""
    pixels = np.arange(side)
    blur = np.exp(-((pixels[:, None] - pixels) ** 2) / 6)
    blur = jnp.asarray(blur / blur.sum(1, keepdims=True))
    tiles = rng.random((6, 6)).repeat(side // 6, 0).repeat(side // 6, 1)
    seen = blur @ tiles @ blur.T + 0.01 * rng.normal(size=tiles.shape)

    def loss(image):
        down, across = image[1:, 1:] - image[:-1, 1:], image[1:, 1:] - image[1:, :-1]
        variation = jnp.sum(jnp.sqrt(down**2 + across**2 + 1e-4))
        return _squares(blur @ image @ blur.T - seen) / 2 + 2e-3 * variation

    return loss, seen


def completion(rng):
    """Two factors of a matrix of rank 5, from 60% of its entries."""
    whole = rng.normal(size=(40, 5)) * np.geomspace(1, 0.03, 5) @ rng.normal(size=(5, 30))
    is_known = rng.random(whole.shape) < 0.6
    start = [jnp.asarray(rng.normal(0, 0.1, shape)) for shape in ((40, 5), (5, 30))]
    return lambda factors: _squares(is_known * (factors[0] @ factors[1] - whole)), start


def sigmoid_autoencoder(rng):
    """300 digits through sigmoid units, which saturate after one long step."""
    x = workloads.digits()[0][:300]

    def loss(layers):
        return jnp.mean((jax.nn.sigmoid(classify(layers, x, jax.nn.sigmoid)) - x) ** 2)

    return loss, dense_layers([64, 32, 8, 32, 64], rng)


def poisson(rng):
    """Poisson regression on correlated columns."""
    x = _correlated(rng, 400, 40, 30)
    counts = rng.poisson(np.exp(1 + x @ rng.normal(0, 0.4, 40)))

    def loss(p):
        log_rate = x @ p["slopes"] + p["intercept"]
        return jnp.mean(jnp.exp(log_rate) - counts * log_rate)

    return loss, {"slopes": jnp.zeros(40), "intercept": jnp.zeros(())}


def squared_hinge(rng):
    """A support vector machine that tells odd digits from even ones."""
    x, labels = (part[:800] for part in workloads.digits())
    sign = labels @ (-1.0) ** np.arange(10)

    def loss(w):
        return jnp.mean(jax.nn.relu(1 - sign * (x @ w[1:] + w[0])) ** 2) + 1e-4 * _squares(w)

    return loss, jnp.zeros(65)


def robust(rng):
    """Pseudo-Huber regression on the diabetes data and the products of its columns."""
    x, y = map(_standardised, datasets.load_diabetes(return_X_y=True))
    first, second = np.triu_indices(10, 1)
    x = jnp.column_stack([x, x[:, first] * x[:, second]])
    return lambda w: jnp.sum(jnp.sqrt(0.25 + (x @ w - y) ** 2)), jnp.zeros(55)


def kernel_ridge(rng):
    """The dual of a kernel regression on 200 points."""
    x, y = datasets.make_friedman1(200, 5, noise=0.5, random_state=rng.integers(100))
    gram = np.exp(-np.sum((x[:, None] - x) ** 2, -1)) + 0.01 * np.eye(len(x))
    gram, y = jnp.asarray(gram), _standardised(y)
    return lambda dual: dual @ (gram @ dual / 2 - y), jnp.zeros(len(x))


def minimal_surface(rng, side=32):
    """The area of a film over a square frame with a wavy edge."""
    across = np.linspace(0, 1, side + 2)
    frame = np.sin(7 * across + rng.normal())[:, None] * np.cos(4 * across) / 3

    def loss(inner):
        height = jnp.asarray(frame).at[1:-1, 1:-1].set(inner) * (side + 1)
        slopes = jnp.diff(height, axis=0)[:, 1:], jnp.diff(height, axis=1)[1:]
        return jnp.mean(jnp.sqrt(1 + slopes[0] ** 2 + slopes[1] ** 2))

    return loss, jnp.zeros((side, side))


def embedding(rng, count=60):
    """Multidimensional scaling of 60 wines into the plane."""
    x = _standardised(datasets.load_wine().data)[rng.permutation(178)[:count]]

    def distances(points):
        return jnp.sqrt(jnp.sum((points[:, None] - points) ** 2, -1) + 1e-4)

    wanted = distances(x)
    return lambda y: _squares(distances(y) - wanted), jnp.asarray(rng.normal(size=(count, 2)))


def mixture(rng, parts=5):
    """The likelihood of five Gaussians on the irises."""
    x = jnp.asarray(datasets.load_iris().data)

    def loss(p):
        spread = 0.05 + jnp.exp(p["spreads"])
        each = jax.scipy.stats.norm.logpdf(x[:, None], p["means"], spread).sum(-1)
        return -jnp.mean(jax.nn.logsumexp(each + jax.nn.log_softmax(p["weights"]), 1))

    means = x[rng.permutation(len(x))[:parts]]
    return loss, {"means": means, "spreads": jnp.zeros_like(means), "weights": jnp.zeros(parts)}


def tensor(rng, rank=4):
    """Three factors of a noisy 12 × 14 × 16 array, whose true factors are correlated."""

    def product(factors):
        return jnp.einsum("ir,jr,kr->ijk", *factors)

    sides = 12, 14, 16
    seen = product([rng.normal(1, 1, (n, rank)) for n in sides]) + rng.normal(0, 0.1, sides)
    start = [jnp.asarray(rng.normal(0, 0.5, (n, rank))) for n in sides]
    return lambda factors: jnp.mean((product(factors) - seen) ** 2), start


def relu_classifier(rng):
    """A 64-32-10 ReLU network on 400 digits."""
    x, labels = (part[-400:] for part in workloads.digits())

    def loss(layers):
        return classifier_loss(layers, x, labels, jax.nn.relu) + 1e-4 * _squares(layers)

    return loss, dense_layers([64, 32, 10], rng)


def oscillator(rng):
    """A physics-informed network for u'' + 16u = 0, from u = 1 at rest."""
    times = jnp.linspace(0, 2, 64)

    def loss(layers):
        def u(t):
            return 1 + t**2 * classify(layers, t[None], jnp.tanh)[0]

        return jnp.mean(jax.vmap(lambda t: jax.grad(jax.grad(u))(t) + 16 * u(t))(times) ** 2)

    return loss, dense_layers([1, 16, 16, 1], rng)


def pendulum(rng, steps=60):
    """The torques that swing a pendulum up."""

    def loss(torques):
        def advance(state, torque):
            angle, speed = state
            speed += 0.1 * (torque - jnp.sin(angle) - 0.1 * speed)
            return (angle + 0.1 * speed, speed), None

        (angle, speed), _ = jax.lax.scan(advance, (0.0, 0.0), torques)
        return 10 * ((angle - np.pi) ** 2 + speed**2) + 0.01 * _squares(torques)

    return loss, jnp.asarray(rng.normal(0, 0.1, steps))


TUNED_ON = (
    logistic,
    softmax,
    linear,
    tanh_network,
    relu_network,
    rosenbrock,
    deblurring,
    completion,
    sigmoid_autoencoder,
    poisson,
)
HELD_OUT = (
    squared_hinge,
    robust,
    kernel_ridge,
    minimal_surface,
    embedding,
    mixture,
    tensor,
    relu_classifier,
    oscillator,
    pendulum,
)

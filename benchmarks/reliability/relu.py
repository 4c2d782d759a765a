"""Full-batch training of ReLU networks on raw data, whose loss is full of kinks."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn import datasets

import jaxwolfe
from benchmarks.report import mean, table

STEPS, SEEDS, HIDDEN = 3000, 7, 32
DATA = ["wine", "breast_cancer", "diabetes", "iris", "digits"]


def task(name):
    """The loss of a network with one hidden layer, and a function from a key to its start."""
    options = {"scaled": False} if name == "diabetes" else {}
    x, y = getattr(datasets, f"load_{name}")(return_X_y=True, **options)
    x, outputs = x.astype(np.float32), 1 if name == "diabetes" else y.max() + 1

    def loss(layers):
        (w1, b1), (w2, b2) = layers
        out = jax.nn.relu(x @ w1 + b1) @ w2 + b2
        if name == "diabetes":
            return jnp.mean((out[:, 0] - y) ** 2)
        return optax.softmax_cross_entropy_with_integer_labels(out, y).mean()

    def start(key):
        shapes = zip(jax.random.split(key), [(x.shape[1], HIDDEN), (HIDDEN, outputs)], strict=True)
        return [(jax.random.normal(k, s) / s[0] ** 0.5, jnp.zeros(s[1])) for k, s in shapes]

    return loss, start


def train(optimizer, loss, params, steps=STEPS):
    """The loss after each step, and the search's info on it."""

    def step(carry, _):
        params, state = carry
        value, grad = jaxwolfe.value_and_grad_from_state(loss)(params, state=state)
        updates, state = optimizer.update(
            grad, state, params, value=value, grad=grad, value_fn=loss
        )
        found = optax.tree.get(state, "value"), optax.tree.get(state, "info")
        return (optax.apply_updates(params, updates), state), found

    return jax.lax.scan(step, (params, optimizer.init(params)), length=steps)[1]


def final_loss(optimizer, name):
    loss, start = task(name)
    run = jax.jit(lambda seed: train(optimizer, loss, start(jax.random.key(seed)))[0][-1])
    return np.median([np.nan_to_num(run(seed), nan=np.inf) for seed in range(SEEDS)])


def main():
    optimizers = {
        "`optax.lbfgs()`": optax.lbfgs(),
        "with `strong_wolfe()`": optax.lbfgs(linesearch=jaxwolfe.strong_wolfe()),
        "`jaxwolfe.lbfgs()`": jaxwolfe.lbfgs(),
    }
    losses = np.array([[final_loss(opt, name) for opt in optimizers.values()] for name in DATA])
    rows = [[name, *(f"{x:.2g}" for x in row)] for name, row in zip(DATA, losses, strict=True)]
    # Below this a float32 cross-entropy is only rounding.
    losses = np.maximum(losses, np.finfo(np.float32).eps)
    ratios = (losses / losses[:, :1]).T
    rows.append(["over Optax's, mean", *(f"{mean(column):.2g}×" for column in ratios)])
    rows.append(["at worst", *(f"{column.max():.2g}×" for column in ratios)])
    table(f"The loss after {STEPS:,} steps", ["data", *optimizers], rows)

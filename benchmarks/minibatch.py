"""`stochastic_armijo` beside SGD and Adam on minibatches of the digits, at three scales of loss."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxwolfe
from benchmarks import workloads
from benchmarks.report import table

SCALES, SEEDS = (0.01, 1.0, 100.0), (0, 1, 2)
TRAIN_SIZE, BATCH_SIZE, EPOCHS = 1408, 64, 30
SGD_RATES, ADAM_RATES = 10.0 ** np.arange(-3, 3), 10.0 ** np.arange(-4, 0)


def draw(seed):
    """The split, the first weights and the order of the batches."""
    rng = np.random.default_rng(seed)
    order = rng.permutation(len(workloads.digits()[0]))
    batches = np.concatenate([rng.permutation(order[:TRAIN_SIZE]) for _ in range(EPOCHS)])
    layers = workloads.dense_layers([64, 128, 10], rng)
    return order[:TRAIN_SIZE], order[TRAIN_SIZE:], batches.reshape(-1, BATCH_SIZE), layers


def trainer(make_optimizer):
    """`train(scale, rate)`: the median over seeds of training loss, test accuracy and trials."""
    x, labels = workloads.digits()

    @jax.jit
    def run(scale, rate, train, test, batches, layers):
        opt = optax.with_extra_args_support(make_optimizer(rate))

        def loss(layers, rows):
            return scale * workloads.classifier_loss(layers, x[rows], labels[rows], jax.nn.relu)

        def step(carry, rows):
            layers, state = carry
            value, grad = jax.value_and_grad(loss)(layers, rows)
            updates, state = opt.update(
                grad, state, layers, value=value, grad=grad, value_fn=loss, rows=rows
            )
            trials = optax.tree.get(state, "num_linesearch_steps", default=0)
            return (optax.apply_updates(layers, updates), state), trials

        (layers, _), trials = jax.lax.scan(step, (layers, opt.init(layers)), batches)
        guesses = workloads.classify(layers, x[test], jax.nn.relu).argmax(-1)
        accuracy = jnp.mean(guesses == labels[test].argmax(-1))
        return jnp.stack([loss(layers, train) / scale, accuracy, trials.mean()])

    def train(scale, rate=1.0):
        runs = np.array([run(scale, float(rate), *draw(seed)) for seed in SEEDS])
        return np.median(np.nan_to_num(runs, nan=np.inf), axis=0)

    return train


def main():
    sgd, adam = trainer(optax.sgd), trainer(optax.adam)

    def tuned(train, rates):
        return lambda scale: min((train(scale, rate) for rate in rates), key=lambda run: run[0])

    def searched(direction, search):
        return trainer(lambda _: optax.chain(direction, search))

    contenders = {
        "SGD + `stochastic_armijo`": searched(optax.sgd(1.0), jaxwolfe.stochastic_armijo()),
        "Adam + `stochastic_armijo`": searched(optax.adam(1.0, b1=0), jaxwolfe.stochastic_armijo()),
        "SGD, rate 1": sgd,
        "SGD, best of 6 rates": tuned(sgd, SGD_RATES),
        "Adam, rate 1e-3": lambda scale: adam(scale, 1e-3),
        "Adam, best of 4 rates": tuned(adam, ADAM_RATES),
        "SGD + Optax backtracking": searched(
            optax.sgd(1.0), optax.scale_by_backtracking_linesearch(15)
        ),
    }

    def cell(loss, accuracy, trials):
        if not loss < 2:  # Guessing gives log(10).
            return "fails"
        return f"{loss:.2g} / {accuracy:.3f}" + (f" / {trials:.2f}" if trials else "")

    rows = [[name, *(cell(*train(s)) for s in SCALES)] for name, train in contenders.items()]
    header = ["optimizer", *(f"loss × {scale:g}" for scale in SCALES)]
    table("Training loss / test accuracy / trials a step", header, rows)


if __name__ == "__main__":
    main()

"""One changed line: Optax's zoom search, then `jaxwolfe.strong_wolfe()`, after the same direction.

It trains a softmax regression on all of the optical digits (Alpaydin and Kaynak), as shipped with
scikit-learn, and draws the loss against the evaluations into demo.png.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from matplotlib import pyplot
from sklearn.datasets import load_digits

import jaxwolfe

EVALUATIONS = 1000

pixels, digits = load_digits(return_X_y=True)
x = jnp.asarray(pixels / 16, "float32")
start = {"weights": jnp.zeros((64, 10)), "bias": jnp.zeros(10)}


def loss(params):
    logits = x @ params["weights"] + params["bias"]
    error = optax.softmax_cross_entropy_with_integer_labels(logits, digits).mean()
    return error + 1e-5 * jnp.sum(params["weights"] ** 2)


def train(opt):
    """The evaluations so far, and the loss, after each step."""

    @jax.jit
    def step(params, state):
        value, grad = jaxwolfe.value_and_grad_from_state(loss)(params, state=state)
        updates, state = opt.update(grad, state, params, value=value, grad=grad, value_fn=loss)
        return optax.apply_updates(params, updates), state

    params, state, history = start, opt.init(start), [(1, float(loss(start)))]
    while history[-1][0] < EVALUATIONS:
        params, state = step(params, state)
        trials = max(int(state[-1].info.num_linesearch_steps), 1)
        history.append((history[-1][0] + trials, float(state[-1].value)))
    return np.array(history).T


directions = {
    "sgd": optax.sgd(1.0),
    "rmsprop": optax.rmsprop(1.0, decay=0.999),
    "adam": optax.adam(1.0),
}
searches = {
    "optax.scale_by_zoom_linesearch(20)": optax.scale_by_zoom_linesearch(20),
    "jaxwolfe.strong_wolfe()": jaxwolfe.strong_wolfe(),
}
least = float(jaxwolfe.minimize(loss, start).value)

figure, panels = pyplot.subplots(1, 3, figsize=(10, 3.4), sharey=True, layout="constrained")
print("Evaluations to the least loss that both searches reach\n")
print(f"{'after':10}{'loss':>8}{'Optax':>8}{'jaxwolfe':>10}")
advantages = {}
for axes, (name, direction) in zip(panels, directions.items(), strict=True):
    runs = [train(optax.chain(direction, search)) for search in searches.values()]
    common = max(losses.min() for _, losses in runs) * (1 + 1e-5)
    theirs, ours = (int(spent[np.argmax(losses <= common)]) for spent, losses in runs)
    advantages[name] = theirs / ours
    print(f"{name:10}{common:8.4f}{theirs:8}{ours:10}{advantages[name]:8.1f}×", flush=True)
    for (spent, losses), label, colour in zip(runs, searches, ["C7", "C0"], strict=True):
        axes.semilogy(spent, losses - least, colour, label=label)
    axes.set(title=f"after {name}", xlabel="evaluations", xlim=(0, EVALUATIONS), ylim=(1e-6, 3))
panels[0].set_ylabel("loss above its minimum")
figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
figure.savefig("demo.png")
print("\nThe picture is in demo.png.")

"""A cross-validated elastic net: `sweep` over the folds, and `path` over the strengths.

The data is the Wisconsin Diagnostic Breast Cancer set (Wolberg, Street and Mangasarian), as
shipped with scikit-learn. The picture goes to elastic_net.png.
"""

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib import pyplot
from sklearn.datasets import load_breast_cancer

import jaxwolfe

L1_SHARE = 0.8

x, labels = load_breast_cancer(return_X_y=True)
x, y = (x - x.mean(0)) / x.std(0), 2.0 * labels - 1
start = {"w": jnp.zeros(x.shape[1]), "bias": 0.0}


def log_loss(params, rows):
    return jnp.mean(jax.nn.softplus(-y * (x @ params["w"] + params["bias"])), where=rows)


def loss(params, strength, rows):
    return log_loss(params, rows) + (1 - L1_SHARE) * strength / 2 * jnp.sum(params["w"] ** 2)


def l1(strength):
    return {"w": L1_SHARE * strength, "bias": 0}


# With every weight removed, the gradient tells the strength at which the first one comes back.
all_rows = np.ones(len(y), bool)
empty = jaxwolfe.minimize(log_loss, start, args=(all_rows,), l1=l1(np.inf))
strengths = abs(empty.grad["w"]).max() / L1_SHARE * np.geomspace(1, 1e-3, 60)


def fit(rows):
    fits = jaxwolfe.path(loss, start, strengths, args=(rows,), l1=l1)
    return fits, jax.vmap(log_loss, (0, None))(fits.params, ~rows)


# A fold is a mask over the rows. The last problem takes all of them, and gives the final model.
folds = np.arange(len(y)) % 5 != np.arange(5)[:, None]
fits, held_out = jaxwolfe.sweep(fit)(np.vstack([folds, all_rows]))
scores, weights = held_out[:5], fits.params["w"][5]
best = scores.mean(0).argmin()
print(f"{fits.success.sum()} of {fits.success.size} fits converged")
print(f"the best strength, {strengths[best]:.4f}, keeps {np.sum(weights[best] != 0)} of 30 columns")

figure, (left, right) = pyplot.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
left.semilogx(strengths, weights, linewidth=0.8)
left.set(xlabel="strength", ylabel="coefficient")
right.semilogx(strengths, scores.T, color="lightgrey")
right.semilogx(strengths, scores.mean(0), label="mean of five folds")
right.set(xlabel="strength", ylabel="held-out loss")
for axes in left, right:
    axes.axvline(strengths[best], color="black", linestyle=":", label="best strength")
right.legend()
figure.savefig("elastic_net.png")

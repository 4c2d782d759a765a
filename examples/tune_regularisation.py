"""Tune a regularisation weight by the gradient of the validation loss: one solve inside another."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxwolfe

rng = np.random.default_rng(0)
x = rng.normal(size=(240, 30))
y = x @ (0.3 * rng.normal(size=30)) + rng.normal(size=240)


def error(w, rows):
    return jnp.mean((x[rows] @ w - y[rows]) ** 2)


def validation_loss(log_decay):
    def training_loss(w):
        return error(w, slice(40)) + jnp.exp(log_decay) * jnp.sum(w**2)

    return error(jaxwolfe.minimize(training_loss, jnp.zeros(30)).params, slice(40, None))


value, slope = jax.value_and_grad(validation_loss)(-4.0)
print(f"λ = {np.exp(-4):.3f}: validation loss {value:.3f}, derivative by log λ {slope:.3f}")

tuned = jaxwolfe.minimize(validation_loss, -4.0, gtol=1e-4)
print(f"λ = {np.exp(tuned.params):.3f}: validation loss {tuned.value:.3f}, {tuned.num_evals} fits")

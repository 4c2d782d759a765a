"""Five thousand curve fits in float32, spread over the devices, with a progress bar."""

import jax.numpy as jnp
import numpy as np

import jaxwolfe

t = np.linspace(0, 4, 64)


def curve(params):
    return params["size"] * jnp.exp(-params["decay"] * t) * jnp.cos(params["rate"] * t)


def fit(observed):
    start = {"size": 1.0, "decay": 1.0, "rate": 2.0}
    return jaxwolfe.minimize(lambda params: jnp.mean((curve(params) - observed) ** 2), start)


rng = np.random.default_rng(0)
ranges = {"size": (0.5, 2), "decay": (0.2, 1.5), "rate": (1, 3)}
truth = {name: rng.uniform(*span, (5000, 1)) for name, span in ranges.items()}
observed = curve(truth) + 0.02 * rng.normal(size=(5000, t.size))

fits = jaxwolfe.sweep(fit, chunk_size=1000, progress=True)(observed)
errors = {name: np.median(np.abs(fits.params[name] - truth[name][:, 0])) for name in truth}
print(f"{fits.success.sum()} fits converged, in {fits.num_evals.mean():.0f} evaluations on average")
for name, error in errors.items():
    print(f"median error of {name}: {error:.3f}")

"""All four minima of Himmelblau's function, from a thousand random starts."""

import jax
import numpy as np

import jaxwolfe


def himmelblau(p):
    return (p[0] ** 2 + p[1] - 11) ** 2 + (p[0] + p[1] ** 2 - 7) ** 2


starts = jax.random.uniform(jax.random.key(0), (1000, 2), minval=-5, maxval=5)
fits = jax.jit(jax.vmap(lambda start: jaxwolfe.minimize(himmelblau, start)))(starts)

minima, counts = np.unique(np.round(fits.params[fits.success], 2), axis=0, return_counts=True)
for (x, y), count in zip(minima, counts, strict=True):
    print(f"({x:5.2f}, {y:5.2f}) from {count} starts")

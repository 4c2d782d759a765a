"""Tells the user where a gradient is NaN or infinite, and what usually causes that."""

import warnings

import jax.numpy as jnp
import numpy as np

from jaxwolfe.inputs import trees
from jaxwolfe.inputs.trees import Skeleton
from jaxwolfe.objective.objective import Point

CAUSES = """The usual causes are:
- sqrt, norm, log or a power x**h at 0. Add a small number inside, or leave that point out.
- jnp.where(ok, f(x), 0) where f is NaN or infinite. Write jnp.where(ok, f(jnp.where(ok, x, 1)), 0).
- An exp that overflows, as in 1 / (1 + exp(z)). Use jax.nn.sigmoid, softplus or logsumexp.
- A NaN in the data.
jax.debug_nans(True) finds the operation."""


def warn(place: str, point: Point, skeleton: Skeleton) -> bool:
    """Warn if the gradient at `point` is not finite, and say whether it did."""
    assert point.grad is not None
    names, found = trees.leaf_names("params", point.params, skeleton), []
    for name, grad in zip(names, map(np.asarray, point.grad), strict=True):
        for kind, flags in [("NaN", np.isnan(grad)), ("infinite", np.isinf(grad))]:
            if flags.any():
                index = str(np.argwhere(flags)[0].tolist()) if grad.ndim else ""
                more = f" and {flags.sum() - 1} more of its entries" if flags.sum() > 1 else ""
                found.append(f"{kind} for {name}{index}{more}")
    if found:
        value = "" if jnp.isfinite(point.value) else f" The value there is {point.value}."
        message = f"The gradient {place} is {'; '.join(found)}.{value} {CAUSES}"
        warnings.warn(message, RuntimeWarning, stacklevel=4)
    return bool(found)

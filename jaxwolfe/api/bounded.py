"""Bounds for an Optax loop."""

from typing import Any

import optax

from jaxwolfe.api import solvers, transformation
from jaxwolfe.api.arguments import Bounds
from jaxwolfe.api.solvers import Solver
from jaxwolfe.api.transformation import Bound, LineSearch, remade, split_masked
from jaxwolfe.common import PyTree
from jaxwolfe.inputs import conversion
from jaxwolfe.inputs.bounds import read_box


def bounded(
    optimizer: LineSearch | Solver, *, lower: PyTree = None, upper: PyTree = None
) -> optax.GradientTransformationExtraArgs:
    """A search or a solver that keeps the parameters of an Optax loop inside a box.

    After `optax.apply_updates` they are in the box, rounding included, and the loss is never
    evaluated outside it. Keep it the last link of its chain. The state is that of `optimizer`.

    Args:
        optimizer: A jaxwolfe search or solver.
        lower: A number, an array or a pytree prefix of params. `None` or −∞ is no bound.
        upper: The same.

    Examples:
        >>> loss = lambda x: jnp.sum((x - jnp.array([-1.0, 1.0])) ** 2)
        >>> opt, x = jaxwolfe.bounded(jaxwolfe.lbfgs(), lower=0.0), jnp.full(2, 0.5)
        >>> state = opt.init(x)
        >>> for _ in range(3):
        ...     updates, state = opt.update(jax.grad(loss)(x), state, x, value_fn=loss)
        ...     x = optax.apply_updates(x, updates)
        >>> print(x.round(4))
        [0. 1.]
    """
    if not isinstance(optimizer, LineSearch | Solver):
        raise TypeError(
            "bounded takes a jaxwolfe search or solver, such as jaxwolfe.lbfgs(), got "
            f"{type(optimizer).__name__}. In a chain, wrap the search alone."
        )
    lower, upper = conversion.copied("lower", lower), conversion.copied("upper", upper)
    module = solvers if isinstance(optimizer, Solver) else transformation
    update = Bound(module.update_within, *optimizer.update.args, (lower, upper))
    return _Bounded(Bound(_init, optimizer, (lower, upper)), update)


class _Bounded(optax.GradientTransformationExtraArgs):
    def __reduce__(self) -> tuple[Any, ...]:
        optimizer, (lower, upper) = self.init.args
        return remade, ("bounded", {"optimizer": optimizer, "lower": lower, "upper": upper})


def _init(optimizer: LineSearch | Solver, bounds: Bounds, params: PyTree) -> PyTree:
    read_box(*bounds, *split_masked(params))  # For its errors.
    return optimizer.init(params)

"""Each public computation through each interface, on few rows and on many.

The yardstick is a jitted call for each problem, so an interface that wastes time stands out.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxwolfe
from benchmarks.report import ms, table, times
from benchmarks.speed.timing import best_seconds

PROBLEMS, UNKNOWNS, ROWS = 16, 12, (50, 50_000)


def _model(w, x):
    return jnp.exp(x @ w)


def _loss(w, x, y):
    return jnp.sum(_model(w, x) - y * (x @ w))


def _update(opt, w, x, y):
    value, grad = jax.value_and_grad(_loss)(w, x, y)
    return opt.update(grad, opt.init(w), w, value=value, grad=grad, value_fn=_loss, x=x, y=y)[0]


def _path(w, x, y):
    return jaxwolfe.path(lambda w, d: _loss(w, x, y) + d * w @ w, w, np.geomspace(100, 1, 5))


CALLS = {
    "`search`": lambda w, *data: jaxwolfe.search(_loss, w, -jax.grad(_loss)(w, *data), args=data),
    "a chain's `update`": functools.partial(
        _update, optax.chain(optax.sgd(1.0), jaxwolfe.strong_wolfe())
    ),
    "`armijo_adam`'s": functools.partial(_update, jaxwolfe.armijo_adam(100)),
    "`minimize`": lambda w, *data: jaxwolfe.minimize(_loss, w, args=data),
    "`path`": _path,
    "`least_squares`": lambda w, x, y: jaxwolfe.least_squares(lambda w: _model(w, x) - y, w),
    "`curve_fit`": lambda w, x, y: jaxwolfe.curve_fit(_model, x, y, w),
    "`standard_errors`": lambda w, *data: jaxwolfe.standard_errors(_loss, w, args=data),
}


def _seconds(call, rows):
    """For one problem, by `jit`, a plain call, `jit(vmap)` and `sweep`."""
    rng, w = np.random.default_rng(0), jnp.zeros(UNKNOWNS)
    x = jnp.asarray(rng.normal(size=(rows, UNKNOWNS)))
    counts = jnp.asarray(rng.poisson(_model(w + 0.1, x), (PROBLEMS, rows)), float)
    each, jitted, axes = list(counts), jax.jit(call), (None, None, 0)
    forms = [
        lambda: [jitted(w, x, y) for y in each],
        lambda: [call(w, x, y) for y in each],
        functools.partial(jax.jit(jax.vmap(call, axes)), w, x, counts),
        functools.partial(jaxwolfe.sweep(call, axes), w, x, counts),
    ]
    return np.array(best_seconds(forms)) / PROBLEMS


def main():
    rows = []
    for name, call in CALLS.items():
        for size in ROWS:
            jitted, *others = _seconds(call, size)
            rows.append(
                [name, f"{size:,}", ms(jitted), *(f"{ms(s)}, {times(s / jitted)}" for s in others)]
            )
    header = ["call", "rows", "`jit`", "plain", "`jit(vmap)`", "`sweep`"]
    table(f"The time for one of {PROBLEMS} problems, without compiling", header, rows)

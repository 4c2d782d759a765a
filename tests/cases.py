"""Functions with known answers, shared by the tests."""

import jax
import jax.numpy as jnp
import numpy as np


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def cubic(a):
    return a**3 - 3 * a**2 - 4 * a


def _wiggly(a, b=0.01):
    vee = jnp.where(jnp.abs(a - 1) >= b, jnp.abs(a - 1), (a - 1) ** 2 / (2 * b) + b / 2)
    return vee + 2 * (1 - b) / (39 * np.pi) * jnp.sin(39 * np.pi * a / 2)


def _two_hyperbolas(b1, b2):
    g1, g2 = np.hypot(1, b1) - b1, np.hypot(1, b2) - b2
    return lambda a: g1 * jnp.sqrt((1 - a) ** 2 + b2**2) + g2 * jnp.sqrt(a**2 + b1**2)


def more_thuente_function(a, index):
    """The six test functions of Moré and Thuente (1994)."""
    functions = [
        lambda a: -a / (a**2 + 2),
        lambda a: (a + 0.004) ** 5 - 2 * (a + 0.004) ** 4,
        _wiggly,
        _two_hyperbolas(0.001, 0.001),
        _two_hyperbolas(0.01, 0.001),
        _two_hyperbolas(0.001, 0.01),
    ]
    return jax.lax.switch(index, functions, a)


# Their 24 cases, as (function, c1, c2, first trial), with the trials and steps of their search.
MORE_THUENTE_CASES = (
    np.repeat(np.arange(6), 4),
    np.repeat([0.001, 0.1, 0.1, 0.001, 0.001, 0.001], 4),
    np.repeat([0.1, 0.1, 0.1, 0.001, 0.001, 0.001], 4),
    np.tile([1e-3, 1e-1, 1e1, 1e3], 6),
)
MORE_THUENTE_TRIALS = [
    [6, 3, 1, 4],
    [12, 8, 8, 11],
    [12, 12, 10, 13],
    [4, 1, 3, 4],
    [6, 3, 7, 8],
    [13, 11, 8, 11],
]
MORE_THUENTE_STEPS = [
    [1.365, 1.441, 10, 36.89],
    [1.596, 1.596, 1.596, 1.596],
    [1.0, 1.0, 1.0, 1.0],
    [0.085, 0.1, 0.3491, 0.8294],
    [0.07501, 0.07751, 0.07314, 0.07616],
    [0.9279, 0.9262, 0.9248, 0.9244],
]

"""Functions with known answers, shared by the tests."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxwolfe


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


def random_line(a, p):
    """A smooth, wiggly φ with φ'(0) < 0 that is bounded below, and for some `p` has a NaN wall."""
    t = a * p["speed"]
    wiggle = p["wiggle"] * jnp.sin(p["rate"] * t) ** 2
    value = p["offset"] - t + p["bend"] * t**2 + p["quartic"] * t**4 + wiggle
    return p["scale"] * (value - 1e-3 * jnp.log1p(-t / p["wall"]))


def draw_lines(count, dtype, seed=0):
    rng = np.random.default_rng(seed)

    def spread(low, high):
        return 10 ** rng.uniform(low, high, count)

    def sometimes(values, otherwise=0.0):
        return np.where(rng.random(count) < 0.5, values, otherwise)

    lines = {
        "speed": spread(-3, 3),
        "scale": spread(-4, 4),
        "offset": rng.normal(size=count),
        "bend": spread(-2, 1),
        "quartic": sometimes(spread(-3, 1)),
        "wiggle": sometimes(spread(-2, 0)),
        "rate": spread(-1, 1),
        "wall": sometimes(spread(0, 2), 1e30),
    }
    return {name: jnp.asarray(values, dtype) for name, values in lines.items()}


def line_in_numpy(a, p):
    """`random_line` and its slope by hand in float64, independent of JAX."""
    p = {name: np.asarray(values, float) for name, values in p.items()}
    t = np.asarray(a, float) * p["speed"]
    value = p["offset"] - t + p["bend"] * t**2 + p["quartic"] * t**4
    value += p["wiggle"] * np.sin(p["rate"] * t) ** 2 - 1e-3 * np.log1p(-t / p["wall"])
    slope = -1 + 2 * p["bend"] * t + 4 * p["quartic"] * t**3
    slope += p["wiggle"] * p["rate"] * np.sin(2 * p["rate"] * t) + 1e-3 / (p["wall"] - t)
    return p["scale"] * value, p["scale"] * p["speed"] * slope


def assert_trees_close(actual, expected, rtol=1e-9, atol=1e-12):
    assert jax.tree.structure(actual) == jax.tree.structure(expected)
    for a, b in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, b, rtol=rtol, atol=atol)


def assert_trees_equal(actual, expected):
    assert_trees_close(actual, expected, rtol=0, atol=0)


def stacked(trees):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def train(opt, loss, params, steps):
    """Full-batch training in a `scan`. Returns the last params and every step's value and state."""

    def step(carry, _):
        params, state = carry
        value, grad = jax.value_and_grad(loss)(params)
        updates, state = opt.update(grad, state, params, value=value, grad=grad, value_fn=loss)
        params = optax.apply_updates(params, updates)
        return (params, state), (loss(params), state)

    (params, _), (values, states) = jax.lax.scan(step, (params, opt.init(params)), length=steps)
    return params, values, states


SEARCHES = [
    jaxwolfe.strong_wolfe,
    jaxwolfe.weak_wolfe,
    jaxwolfe.backtracking,
    jaxwolfe.more_thuente,
    jaxwolfe.hager_zhang,
    jaxwolfe.goldstein,
    jaxwolfe.exact,
    jaxwolfe.stochastic_armijo,
]
RELEASED_SOLVERS = [
    jaxwolfe.lbfgs,
    jaxwolfe.bfgs,
    jaxwolfe.conjugate_gradient,
    jaxwolfe.newton,
    jaxwolfe.steepest_descent,
]
"""Those of which 0.1 and 0.2 have left fixtures."""
SOLVERS = [*RELEASED_SOLVERS, jaxwolfe.ssbroyden, jaxwolfe.kron_lbfgs]

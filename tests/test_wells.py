"""The Wolfe searches beside SciPy's DCSRCH, on lines with wells, plateaus and constants."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize._dcsrch import DCSRCH

import jaxwolfe
from jaxwolfe import Status

COUNT = 1000


def draw(count, dtype, seed):
    rng = np.random.default_rng(seed)

    def spread(low, high):
        return 10 ** rng.uniform(low, high, count)

    lines = {
        "shape": rng.integers(4, size=count),
        "distance": rng.uniform(0.5, 4, count),
        "speed": spread(-2, 3),
        "depth": spread(-2, 2),
        "constant": rng.choice([-1, 0, 1], count) * spread(-1, 4),
    }
    return {name: np.asarray(values, dtype) for name, values in lines.items()}


def line(step, p):
    """It starts on the plateau, some `distance` before the well."""
    x = step * p["speed"] - p["distance"]
    shapes = [
        -jnp.exp(-(x**2)),
        -1 / (1 + x**4),
        -jnp.tanh(2 * x) + 0.01 * jnp.logaddexp(0, 5 * (x - 2)),
        -jnp.exp(-(x**2)) - 0.5 * jnp.exp(-((x - 4) ** 2)),
    ]
    return p["constant"] + p["depth"] * jnp.stack(shapes)[p["shape"].astype(int)]


@functools.cache
def solved_by_scipy(dtype):
    """The lines on which DCSRCH converges, given the very values that our searches get."""
    lines, number = draw(COUNT, dtype, seed=2), np.dtype(dtype).type
    evaluate = jax.jit(jax.value_and_grad(line))

    def converges(p):
        at = functools.cache(lambda step: [float(x) for x in evaluate(number(step), p)])
        peer = DCSRCH(lambda a: at(a)[0], lambda a: at(a)[1], 1e-4, 0.9, 1e-14, 0, 1e10)
        with np.errstate(all="ignore"):
            return peer(1.0, *at(0.0), maxiter=64)[3].startswith(b"CONV")

    solved = [converges({name: x[i] for name, x in lines.items()}) for i in range(COUNT)]
    return {name: values[solved] for name, values in lines.items()}


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(
    "factory",
    [jaxwolfe.more_thuente, jaxwolfe.strong_wolfe, jaxwolfe.weak_wolfe, jaxwolfe.hager_zhang],
)
@pytest.mark.slow
def test_a_search_succeeds_wherever_dcsrch_does(factory, dtype):
    lines, (start, direction) = solved_by_scipy(dtype), np.array([0, 1], dtype)
    options = {"linesearch": factory(1e-4, 0.9)}
    found = jax.vmap(lambda p: jaxwolfe.search(line, start, direction, args=(p,), **options))(lines)
    assert found.success.size > 0.9 * COUNT and found.success.all()


def test_more_thuente_finds_a_well_below_a_constant(float32):
    def along(direction):
        well = lambda x: 100 - jnp.exp(-(x**2))  # noqa: E731
        return jaxwolfe.search(well, -3.0, direction, linesearch=jaxwolfe.more_thuente())

    assert np.all(jax.vmap(along)(jnp.arange(1.0, 201)).status == Status.SUCCESS)

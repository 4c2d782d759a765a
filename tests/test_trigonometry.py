"""Sines and cosines are computed once, and mean what they did."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxwolfe import minimize
from jaxwolfe.backend.cpu.trigonometry import without_repeats
from tests.cases import assert_trees_close


@pytest.mark.parametrize("wrap", [lambda fun: fun, jax.jit])
def test_a_fit_takes_one_sine_and_one_cosine(wrap):
    t = np.linspace(0, 4, 32)

    def loss(p):
        return jnp.mean((p[0] * jnp.cos(p[1] * t + p[2]) - 2 * np.cos(t + 0.5)) ** 2)

    start = jnp.array([1.0, 1.1, 0.0])
    solve = jax.jit(lambda p: minimize(wrap(loss), p).params).lower(start).compile()
    assert sorted(re.findall(r" (cosine|sine)\(", solve.as_text())) == ["cosine", "sine"]
    np.testing.assert_allclose(solve(start), [2, 1, 0.5], atol=1e-6)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_values_and_derivatives_are_unchanged(dtype):
    def fun(x):
        return jnp.sin(x) * jax.jit(jnp.cos)(2 * x)

    angles = jnp.array([0, 1e-20, -1, 3, 1e6, np.inf, np.nan], dtype)
    plain = jax.make_jaxpr(fun)(angles[0]).jaxpr
    assert without_repeats(plain) is not plain

    def derivatives(jaxpr):
        def value(x):
            return jax.core.eval_jaxpr(jaxpr, [], x)[0]

        return [jax.vmap(f)(angles) for f in (value, jax.grad(value), jax.hessian(value))]

    assert_trees_close(
        derivatives(without_repeats(plain)), derivatives(plain), rtol=8 * np.finfo(dtype).eps
    )

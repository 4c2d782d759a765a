"""Searches that the caller drives."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxwolfe
from jaxwolfe import Status

SEARCHES = "strong_wolfe weak_wolfe backtracking more_thuente hager_zhang goldstein exact"


def phi(step, width):
    return jnp.log(jnp.cosh(step / width - 1)) + 0.1 * (step / width - 1) ** 2


@pytest.mark.parametrize("name", [*SEARCHES.split(), "stochastic_armijo"])
def test_the_trials_are_those_of_search(name):
    search = getattr(jaxwolfe, name)()

    def both(width):
        def advance(state):
            return search.advance(state, *jax.value_and_grad(phi)(state.step, width))

        first = search.start(*jax.value_and_grad(phi)(0.0, width))
        state = jax.lax.while_loop(lambda state: state.running, advance, first)
        return advance(state), jaxwolfe.search(phi, 0.0, 1.0, args=(width,), linesearch=search)

    state, found = jax.jit(jax.vmap(both))(np.geomspace(1e-4, 1e4, 17))
    assert len(np.unique(found.step)) > 2
    np.testing.assert_allclose(state.step, found.step, rtol=1e-9)
    for field in ("status", "num_evals", "success"):
        np.testing.assert_array_equal(getattr(state, field), getattr(found, field))


def test_python_numbers_and_failures(float32):
    search = jaxwolfe.strong_wolfe(c2=0.1)
    state = search.start(9, -6)
    while state.running:
        step = float(state.step)
        state = search.advance(state, *((step - 3) ** 2, 2 * (step - 3)))
    assert state.success and state.step == pytest.approx(3)
    assert search.start(1.0, 1.0).status == Status.NOT_DESCENT
    state = search.start(1.0, -1.0)
    while state.running:
        state = search.advance(state, math.nan, math.nan)
    assert state.status == Status.NON_FINITE and state.step == 0


def test_wrong_uses():
    search = jaxwolfe.strong_wolfe()
    with pytest.raises(ValueError, match="vdot"):
        search.start(1.0, jnp.ones(3))
    with pytest.raises(TypeError, match=r"search\.start"):
        search.advance(search.init(1.0), 1.0, -1.0)

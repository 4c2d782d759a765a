"""Eager calls compile once, and never run on a stale trace."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxwolfe
from tests.cases import rosenbrock

TARGET = 1.0


def test_new_values_do_not_compile_or_trace_again(compilations):
    traces = 0

    def loss(x, weight):
        nonlocal traces
        traces += 1
        return weight * rosenbrock(x)

    x, direction = jnp.zeros(2), jnp.array([1.0, 0.0])

    def call(c2, max_evals, weight):
        linesearch = jaxwolfe.strong_wolfe(c2=c2, max_evals=max_evals, initial_step=max_evals / 20)
        linesearch.update(direction, linesearch.init(x), x, value_fn=loss, weight=weight)
        jaxwolfe.minimize(loss, x, args=(weight,), gtol=c2 / 1e3, max_iters=max_evals)
        return jaxwolfe.search(loss, x, direction, linesearch=linesearch, args=(weight,))

    first = call(0.9, 20, 1.0)
    assert compilations
    counts = len(compilations), traces
    steps = [call(*row).step for row in [(0.01, 30, 2.0), (np.float32(0.5), 25, 3.0)]]
    assert (len(compilations), traces) == counts
    assert steps[0] != first.step


def test_a_jitted_training_step_is_traced_once():
    opt, traces = optax.lbfgs(linesearch=jaxwolfe.strong_wolfe()), []

    @jax.jit
    def step(x, state):
        traces.append(1)
        updates, state = opt.update(jax.grad(rosenbrock)(x), state, x, value_fn=rosenbrock)
        return optax.apply_updates(x, updates), state

    carry = jnp.zeros(2), opt.init(jnp.zeros(2))
    for _ in range(3):
        carry = step(*carry)
    assert len(traces) == 1


class Holder:
    target = 1.0

    def loss(self, x):
        return self.helper(x)

    def helper(self, x):
        return (x - self.target) ** 2


def reads_a_global(x):
    return (x - TARGET) ** 2


def changing_objectives():
    """Pairs of a loss with its minimum at 1, and a function that moves the minimum to 2."""
    closed, holder, table, buffer = jnp.ones(()), Holder(), {"target": 1.0}, np.ones(1)

    def rebind():
        nonlocal closed
        closed = 2 * closed

    class Config:
        target = 1.0

    return [
        (lambda x: (x - closed) ** 2, rebind),
        (lambda x: reads_a_global(x), lambda: globals().update(TARGET=2.0)),
        (holder.loss, lambda: setattr(holder, "target", 2.0)),
        (lambda x: (x - Config.target) ** 2, lambda: setattr(Config, "target", 2.0)),
        (
            functools.partial(lambda x, t: (x - t["target"]) ** 2, t=table),
            lambda: table.update(target=2.0),
        ),
        (lambda x: (x - float(buffer[0])) ** 2, lambda: buffer.fill(2)),
    ]


@pytest.mark.parametrize("index", range(6))
def test_a_change_in_what_the_function_reads_is_seen(index, monkeypatch):
    monkeypatch.setitem(globals(), "TARGET", 1.0)
    loss, change = changing_objectives()[index]
    assert jaxwolfe.search(loss, 0.0, 4.0).params == pytest.approx(1)
    change()
    assert jaxwolfe.search(loss, 0.0, 4.0).params == pytest.approx(2)


def test_a_function_may_branch_on_its_python_arguments():
    def loss(x, target, power, mode):
        return (x - (target if target > 0 and mode == "on" else 0)) ** power

    assert jaxwolfe.search(loss, 0.0, 4.0, args=(2.0, 2, "on")).params == pytest.approx(2)


def test_no_tracer_leaks():
    with jax.checking_leaks():
        run = jax.jit(jax.vmap(lambda t: jaxwolfe.search(lambda x: (x - t) ** 2, 0.0, t).params))
        np.testing.assert_allclose(run(jnp.array([1.0, 2.0])), [1, 2])

"""Eager calls compile once, and never run on a stale trace."""

import dataclasses
import functools
import types

import equinox
import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix
import pytest

import jaxwolfe
from tests.cases import SEARCHES, SOLVERS, rosenbrock

TARGET = 1.0


def test_new_values_do_not_compile_again(compilations):
    def loss(x, weight):
        return weight * rosenbrock(x)

    x, direction = jnp.zeros(2), jnp.array([1.0, 0.0])

    def call(c2, max_evals, weight):
        linesearch = jaxwolfe.strong_wolfe(c2=c2, max_evals=max_evals, initial_step=max_evals / 20)
        linesearch.update(direction, linesearch.init(x), x, value_fn=loss, weight=weight)
        jaxwolfe.minimize(loss, x, args=(weight,), gtol=c2 / 1e3, max_iters=max_evals)
        return jaxwolfe.search(loss, x, direction, linesearch=linesearch, args=(weight,))

    first = call(0.9, 20, 1.0)
    assert compilations
    compilations.clear()
    steps = [call(*row).step for row in [(0.01, 30, 2.0), (np.float32(0.5), 25, 3.0)]]
    assert not compilations
    assert steps[0] != first.step


@pytest.mark.parametrize("link", [lambda x: x, jax.nn.softplus, jax.nn.relu])
@pytest.mark.slow
def test_a_new_lambda_over_new_data_compiles_nothing(link, compilations, float32):
    opt, x = jaxwolfe.lbfgs(), jnp.ones(2)
    state, shifts = opt.init(x), [jnp.float32(0.25), jnp.float32(0.5)]

    def step(batch, weight, shift):
        def loss(x):
            return weight * jnp.sum((link(x) - shift - batch) ** 2)

        grad = jaxwolfe.value_and_grad_from_state(loss)(x, state=state)[1]
        opt.update(grad, state, x, value_fn=loss)
        fits = jax.vmap(lambda x: jaxwolfe.minimize(loss, x))(np.ones((3, 2), "float32"))
        return np.asarray(fits.params)[0]

    step(np.array([1.0, 2.0]), 2.0, shifts[0])
    compilations.clear()
    found = step(np.array([3.0, 4.0]), 0.7, shifts[1])
    assert not compilations
    np.testing.assert_allclose(link(found), [3.5, 4.5], rtol=1e-5)


@pytest.mark.slow
def test_nested_solves_and_sweeps_compile_once(compilations):
    def nearest(target):
        return jaxwolfe.minimize(lambda x: jax.nn.softplus(x) - target * x, 0.0).params

    def run(goal):
        tuned = jaxwolfe.minimize(lambda t: (nearest(jax.nn.sigmoid(t)) - goal) ** 2, 0.0)
        return tuned.params, jaxwolfe.sweep(nearest)(np.array([0.5, goal / 4]))

    run(1.0)
    compilations.clear()
    tuned, swept = run(2.0)
    assert not compilations
    assert tuned == pytest.approx(2)
    np.testing.assert_allclose(swept, 0, atol=1e-7)


def test_data_that_is_not_read_is_not_touched():
    class Untouchable(np.ndarray):
        def tobytes(self):
            raise AssertionError

    holder = Holder()
    holder.archive = np.zeros(1000).view(Untouchable)
    with jax.transfer_guard_device_to_host("disallow"):
        found = jaxwolfe.search(holder.loss, 0.0, 4.0)
    assert found.params == pytest.approx(1)
    trace = jax.make_jaxpr(
        lambda unread: jaxwolfe.minimize(lambda x, _: x**2, 1.0, args=(unread,)).params
    )(np.zeros(1000))
    assert not any(trace.jaxpr.invars[0] in eqn.invars for eqn in trace.eqns)


def test_equal_searches_and_solvers_share_caches():
    traces = []

    @functools.partial(jax.jit, static_argnums=0)
    def step(update, x):
        traces.append(1)
        return x

    for factory in SEARCHES + SOLVERS:
        assert factory() == factory() and hash(factory()) == hash(factory())
        step(factory().update, 1.0), step(factory().update, 1.0)
    assert len(traces) == len(SEARCHES + SOLVERS)
    wolfe = jaxwolfe.strong_wolfe
    assert wolfe(max_step=2) == wolfe(max_step=2.0) != wolfe(max_step=3.0)
    assert wolfe(c2=jnp.array(0.5)) == wolfe(c2=jnp.array(0.5)) != wolfe(c2=jnp.array(0.4))
    assert jaxwolfe.lbfgs(5) != jaxwolfe.lbfgs() != jaxwolfe.lbfgs(linesearch=wolfe(c2=0.5))


def test_optimistix_compiles_an_equal_optimizer_once(compilations):
    def loss(x, _):
        return rosenbrock(x)

    def solve():
        opt = optax.lbfgs(linesearch=jaxwolfe.strong_wolfe())
        solver = optimistix.OptaxMinimiser(opt, rtol=1e-8, atol=1e-8)
        return optimistix.minimise(loss, solver, np.zeros(2)).value

    solve()
    compilations.clear()
    np.testing.assert_allclose(solve(), 1, atol=1e-5)
    assert not compilations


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


class Model(equinox.Module):
    def __call__(self, x):
        return (x - TARGET) ** 2


def changing_objectives():
    """Pairs of a loss with its minimum at 1, and a function that moves the minimum to 2."""
    closed, holder, table, buffer = jnp.ones(()), Holder(), {"target": 1.0}, np.ones(1)

    def rebind():
        nonlocal closed
        closed = 2 * closed

    class Config:
        target = 1.0

    package = types.ModuleType("package")
    package.config = types.ModuleType("package.config")
    package.config.TARGET, ref = 1.0, jax.new_ref(jnp.ones(()))

    return [
        (Model(), lambda: globals().update(TARGET=2.0)),
        (
            lambda x: (x - package.config.TARGET) ** 2,
            lambda: setattr(package.config, "TARGET", 2.0),
        ),
        (lambda x: (x - ref[...]) ** 2, lambda: jax.ref.set(ref, (), 2.0)),
        (lambda x: jnp.sum((x - buffer) ** 2), lambda: buffer.fill(2)),
        (lambda x: jax.jit(lambda x: jnp.sum((x - buffer) ** 2))(x), lambda: buffer.fill(2)),
        (
            lambda x: jax.lax.fori_loop(0, 1, lambda *_: (x - table["target"]) ** 2, x),
            lambda: table.update(target=2.0),
        ),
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


@pytest.mark.parametrize("index", range(12))
def test_a_change_in_what_the_function_reads_is_seen(index, monkeypatch):
    monkeypatch.setitem(globals(), "TARGET", 1.0)
    loss, change = changing_objectives()[index]
    swept = jaxwolfe.sweep(loss)
    assert jaxwolfe.search(loss, 0.0, 4.0).params == pytest.approx(1)
    assert swept(np.zeros(1)) == 1
    change()
    assert jaxwolfe.search(loss, 0.0, 4.0).params == pytest.approx(2)
    assert swept(np.zeros(1)) == 4


def with_slope(factor):
    """The identity, with a derivative of `factor`."""
    function = jax.custom_jvp(lambda x: x)
    function.defjvp(lambda x, t: (function(*x), factor * t[0]))
    return function


def with_backward_slope(factor):
    function = jax.custom_vjp(lambda x: x)
    function.defvjp(lambda x: (x, None), lambda _, change: (factor * change,))
    return function


@pytest.mark.parametrize(
    "make", [with_slope, with_backward_slope, lambda factor: jax.jit(with_slope(factor))]
)
@pytest.mark.slow
def test_equal_values_with_other_custom_derivatives_are_not_the_same(make):
    def nearest(target, mark):
        return jaxwolfe.minimize(lambda x: (x - mark(target)) ** 2, 0.0).params

    for factor in (2.0, 3.0):
        mark = make(factor)
        assert jaxwolfe.minimize(mark, 1.0, max_iters=0).grad == factor
        # These agree in the gradient too, and differ only in the derivative by the data.
        assert jax.grad(nearest)(1.0, mark) == pytest.approx(factor)
        swept = jaxwolfe.sweep(mark)
        assert swept(np.ones(1)) == 1
        assert jax.grad(lambda x, swept=swept: swept(x)[0])(np.ones(1)) == factor


def test_newton_tells_custom_second_derivatives_apart():
    def step(bend):
        fun, slope = jax.custom_jvp(lambda x: x**2 / 2), with_slope(bend)
        fun.defjvp(lambda x, t: (fun(*x), slope(x[0]) * t[0]))
        return jaxwolfe.minimize(fun, 1.0, solver=jaxwolfe.newton(), max_iters=1).params

    assert (step(2.0), step(4.0)) == (0.5, 0.75)


@dataclasses.dataclass
class Settings:
    target: float


PLAIN_JAX = {
    "branch on a float": (lambda x, t: (x - (t if t > 0 else 0)) ** 2, 2.0),
    "NumPy on a float": (lambda x, t: (x - np.log(t)) ** 2, float(np.exp(2))),
    "NumPy on an array": (lambda x, t: (x - np.median(t)) ** 2, np.array([1.0, 2.0, 9.0])),
    "mask": (lambda x, t: jnp.sum((x - jnp.arange(4.0)[t]) ** 2), np.arange(4) > 0),
    "dataclass": (lambda x, t: (x - t.target) ** 2, Settings(2.0)),
    "branch on data": (
        lambda x, t: (x - (2 if np.sum(np.asarray(t)) > 0 else 0)) ** 2,
        jnp.ones(2),
    ),
    "text": (lambda x, t: (x - len(t)) ** 2, "on"),
    "Ref": (lambda x, t: (x - t[0]) ** 2, jax.new_ref(jnp.array([2.0]))),
}


@pytest.mark.parametrize("name", PLAIN_JAX)
@pytest.mark.slow
def test_what_plain_jax_takes(name):
    loss, arg = PLAIN_JAX[name]

    def solve(start, arg):
        return jaxwolfe.minimize(loss, start, args=(arg,)).params

    assert jax.grad(loss)(2.0, arg) == pytest.approx(0)
    np.testing.assert_allclose(jaxwolfe.sweep(solve, (0, None))(np.zeros(3), arg), 2)


def test_eager_grad_of_a_sweep_that_closes_over_the_variable():
    def total(scale):
        return jaxwolfe.sweep(
            lambda t: jaxwolfe.minimize(lambda x: (x - scale * t) ** 2, 0.0).params, chunk_size=2
        )(jnp.arange(4.0)).sum()

    assert jax.grad(total)(2.0) == pytest.approx(6)


def test_what_a_compiled_loop_cannot_do_is_named():
    count = jax.new_ref(0)
    with pytest.raises(ValueError, match="writes to a jax.Ref"):
        jaxwolfe.minimize(lambda x: jax.ref.addupdate(count, (), 1) or x**2, 1.0)
    with pytest.raises(TypeError, match="cannot branch on params"):
        jaxwolfe.minimize(lambda x: x if x > 0 else -x, 1.0)


@pytest.mark.slow
def test_no_tracer_leaks():
    with jax.checking_leaks():
        run = jax.jit(jax.vmap(lambda t: jaxwolfe.search(lambda x: (x - t) ** 2, 0.0, t).params))
        np.testing.assert_allclose(run(jnp.array([1.0, 2.0])), [1, 2])

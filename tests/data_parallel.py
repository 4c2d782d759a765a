"""Loops whose losses communicate, on four devices. A fault here is a deadlock, which aborts the
process, so `test_data_parallel.py` runs this as a child: `python -m tests.data_parallel pmap`."""

import functools
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jax.sharding import Mesh
from jax.sharding import PartitionSpec as P

import jaxwolfe
from tests.cases import SEARCHES, SOLVERS

RNG = np.random.default_rng(0)
# Each device's rows have a scale of their own, so that its gradient is far from the mean.
X = RNG.normal(size=(4, 16, 3)) * np.array([0.3, 1, 2, 3])[:, None, None]
Y = X @ np.array([1.0, -2, 3]) + RNG.normal(size=(4, 16)) + np.arange(4)[:, None]
START = np.zeros(3, "float32")


def ridge(decay):
    x, y = X.reshape(-1, 3), Y.ravel()
    return np.linalg.solve(x.T @ x / 64 + decay * np.eye(3), x.T @ y / 64)


def on_devices(form, function):
    if form == "pmap":
        return jax.device_get(jax.pmap(function, "d")(X, Y))

    def on_shard(x, y):
        return jax.tree.map(lambda leaf: leaf[None], function(x[0], y[0]))

    specs = {"in_specs": P("d"), "out_specs": P("d"), "check_vma": form == "checked"}
    mapped = jax.shard_map(on_shard, mesh=Mesh(jax.devices(), "d"), **specs)
    return jax.device_get(jax.jit(mapped)(X, Y))


def own_loss(w, x, y):
    return jnp.mean((x @ w - y) ** 2)


def shared_loss(w, x, y):
    return lax.pmean(own_loss(w, x, y), "d") + 0.1 * jnp.sum(w**2)


def loop(opt, loss, start, steps, averages=True):
    def step(carry, _):
        w, state = carry
        value, grad = jax.value_and_grad(loss)(w)
        if averages:
            value, grad = lax.pmean((value, grad), "d")
        updates, state = opt.update(grad, state, w, value=value, grad=grad, value_fn=loss)
        return (w + updates, state), optax.tree.get(state, "num_linesearch_steps")

    (w, state), trials = lax.scan(step, (start, opt.init(start)), length=steps)
    return w, trials, optax.tree.get(state, "grad")


def assert_agreed(found):
    for leaf in jax.tree.leaves(found):
        np.testing.assert_array_equal(leaf, np.broadcast_to(leaf[0], leaf.shape))


def every_optimizer(form):
    searches = [optax.chain(optax.sgd(1.0), factory()) for factory in SEARCHES]
    others = [jaxwolfe.armijo_adam(300), jaxwolfe.bounded(jaxwolfe.lbfgs(), lower=-5.0)]
    for opt in [*searches, *(factory() for factory in SOLVERS), *others]:

        def run(x, y, opt=opt):
            return loop(opt, functools.partial(shared_loss, x=x, y=y), START, 300)

        found = on_devices(form, run)
        assert_agreed(found)
        np.testing.assert_allclose(found[0][0], ridge(0.1), atol=5e-3)


def every_form_of_loss(form):
    def losses(x, y):
        yield lambda w: lax.psum(jnp.sum((x @ w - y) ** 2), "d")
        yield jax.jit(lambda w: lax.pmean(own_loss(w, x, y), "d"))
        yield lambda w: lax.pmean(own_loss(lax.pmean(w, "d"), x, y), "d")
        yield lambda w: jnp.mean(lax.all_gather(x @ w - y, "d") ** 2)

    def run(x, y):
        # Not even a gradient that the user forgot to average may part the devices.
        return [loop(jaxwolfe.lbfgs(), loss, START, 30, False) for loss in losses(x, y)]

    for found in on_devices(form, run):
        assert_agreed(found)
        np.testing.assert_allclose(found[0][0], ridge(0), atol=1e-4)


def search_and_minimize(form):
    def run(x, y):
        direction = -lax.pmean(jax.grad(shared_loss)(START, x, y), "d")
        found = jaxwolfe.search(shared_loss, START, direction, args=(x, y))
        options = [{}, {"solver": jaxwolfe.newton()}, {"lower": -5.0}, {"l1": 1e-6}]
        return found, [jaxwolfe.minimize(shared_loss, START, args=(x, y), **o) for o in options]

    found, fits = on_devices(form, run)
    assert_agreed((found, fits))
    whole = X.reshape(-1, 3), Y.ravel()
    true_grad = jax.grad(own_loss)(found.params[0], *whole) + 0.2 * found.params[0]
    np.testing.assert_allclose(found.grad[0], true_grad, atol=1e-4)
    for fit in fits:
        assert fit.success.all()
        np.testing.assert_allclose(fit.params[0], ridge(0.1), atol=1e-4)


def a_derivative_of_the_solution(form):
    def score(decay, x, y):
        loss = lambda w: lax.pmean(own_loss(w, x, y), "d") + decay * jnp.sum(w**2)  # noqa: E731
        return lax.pmean(own_loss(jaxwolfe.minimize(loss, START).params, x, 0.5 * y), "d")

    found = on_devices(form, lambda x, y: lax.pmean(jax.grad(score)(0.1, x, y), "d"))
    ends = [np.mean((X @ ridge(0.1 + h) - 0.5 * Y) ** 2) for h in (1e-5, -1e-5)]
    np.testing.assert_allclose(found, (ends[0] - ends[1]) / 2e-5, rtol=1e-3)


def separate_problems(form):
    """Collectives on the data or in aux leave each device its own problem, and its own trials."""

    def run(x, y):
        def centred(w):
            return own_loss(w, x, y - lax.pmean(y.mean(), "d"))

        def with_metric(w):
            return centred(w), lax.pmean(centred(w), "d")

        start = 0 * x[0]
        return [
            jaxwolfe.minimize(lambda w: own_loss(w, x, y - Y.mean()), start).params,
            jaxwolfe.minimize(jax.jit(with_metric), start, has_aux=True).params,
            jaxwolfe.minimize(centred, start, solver=jaxwolfe.newton()).params,
            loop(jaxwolfe.lbfgs(), centred, start, 30, False)[0],
        ]

    expected = [np.linalg.lstsq(x, y - Y.mean())[0] for x, y in zip(X, Y, strict=True)]
    for found in on_devices(form, run):
        np.testing.assert_allclose(found, expected, atol=1e-3)


def any_collective_keeps_the_devices_in_step(form):
    """Each has its own problem, and needs its own number of trials."""
    ring = [(i, (i + 1) % 4) for i in range(4)]

    def passed_on(grad, _):
        return jnp.where(lax.ppermute(grad, "d", ring) < np.inf, grad, 0)

    def run(x, y):
        start, loss = 0 * x[0], functools.partial(own_loss, x=x, y=y)
        shared = optax.chain(optax.stateless(passed_on), optax.lbfgs(linesearch=None))
        return [
            jaxwolfe.minimize(lambda w: loss(w) + 0 * lax.ppermute(y, "d", ring)[0], start),
            jaxwolfe.minimize(loss, start, stop=lambda info: lax.pmax(info.value, "d") < 0),
            jaxwolfe.minimize(loss, start, solver=jaxwolfe.from_optax(shared)),
        ]

    for fit in on_devices(form, run):
        expected = [np.linalg.lstsq(x, y)[0] for x, y in zip(X, Y, strict=True)]
        np.testing.assert_allclose(fit.params, expected, atol=1e-2)
        assert fit.success.all() and np.ptp(fit.num_evals) > 0


def mistakes_are_no_success(form):
    def run(x, y):
        own_starts = jaxwolfe.minimize(shared_loss, x[0], args=(x, y))
        loss = functools.partial(own_loss, x=x, y=y)
        chain = optax.chain(optax.sgd(1.0), jaxwolfe.strong_wolfe())
        unaveraged = [loop(opt, loss, START, 5)[0] for opt in (chain, jaxwolfe.armijo_adam(9))]
        return own_starts, unaveraged

    fit, unaveraged = on_devices(form, run)
    assert (fit.status == jaxwolfe.Status.NON_FINITE).all() and not np.any(unaveraged)
    np.testing.assert_allclose(fit.params, X[:, 0], rtol=1e-6)


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 4)
    form, *names = sys.argv[1:]
    for name in names:
        globals()[name](form)

"""What a sweep of training runs takes and returns."""

import signal
import threading

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxwolfe
from jaxwolfe import sweep
from jaxwolfe.engine import threads


def network(key):
    layers = [eqx.nn.MLP(2, 1, 4, 1, jnp.tanh, key=key), eqx.nn.Dropout(0.25, inference=True)]
    return eqx.nn.Sequential(layers)


def test_modules_go_in_and_out_as_with_filter_vmap():
    keys = jax.random.split(jax.random.key(0), 5)
    models = sweep(network)(keys)
    assert eqx.tree_equal(models, eqx.filter_vmap(network)(keys), rtol=1e-12)

    def use(model, shared):
        return model, shared, model(jnp.ones(2)) + shared(jnp.ones(2))

    shared = network(keys[0])
    expected = eqx.filter_vmap(use, in_axes=(eqx.if_array(0), None))(models, shared)
    assert eqx.tree_equal(sweep(use, (0, None))(models, shared), expected, rtol=1e-12)


def test_lists_are_arrays():
    np.testing.assert_array_equal(sweep(jnp.square)([1.0, 2.0, 3.0]), [1, 4, 9])
    np.testing.assert_array_equal(sweep(jnp.sum)([[1, 2], [3, 4], [5, 6]]), [3, 7, 11])
    np.testing.assert_array_equal(sweep(lambda p: p[0] - p[1])(([3, 5, 7], [1, 1, 1])), [2, 4, 6])
    found = sweep(lambda row, all_: row["a"] + len(all_), (0, None))({"a": (1, 2)}, [0, 0, 0])
    np.testing.assert_array_equal(found, [4, 5])
    np.testing.assert_array_equal(sweep(lambda _: 1.5)([1, 2]), [1.5, 1.5])


def test_ctrl_c_does_not_wait_for_the_rest(request):
    # A process that was started in the background ignores the signal.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    begun, released, ended = [], threading.Event(), threading.Event()

    def slow(rows):
        begun.append(len(rows))
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        released.wait(0 if ended.is_set() else 20)
        ended.set()
        return rows

    def run(x):
        x = jax.pure_callback(slow, x, x, vmap_method="broadcast_all")
        return jnp.sum(jnp.sin(x * jnp.ones((1000, 1000))))

    with pytest.raises(KeyboardInterrupt):
        sweep(run, workers=1)(np.arange(3000.0))
    assert not ended.is_set()
    released.set()
    for thread in threading.enumerate():
        if thread.name.startswith("jaxwolfe"):
            thread.join()
    assert begun == [threads.SLOW_SHARE]


def test_cheap_fits_go_in_large_shares(monkeypatch):
    plans, plan, t = [], threads.plan, np.linspace(0, 3, 30)
    monkeypatch.setattr(threads, "plan", lambda *args: plans.append(plan(*args)) or plans[-1])

    def fit(y):
        return jaxwolfe.least_squares(lambda p: jnp.polyval(p, jnp.exp(-t)) - y, jnp.ones(5))

    jax.eval_shape(sweep(fit, workers=2), np.ones((4000, 30)))
    assert plans == [(2, 2)]


def test_take_and_best():
    def solve(start):
        params = {"x": start, "name": "well"}
        return jaxwolfe.minimize(lambda p: (p["x"] ** 2 - 1) ** 2 + p["x"] / 4, params)

    fits = sweep(solve)([2.0, np.nan, -2.0])
    assert fits.best().params["name"] == "well" and fits.best().params["x"] < -1
    assert fits.take(-1).value == fits.best().value and fits.take(1).status.shape == ()
    np.testing.assert_array_equal(fits.take([2, 0]).value, fits.value[np.array([2, 0])])
    assert fits.take(fits.success).success.tolist() == [True, True]
    assert fits[1] is fits.value

    bare = fits._replace(params=fits.params["x"], grad=None)
    assert jax.jit(lambda fits: fits.best())(bare).params == fits.best().params["x"]
    with pytest.raises(IndexError):
        fits.take(3)
    with pytest.raises(TypeError, match="argmin"):
        fits.take(0.5)
    with pytest.raises(ValueError, match="single one"):
        fits.take(0).take(0)
    with pytest.raises(ValueError, match="one batch axis"):
        fits.take(np.zeros((2, 2), int)).best()


@pytest.mark.parametrize(
    ("kind", "field"), [(jaxwolfe.SearchResult, "value"), (jaxwolfe.FitResult, "chi_square")]
)
def test_the_best_has_the_lowest_finite_value_whatever_its_status(kind, field):
    result = kind(*[np.arange(4)] * 7)._replace(**{field: np.array([2, -np.inf, np.nan, 1])})
    assert result.best().status == 3


@pytest.mark.slow
def test_a_batch_of_jitted_paths_holds_few_matrices(float32):
    def fit(x, y):
        def loss(w, _):
            return jnp.mean(jax.nn.softplus(x @ w) - y * (x @ w))

        return jaxwolfe.path(loss, jnp.zeros(1000), jnp.array([0.1, 0.01]), l1=lambda l1: l1).value

    x, y = (jax.ShapeDtypeStruct(shape, np.float32) for shape in [(600, 1000), (2000, 600)])
    compiled = jax.jit(jax.vmap(jax.jit(fit), (None, 0))).lower(x, y).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 0.6e9


@pytest.mark.slow
def test_paths_in_rounds_keep_their_answers_and_derivatives(monkeypatch):
    monkeypatch.setattr("jaxwolfe.loops.rounds.LARGE", 1)
    monkeypatch.setattr("jaxwolfe.loops.rounds.MAX_BYTES", 400)
    decays, targets = jnp.array([1.0, 3.0]), jnp.arange(1.0, 8)

    @jax.jit
    def fit(target):
        return jaxwolfe.path(lambda w, d: jnp.sum((w - target) ** 2 + d * w**2), 0.0, decays)

    np.testing.assert_allclose(jax.vmap(fit)(targets).params, np.outer(targets, [0.5, 0.25]))
    slopes = jax.grad(lambda targets: jax.vmap(fit)(targets).params.sum())(targets)
    np.testing.assert_allclose(slopes, 0.75)

"""What is kept between calls outside `jit`: not too much, and none of the user's buffers."""

import collections
import functools
import gc
import threading
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.backend import get_backend

import jaxwolfe
from jaxwolfe import curve_fit, least_squares, minimize, path, search, sweep
from jaxwolfe.backend import cache
from tests.cases import rosenbrock
from tests.test_eager import with_slope

pytestmark = pytest.mark.usefixtures("float32")

T = np.linspace(0, 1, 5, dtype="f4")


@pytest.fixture
def young_heap():
    """A collection then skips all that earlier tests have left, which would take it seconds."""
    drop_all()
    gc.collect()
    gc.freeze()
    yield
    gc.unfreeze()


def alive():
    gc.collect()
    return len(get_backend().live_executables())


def step(data):
    return search(lambda x: jnp.sum((x - data) ** 2), np.float32(0), np.float32(1)).params


GROWING = {
    "data": lambda n: step(np.ones(n, "f4")),
    "sweep": lambda n: sweep(step, workers=1)(np.ones(n, "f4")),
    "curve_fit": lambda n: curve_fit(jnp.multiply, np.ones(n), np.ones(n), 2.0),
}


@pytest.mark.parametrize("name", GROWING)
@pytest.mark.slow
def test_the_oldest_programs_are_freed(name, monkeypatch, compilations, young_heap):
    keep_only(6, monkeypatch)
    counts = []
    for size in range(2, 11):
        GROWING[name](size)
        counts.append(alive())
    assert counts[-1] <= counts[5]
    compilations.clear()
    GROWING[name](10), GROWING[name](9)
    assert not compilations
    GROWING[name](2)
    assert len(compilations) == 1


def drop_all():
    cache.functions_of.cache_clear()


def keep_only(count, monkeypatch):
    smaller = functools.lru_cache(count)(cache.functions_of.__wrapped__)
    monkeypatch.setattr(cache, "functions_of", smaller)


@pytest.mark.slow
def test_no_more_than_64_are_kept(young_heap):
    double = cache.jit(lambda x: 2 * x)
    before = alive()
    for size in range(100):
        double(np.ones(size, "f4"))
    assert alive() - before == 64


@pytest.mark.slow
def test_batches_of_every_size_count_too(monkeypatch, young_heap):
    keep_only(2, monkeypatch)
    seen = []
    for size in range(2, 8):
        jax.vmap(step)(np.ones(size, "f4"))
        gc.collect()
        modules = [e.hlo_modules()[0].name for e in get_backend().live_executables()]
        seen.append(modules.count("jit_run_search"))
    assert max(seen) == 2


WATCHED = {
    "minimize": lambda **k: minimize(rosenbrock, np.zeros(2), **k),
    "path": lambda **k: path(lambda x, v: v * rosenbrock(x), np.zeros(2), [1.0, 2.0], **k),
    "sweep": lambda **k: sweep(lambda x: minimize(rosenbrock, x, **k), workers=2)(np.eye(5, 2)),
    "vmap": lambda **k: jax.vmap(lambda x: minimize(rosenbrock, x, **k))(np.eye(2)),
}


@pytest.mark.parametrize("name", WATCHED)
@pytest.mark.slow
def test_a_new_callback_compiles_nothing_and_is_not_kept(name, compilations):
    class Recorder(list):
        def __call__(self, info):
            self.append(info)

    first, second = Recorder(), Recorder()
    WATCHED[name](callback=first)
    compilations.clear()
    fits = WATCHED[name](callback=second)
    assert not compilations
    assert len(first) == len(second) == np.sum(np.asarray(fits.num_iters)) > 0
    gone = weakref.ref(first)
    del first
    gc.collect()
    assert gone() is None


@pytest.mark.slow
def test_a_program_of_the_users_keeps_its_callback():
    heard = []

    def solve(x):
        return minimize(lambda x: (x - 1) ** 2, x, callback=lambda info: heard.append(info)).params

    ahead, swept = jax.jit(lambda x: solve(x)).lower(0.0).compile(), sweep(jax.jit(solve))
    swept(np.zeros(1))
    drop_all()
    gc.collect()
    swept(np.zeros(1)), ahead(0.0), jax.effects_barrier()
    assert len(heard) == 3 * minimize(lambda x: (x - 1) ** 2, 0.0).num_iters > 0


def looped(x, c):
    total = lax.scan(lambda total, t: (total + (1 - c) * t * x, total * c), 0.0, T)[0]
    turns = lax.while_loop(lambda n: n < 10 * c, lambda n: n + c, 0.0)
    return (x - lax.cond(x > -9, lambda: c, lambda: 2 * c)) ** 2 + 0 * (total + turns)


NEAREST = {
    "least_squares": lambda c: least_squares(lambda x: x - c, 0.0).params,
    "curve_fit": lambda c: (
        curve_fit(lambda a, t: a * t / c, T, T, 2.0, sigma=c, upper=9 * c).params
    ),
    "path": lambda c: path(lambda x, v: (x - c * v) ** 2, 0.0, [1.0], gtol=c / 1e6).params[0],
    "sweep": lambda c: sweep(lambda x: minimize(lambda x: (x - c) ** 2, x).params)(T)[0],
    "loops": lambda c: minimize(lambda x: looped(x, c), 0.0).params,
    "loops by args": lambda c: minimize(looped, 0.0, args=(c,)).params,
    "exponent": lambda c: minimize(lambda x: jnp.cosh(x - c) ** c, 1.0).params,
    "grad": lambda c: jax.grad(
        lambda t: (
            minimize(lambda x: (x - c * jax.nn.relu(t)) ** 2 + jax.nn.relu(-x) ** 2, 1.0).params
        )
    )(1.0),
}


@pytest.mark.parametrize("name", NEAREST)
@pytest.mark.slow
def test_a_closed_over_float_that_changes_compiles_nothing(name, compilations):
    assert NEAREST[name](0.3) == pytest.approx(0.3, rel=1e-4)
    compilations.clear()
    found = NEAREST[name](0.7)
    assert not compilations
    assert found == pytest.approx(0.7, rel=1e-4)


@pytest.mark.slow
def test_rules_that_differ_only_in_a_later_derivative():
    def bend(factor):
        inner = with_slope(factor)
        outer = jax.custom_jvp(lambda t: t**2 / 2)
        outer.defjvp(lambda t, change: (outer(*t), inner(t[0]) * change[0]))
        return jax.grad(jax.grad(lambda t: minimize(lambda x: (x - outer(t)) ** 2, 0.0).params))(
            1.0
        )

    assert (bend(2.0), bend(3.0)) == pytest.approx((2, 3))


AGAIN = {
    "with bounds": lambda loss: minimize(loss, 0.0, lower=-10).params,
    "under vmap": lambda loss: jax.vmap(lambda x: minimize(loss, x).params)(np.zeros(2))[0],
    "under jit": lambda loss: jax.jit(lambda x: minimize(loss, x).params)(0.0),
}


def jitted(a):
    return jax.jit(lambda w: jnp.mean((a - w) ** 2))


def with_a_rule(a):
    slope = jax.custom_vjp(lambda w: (w - 1) ** 2)
    slope.defvjp(lambda w: ((w - 1) ** 2, w), lambda w, c: (c * jnp.mean(2 * (w - a)),))
    return slope


@pytest.mark.parametrize("make", [jitted, with_a_rule])
@pytest.mark.slow
def test_a_changed_buffer_is_not_read_for_an_equal_function(make):
    for size, again in enumerate(AGAIN.values(), 2000):
        a = np.ones(size, "f4")
        loss = make(a)
        assert minimize(loss, 0.0).params == pytest.approx(1)
        assert jax.jit(lambda x, loss=loss: minimize(loss, x, gtol=None).value)(0.0) < 1e-9
        a *= 5
        assert again(make(np.ones(size, "f4"))) == pytest.approx(1)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.slow
def test_a_buffer_may_change_as_soon_as_the_call_is_back(dtype):
    buffer, found = np.zeros(200_000, dtype), []
    for level in range(1, 9):
        buffer.fill(level)
        found.append(minimize(lambda w: jnp.mean((buffer - w) ** 2), 0.0).params)
        found.append(minimize(lambda w: jax.jit(lambda w: (buffer[:9] - w)[0])(w) ** 2, 0.0).params)
        found.append(curve_fit(lambda w, x: w + 0 * x + 0 * buffer, buffer, buffer, 0.0).params)
    buffer.fill(-1)
    np.testing.assert_allclose(found, np.repeat(np.arange(1, 9), 3), rtol=1e-4)


def test_searches_and_bounds_own_their_options():
    c2, lower = np.array(0.5), np.zeros(2)
    wolfe = jaxwolfe.strong_wolfe(c2=c2)
    opt = jaxwolfe.bounded(wolfe, lower=lower)
    c2.fill(0.1), lower.fill(-5)
    assert wolfe == jaxwolfe.strong_wolfe(c2=np.array(0.5))
    x = jnp.ones(2)
    np.testing.assert_array_equal(opt.update(-9 * x, opt.init(x), x, value_fn=jnp.sum)[0], -1)


def test_callables_that_compare_equal_are_not_the_same():
    class Shift:
        def __init__(self, by):
            self.by = by

        __hash__, __eq__ = (lambda self: 0), (lambda self, other: True)

        def __call__(self, x):
            return x + np.float32(self.by)

    def shifted(function):
        return sweep(lambda x: jax.pure_callback(function, x, x, vmap_method="expand_dims"))(T)[0]

    assert (shifted(Shift(1)), shifted(Shift(2))) == (1, 2)


@pytest.mark.slow
def test_a_callback_has_the_callers_settings():
    heard = []

    def hear(info):
        settings = jax.numpy_rank_promotion.value, jnp.ones(()).dtype
        heard.append((*settings, info.params["z"].dtype, info.value.dtype, info.params["z"]))

    def solve(target):
        return minimize(lambda p: abs(p["z"] - target) ** 4, {"z": 0j}, callback=hear)

    with jax.enable_x64(True), jax.numpy_rank_promotion("raise"):
        for run in (solve, jax.jit(solve), lambda t: sweep(solve)(np.array([t]))):
            fit = run(1 / 3 + 1j)
            jax.effects_barrier()
            assert heard[-1][-1] == np.ravel(fit.params["z"])[0]
    assert {row[:4] for row in heard} == {("raise", *map(np.dtype, ["f8", "c16", "f8"]))}


def test_a_callback_on_a_thread_of_its_own_keeps_64_bits(monkeypatch):
    plain, heard = jax.debug.callback, []

    def elsewhere(function, *args):
        def hand_over(*args):
            arrays = list(map(np.asarray, args))
            thread = threading.Thread(target=lambda: function(*jax.device_put(arrays)))
            thread.start(), thread.join()

        plain(hand_over, *args)

    monkeypatch.setattr(jax.debug, "callback", elsewhere)
    jax.config.update("jax_enable_x64", False)
    try:
        with jax.enable_x64(True):
            minimize(lambda x: (3 * x - 1) ** 2, 0.0, callback=heard.append)
    finally:
        jax.config.update("jax_enable_x64", True)
    assert heard[-1].params == pytest.approx(1 / 3, rel=1e-12)


def test_threads_have_the_callers_settings():
    with jax.debug_nans(True), pytest.raises(FloatingPointError):
        sweep(jnp.log, workers=2)(-T)
    with jax.debug_infs(True), pytest.raises(FloatingPointError):
        sweep(jnp.log, workers=2)(T)
    assert np.isnan(sweep(jnp.log, workers=2)(-T)[1:]).all()


def count_calls(**options):
    heard = []

    def fn(x):
        jax.debug.callback(lambda x: heard.append(int(x)), x)
        return 2 * x

    for wrap in (lambda f: f, jax.jit):
        np.testing.assert_array_equal(wrap(sweep(fn, **options))(np.arange(7)), 2 * np.arange(7))
        jax.effects_barrier()
    return collections.Counter(heard)


@pytest.mark.parametrize("devices", [False, True])
@pytest.mark.parametrize("chunk_size", [None, 3])
def test_a_padded_sweep_calls_back_once_for_each_problem(devices, chunk_size):
    mesh = jax.sharding.Mesh(jax.devices(), "d") if devices else None
    assert count_calls(mesh=mesh, workers=2, chunk_size=chunk_size) == dict.fromkeys(range(7), 2)


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [lambda f: f, sweep])
def test_a_float64_array_that_a_custom_rule_closes_over_may_change(wrap):
    target = np.ones(3)
    loss = jax.custom_jvp(lambda w: jnp.sum((w - target) ** 2))
    loss.defjvp(lambda w, change: (loss(*w), jnp.sum(2 * (w[0] - target) * change[0])))
    for level in 1, 2:
        target.fill(level)
        assert jax.grad(lambda x: jnp.sum(x * target))(1.0) == 3 * level
        found = wrap(lambda start: minimize(loss, start).params)(np.zeros((1, 3), "f4"))
        np.testing.assert_allclose(found, level, rtol=1e-6)

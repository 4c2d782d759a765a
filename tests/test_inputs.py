"""Data, starts and bounds as people hold them."""

import collections
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas
import pytest
import scipy.optimize

import jaxwolfe
from jaxwolfe import Status, curve_fit, least_squares, minimize, path, search, sweep
from jaxwolfe.fitting import pointwise
from tests.cases import assert_trees_close, assert_trees_equal, rosenbrock

pytestmark = pytest.mark.usefixtures("float32")

INDEX = np.arange(12)


def line(p, x):
    return p[0] * x + p[1]


CONTAINERS = [
    np.asarray,
    list,
    tuple,
    pandas.Series,
    pandas.Index,
    np.ma.array,
    collections.deque,
    lambda a: a.tolist(),
    lambda a: a.astype(object),
    lambda a: a.astype(a.dtype.newbyteorder()),
    lambda a: np.repeat(a, 2)[::2],
    lambda a: pandas.Series(a, index=np.arange(len(a))[::-1]).convert_dtypes(),
    lambda a: jnp.asarray(a.astype("f4")),
]
DTYPES = ["i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8", "f4", "f8", "g"]


@pytest.mark.slow
def test_any_container_dtype_and_byte_order_gives_the_same_fit():
    rng = np.random.default_rng(0)

    def model(p, x):  # A narrow integer would wrap round in either product.
        return p[0] * (x * x * x * x * x) * 1e-8 + p[1] * (x - 100)

    def held(numbers):
        return CONTAINERS[rng.integers(len(CONTAINERS))](numbers.astype(rng.choice(DTYPES)))

    for _ in range(60):
        x, y, sigma = rng.integers(1, 127, (3, 12))
        design = np.stack([x**5 * 1e-8, x - 100], 1) / sigma[:, None]
        expected = np.linalg.lstsq(design, y / sigma)[0]
        start, upper = np.array([1, 2]), np.array([100, 120])
        start = held(start)
        fit = curve_fit(model, held(x), held(y), start, sigma=held(sigma), upper=held(upper))
        assert fit.success
        errors = np.sqrt(np.diag(np.linalg.inv(design.T @ design)))
        np.testing.assert_allclose((np.array(fit.params) - expected) / errors, 0, atol=1e-2)
        np.testing.assert_allclose(fit.standard_errors, errors, rtol=1e-3)


def test_a_power_of_integers_does_not_wrap_unnoticed():
    def fit(x, y):
        return curve_fit(lambda a, x: a * x**3, x, y, 1e-9)

    x = np.arange(100, 2001, 100)
    y = 2e-9 * x**3
    for found in fit(x, y), fit(jnp.asarray(x[:12]), y[:12]), jax.jit(fit)(x[:12], y[:12]):
        assert found.success and found.params == pytest.approx(2e-9, rel=1e-5)
    with pytest.raises(OverflowError, match="measurements as floats"):
        fit(jnp.asarray(x), y)
    with pytest.raises(OverflowError, match="measurements as floats"):
        curve_fit(lambda a, x: a * (x - 1000), jnp.asarray(x, "u4"), y, 1.0)
    assert jax.jit(fit)(x, y).status == Status.STALLED


@pytest.mark.slow
def test_wide_integers_are_the_same_floats():
    for x, y in [(500_000_000 * (INDEX + 1), 3 * INDEX), (INDEX, 6 * 10**9 + 8 * 10**7 * INDEX)]:
        fit = curve_fit(line, x, y, np.ones(2))
        assert_trees_equal(fit, curve_fit(line, 1.0 * x, 1.0 * y, np.ones(2)))
        assert fit.success and fit.params[0] == pytest.approx(np.polyfit(x, y, 1)[0], rel=1e-4)
    far = np.array([6 * 10**9, 7 * 10**9])
    assert minimize(jnp.sum, far, max_iters=0).value == pytest.approx(13e9)
    assert minimize(jnp.sum, np.zeros(2), lower=far).value == pytest.approx(13e9)
    assert search(jnp.sum, far, -far, linesearch=jaxwolfe.backtracking()).value == 0
    for call in sweep(lambda v: v / 1e9), lambda far: path(lambda w, v: (w - v) ** 2, 0, far):
        with pytest.raises(OverflowError, match="as floats and seeds as uint32"):
            call(far)


@pytest.mark.parametrize(
    "key", [jax.random.key, lambda n: jax.random.fold_in(jax.random.key(0), n)]
)
@pytest.mark.slow
def test_a_seed_stays_an_integer(key):
    def draw(seed):
        return jax.random.normal(key(seed))

    seeds = 3 * 10**9 + np.arange(2, dtype="u4")
    np.testing.assert_allclose(sweep(draw)(seeds), jax.vmap(draw)(seeds), rtol=1e-6)
    fit = curve_fit(lambda p, seed: p * draw(seed), jnp.array(7), draw(7), 2.0)
    assert fit.params == pytest.approx(1)


@pytest.mark.slow
def test_an_integer_index_stays_one_beside_integers_that_do_not():
    group, t = jnp.array(INDEX % 3, "u1"), 200 * INDEX
    y = np.array([1.0, 2, 4])[group] + 1e-9 * t**3
    for pick in (lambda p, g: p[g], lambda p, g: jax.nn.one_hot(g, 3) @ p):
        fit = curve_fit(
            lambda p, x, pick=pick: pick(p[:3], x["group"]) + 1e-9 * p[3] * x["t"] ** 3,
            {"group": group, "t": t},
            y,
            np.zeros(4),
        )
        np.testing.assert_allclose(fit.params, [1, 2, 4, 1], rtol=1e-4)
    with pytest.raises(TypeError, match="Indexer must have integer"):
        curve_fit(lambda p, x: p[x[0]] * x[1] ** 3, np.stack([group, t]), y, np.ones(3))


@pytest.mark.slow
def test_tables_and_rows():
    table = pandas.DataFrame({"u": INDEX, "v": np.sin(INDEX)})
    y, rows = 2 * table.u + 3 * table.v, (table.u, table.v.tolist())
    for model, x in [
        (lambda p, x: x @ p, table.to_numpy()),
        (lambda p, x: x @ p, table.to_numpy().tolist()),
        (lambda p, x: p[0] * x["u"] + p[1] * x.v, table),
        (lambda p, x: p[0] * x["u"] + p[1] * x["v"], table.to_records(index=False)),
        (lambda p, x: p[0] * jnp.arange(len(x)) + p[1] * x.v, table),
        (lambda p, x: p[0] * x["u"] + p[1] * x["v"], table.assign(name="a")),
        (lambda p, x: p[0] * x[0] + p[1] * x[1], rows),
        (lambda p, x: x.T @ p, [INDEX.tolist(), rows[1]]),
        (lambda p, x: p[0] * x + p[1] * jnp.sin(x), range(12)),
        (lambda p, x: p[0] * jnp.arange(x[0]) + p[1] * jnp.sin(INDEX * x[1]), {0: 12, 1: 1.0}),
    ]:
        np.testing.assert_allclose(curve_fit(model, x, y, np.ones(2)).params, [2, 3], rtol=1e-5)


def test_pandas_is_not_imported():
    code = "import sys, jaxwolfe; sys.exit('pandas' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.slow
def test_a_mask_acts_as_where():
    y, x = np.ma.masked_equal([1.1, 2.9, -999, 7.1, 8.9, 11], -999), np.arange(6.0)
    fit = curve_fit(line, x, y, np.ones(2))
    assert fit.params[0] == pytest.approx(1.99, abs=5e-3)
    hidden = np.ma.array(x, mask=y.mask)
    for same in [
        curve_fit(line, x, y.data, np.ones(2), where=~y.mask),
        curve_fit(line, hidden, y.data, np.ones(2)),
        curve_fit(line, hidden.astype(int), y.data, np.ones(2)),
        curve_fit(lambda p, x: x @ p, np.ma.stack([hidden, np.ones(6)], 1), y.data, np.ones(2)),
        curve_fit(line, x, y.data, np.ones(2), sigma=0 * hidden + 1),
        curve_fit(line, x, y.data, np.ones(2), where=hidden >= 0),
    ]:
        np.testing.assert_allclose(same.params, fit.params, rtol=1e-5)
    both = curve_fit(line, x, y, np.ones(2), where=x < 5)
    np.testing.assert_allclose(both.params, np.polyfit(x[[0, 1, 3, 4]], y[[0, 1, 3, 4]], 1), 1e-5)


MASKED = np.ma.array([1.0, 2], mask=[0, 1])


@pytest.mark.parametrize(
    "call",
    [
        lambda: minimize(jnp.sum, MASKED),
        lambda: minimize(jnp.sum, np.ones(2), lower=MASKED),
        lambda: minimize(jnp.dot, np.ones(2), args=(MASKED,)),
        lambda: search(jnp.sum, np.ones(2), MASKED),
        lambda: path(jnp.multiply, 1.0, MASKED),
        lambda: sweep(jnp.sin)(MASKED),
        lambda: curve_fit(lambda p, x: p * x.sum() * INDEX, MASKED, INDEX, 1.0),
    ],
)
def test_a_mask_without_a_meaning_is_an_error(call):
    with pytest.raises(ValueError, match="masked entries"):
        call()


@pytest.mark.slow
def test_starts_and_bounds_in_any_sequence():
    def loss(p):
        return (p[0] - 3) ** 2 + (p[1] - 3) ** 2

    for start in ([0.0, 1], (0.0, np.uint16(1)), range(2), pandas.Series([0, 1], dtype="u1")):
        for upper in ([2, None], (2, np.inf), np.array([2, 9], ">f4"), pandas.Series([2, 9])):
            found = minimize(loss, start, upper=upper).params
            np.testing.assert_allclose(found, [2, 3], rtol=1e-6)
    pair = minimize(lambda p: loss(p).sum(), [np.zeros(2)] * 2, upper=np.array([1, 2])).params
    np.testing.assert_array_equal(pair, [[1, 2], [1, 2]])
    with pytest.raises(ValueError, match="upper for params must broadcast"):
        minimize(loss, [0.0, 0.0], upper=np.ones(3))
    rows = pandas.DataFrame(np.eye(2))
    np.testing.assert_allclose(sweep(loss)(rows), 13)
    fits = path(lambda w, v: (w - v) ** 2, 0, range(3))
    np.testing.assert_allclose(fits.params, [0, 1, 2], atol=1e-6)


@pytest.mark.slow
def test_a_list_as_the_start_is_a_vector():
    found = minimize(rosenbrock, [0, 0.5], upper=(2, 2))
    assert found.params.shape == (2,) and found.value < 1e-9
    assert search(rosenbrock, [0, 0], [1, 0]).value < 1
    data = pandas.Series(INDEX), pandas.Series(2 * INDEX + 1)
    fit = least_squares(lambda p, x, y: line(p, x.to_numpy()) - y.to_numpy(), [1, 1], args=data)
    np.testing.assert_allclose(fit.params, [2, 1], rtol=1e-5)


def test_a_start_read_from_a_cameras_counts_moves():
    counts = (2 * INDEX + 1).astype("u2")
    fit = jax.jit(lambda y: curve_fit(line, INDEX, y, [y.max(), y.min()]))(counts)
    np.testing.assert_allclose(fit.params, [2, 1], rtol=1e-5)


def test_no_data():
    for call in [
        lambda: curve_fit(line, [], [], [1, 1]),
        lambda: curve_fit(line, INDEX, INDEX, [1, 1], where=INDEX < 0),
        lambda: curve_fit(line, INDEX, np.ma.masked_all(12), [1, 1]),
        lambda: least_squares(lambda p: p * np.zeros(0), 1.0),
    ]:
        with pytest.raises(ValueError, match="no data"):
            call()
    fits = jax.vmap(lambda n: curve_fit(line, INDEX, INDEX, [2, 1], where=n > INDEX))(INDEX[::6])
    assert fits.status.tolist() == [Status.STALLED, Status.SUCCESS]


HABITS = {
    "lower= and upper=": {"bounds": (0, 1)},
    "start as params": {"p0": [1, 1]},
    "max_evals=": {"maxfev": 10},
    "always absolute": {"absolute_sigma": True},
}


def test_a_habit_from_scipy_gets_our_spelling():
    for hint, keywords in HABITS.items():
        with pytest.raises(TypeError, match=hint):
            curve_fit(line, INDEX, INDEX, **keywords)
    for function in (minimize, least_squares, path):
        with pytest.raises(TypeError, match="start as params.\n.*lower= and upper="):
            function(jnp.sum, x0=1.0, bounds=[(0, 1)])
    for model in (lambda x, a, b: a * x + b, lambda x, *p: p[0] * x + p[1]):
        with pytest.raises((TypeError, IndexError), match=r"lambda params, x: f\(x, \*params\)"):
            curve_fit(model, INDEX, INDEX, [1, 1])
    with pytest.raises(TypeError, match="y must be numbers, got datetime64.*unit of time"):
        curve_fit(line, INDEX, INDEX.astype("datetime64[D]"), [1, 1])
    with pytest.raises(TypeError, match="x must be numbers, got datetime64"):
        curve_fit(line, pandas.date_range("2020", periods=12), INDEX, [1, 1])


T = np.linspace(0, 4, 30, dtype="f4")
ROWS = np.where(T[:, None] > 0, np.stack([np.ones(30), np.log(T + 1e-9)], 1), np.nan)
SPOILT = {
    "log": (lambda p, t: p[0] + p[1] * jnp.log(t), T),
    "jitted": (jax.jit(lambda p, t: p[0] + p[1] * jax.nn.softplus(1 / t) * jnp.log(t)), T),
    "log2": (lambda p, t: p[0] + p[1] * jnp.log2(t), T),
    "ndtr": (lambda p, t: 9 * jax.scipy.special.ndtr(p[0] * jnp.log(t) / 9 + p[1] - 2), T),
    "rows": (lambda p, x: x @ p, ROWS),
    "columns": (lambda p, x: p[0] * x[0] + p[1] * x[1], ROWS.T),
    "summed": (lambda p, t: jnp.sum(p[None] * t[:, None] ** np.array([[0, -1]]), 1), T),
}


@pytest.mark.parametrize("name", SPOILT)
@pytest.mark.slow
def test_a_dropped_point_touches_no_derivative(name):
    model, x = SPOILT[name]
    y = 1 + 2 * np.log(T + 0.1) + np.sin(3 * np.arange(30))

    def total(y, x, where=None):
        fit = curve_fit(model, x, y, np.ones(2), where=where)
        return fit.params[0] + fit.standard_errors[0]

    slopes, axis = jax.jit(jax.grad(total, (0, 1))), x.shape.index(30)
    by_y, by_x = slopes(y, x, T > 0)
    expected = slopes(y[1:], np.delete(x, 0, axis))
    assert_trees_close((by_y[1:], np.delete(by_x, 0, axis)), expected, rtol=1e-2, atol=1e-4)
    assert by_y[0] == 0 and not np.take(np.asarray(by_x), 0, axis).any()


@pytest.mark.slow
def test_data_are_replaced_only_where_no_other_point_reads_them():
    rng, keep = np.random.default_rng(0), np.arange(16).reshape(4, 4) % 7 > 0
    keep[2] = keep[:, 1] = False
    other = rng.normal(size=(4, 4)).astype("f4")
    steps = [
        jnp.exp,
        jnp.transpose,
        jax.nn.softplus,
        lambda a: a * other,
        lambda a: a @ other,
        lambda a: other @ a,
        lambda a: jnp.einsum("ij,ikj->ik", a, jnp.stack([other] * 4)),
        lambda a: a + a.T,
        lambda a: a[::-1],
        lambda a: jnp.roll(a, 1, 1),
        lambda a: jnp.cumsum(a, 0),
        lambda a: jnp.sort(a, 1),
        lambda a: a - a.mean(1)[:, None],
        lambda a: a - a[0][None],
        lambda a: a - a.max(),
        lambda a: a.reshape(2, 8).T.reshape(4, 4),
        lambda a: a.reshape(4, 2, 2)[:, ::-1].reshape(4, 4),
        lambda a: jnp.stack([a[:, 1], a[:, 0], a[:, 3], a[:, 3]]),
        lambda a: jnp.concatenate([a[2:], a[:2]]),
        lambda a: jnp.concatenate(jnp.split(a, 2, 1)[::-1], 1),
    ]
    replaced = 0
    for _ in range(200):
        chosen = rng.choice(steps, 3)

        def model(a, chosen=chosen):
            return chosen[0](chosen[1](chosen[2](a)))

        x = rng.uniform(0, 0.3, (4, 4)).astype("f4")
        (safe,) = pointwise.without_dropped(jax.make_jaxpr(model)(x).jaxpr, [x], keep)
        found, expected = (np.array(model(jnp.asarray(a)))[keep] for a in (safe, x))
        np.testing.assert_allclose(found, expected, 1e-5)
        replaced += not np.array_equal(safe, x)
    assert replaced > 25


def test_a_model_that_mixes_points_still_sees_them_all():
    y, where = 2 * np.cumsum(T), np.arange(30) % 3 > 0
    fit = curve_fit(lambda p, t: p * jnp.cumsum(t), T, y, 1.0, where=where)
    assert fit.params == pytest.approx(2, rel=1e-5)


TIMES = 1.7e9 + np.arange(60)


@pytest.mark.parametrize("t", [TIMES, TIMES.astype(int) * 1000 - 999 * np.arange(60)])
@pytest.mark.slow
def test_arguments_keep_their_precision(t):
    y = 2.0 * np.arange(60)

    def loss(k, t, y):
        return jnp.mean((k * (t - t[0]) - y) ** 2)

    def in_a_loop(k, t, y):
        return jax.lax.fori_loop(0, 1, lambda *_: loss(k, t, y), k)

    def solve(k, t):
        return minimize(loss, k, args=(t, y)).params

    opt = jaxwolfe.lbfgs()
    grad = jaxwolfe.value_and_grad_from_state(loss)(0.0, t, y, state=opt.init(0.0))[1]
    assert grad == pytest.approx(jax.grad(loss)(0.0, t, y))
    wolfe = jaxwolfe.exact()
    for found in [
        solve(0.0, t),
        jax.jit(lambda k: solve(k, t))(0.0),
        sweep(solve, (0, None))(np.zeros(1), t)[0],
        minimize(in_a_loop, 0.0, args=(t, y)).params,
        least_squares(lambda k, t: k * (t - t[0]) - y, 0.0, args=(t,)).params,
        curve_fit(lambda k, t: k * (t - t[0]), t, y, 0.0).params,
        path(lambda k, _, t: loss(k, t, y), 0.0, [1.0], args=(t,)).params[0],
        wolfe.update(1.0, wolfe.init(0.0), 0.0, value_fn=loss, t=t, y=y)[0],
    ]:
        assert found == pytest.approx(2, rel=1e-3)


def test_numbers_keep_their_precision_and_arrays_their_contents():
    found = sweep(lambda k, a, b: k * (b - a), (0, None, None))(np.ones(2), 1.7e9, 1.7e9 + 30)
    np.testing.assert_array_equal(found, 30)
    assert minimize(lambda x, a, b: (x - (b - a)) ** 2, 0, args=(1.7e9, 1.7e9 + 30)).params == 30

    def model(x, t):
        t -= t[0]
        return x * t

    t = TIMES.copy()
    assert curve_fit(model, t, 4 * np.arange(60), 0.0).params == pytest.approx(4)
    np.testing.assert_array_equal(t, TIMES)


@pytest.mark.slow
def test_strict_promotion():
    y = (2 * T + np.sin(3 * T)).astype("f4")

    def slope(y, start, **options):
        return curve_fit(line, T, y, start, sigma=0.01, **options)

    def total(target):
        return minimize(
            lambda x: jnp.sum(jnp.cosh(x - target)), jnp.zeros_like(target)
        ).params.sum()

    with jax.enable_x64(True), jax.numpy_dtype_promotion("strict"):
        with jax.numpy_rank_promotion("raise"):
            fits = [
                slope(y, np.ones(2, "f4"), where=T > 0, loss="huber", lower=0),
                slope(y, [1, 1]),
            ]
            fits.append(curve_fit(line, range(30), np.arange(30, dtype="u2"), np.ones(2, "f4")))
            for size in (3, 300):
                np.testing.assert_allclose(jax.grad(total)(jnp.ones(size, "f4")), 1, rtol=1e-4)
        for fit in fits:
            assert fit.success and {x.dtype.name for x in jax.tree.leaves(fit[:4])} == {"float32"}
    np.testing.assert_allclose(fits[1].params, np.polyfit(T, y, 1), rtol=1e-4)


@pytest.mark.slow
def test_parameters_named_value_and_grad():
    params = {"value": jnp.ones(2), "grad": {"value": jnp.ones(())}}

    def loss(p):
        return jnp.sum(p["value"] ** 4) + p["grad"]["value"] ** 2

    from_state = jaxwolfe.value_and_grad_from_state(loss)
    for opt in (jaxwolfe.lbfgs(), optax.lbfgs(linesearch=jaxwolfe.strong_wolfe()), optax.lbfgs()):
        value, grad = from_state(params, state=(state := opt.init(params)))
        updates, state = opt.update(grad, state, params, value=value, grad=grad, value_fn=loss)
        moved = optax.apply_updates(params, updates)
        assert_trees_close(from_state(moved, state=state), jax.value_and_grad(loss)(moved), 1e-5)


@pytest.mark.slow
def test_the_next_custom_vjp():
    before = jax.config.jax_custom_vjp3
    jax.config.update("jax_custom_vjp3", True)
    try:
        halved = jax.custom_vjp(lambda x: x / 2)
        halved.defvjp(lambda x: (x / 2, None), lambda _, change: (change / 2,))
        fit = curve_fit(lambda p, t: halved(p * t), T, T, 1.0, sigma=1.0)
        newton = minimize(lambda x: (halved(x) - 1) ** 2, 0.0, solver=jaxwolfe.newton())
    finally:
        jax.config.update("jax_custom_vjp3", before)
    _, spread = scipy.optimize.curve_fit(lambda t, p: p * t / 2, T, T + T % 1, absolute_sigma=True)
    assert fit.params == pytest.approx(2) and newton.params == pytest.approx(2)
    np.testing.assert_allclose(fit.covariance, spread, rtol=1e-4)


@pytest.mark.parametrize("wrap", [np.array, lambda numbers: np.array(numbers, ">u8")])
def test_wide_integers_in_args_do_not_wrap(wrap):
    data = (wrap([5_000_000_000] * 2),)
    by_squares = least_squares(lambda mean, y: mean - y, 0.0, args=data)
    by_loss = minimize(lambda mean, y: jnp.sum((mean - y) ** 2), 0.0, args=data)
    assert by_squares.success and by_loss.success
    np.testing.assert_allclose([by_squares.params, by_loss.params], 5e9, rtol=1e-6)


def test_one_wide_integer_in_args_is_refused_where_it_would_wrap():
    with pytest.raises(OverflowError):
        least_squares(lambda mean, y: mean - y, 0.0, args=(np.int64(5_000_000_000),))


def test_a_wide_seed_in_args_stays_an_integer():
    def loss(x, seed):
        return (x - jax.random.normal(jax.random.key(seed))) ** 2

    seed = np.array(5_000_000_001)
    fit = minimize(loss, 0.0, args=(seed,))
    np.testing.assert_allclose(fit.params, jax.random.normal(jax.random.key(seed)), rtol=1e-6)


ZONED = pandas.date_range("2024-01-01", periods=12, freq="h", tz="UTC")


@pytest.mark.parametrize(
    "times", [pandas.Series(ZONED), ZONED, pandas.DataFrame({"t": ZONED}), ZONED.to_pydatetime()]
)
def test_times_with_a_zone_get_the_error_of_other_times(times):
    with pytest.raises(TypeError, match="x must be numbers.*Subtract a start"):
        curve_fit(lambda p, t: p[0] * jnp.ravel(t) + p[1], times, INDEX, jnp.ones(2))


@pytest.mark.parametrize(
    "model",
    [
        line,
        lambda p, t: p[0] * (t - jnp.mean(t)) + p[1],
        lambda p, t: p[0] * (t / 3600) + p[1],
        lambda p, t: line(p, t[:, None])[:, 0],
    ],
)
def test_times_that_reach_jax_with_their_origin_are_refused(model):
    with pytest.raises(ValueError, match="x has numbers near 1.7e.09.*Subtract an origin"):
        curve_fit(model, 1.7e9 + 10 * np.arange(60), np.arange(60), np.zeros(2))


def test_a_masked_x_that_would_reach_other_points_is_no_success():
    x = np.ma.masked_equal([0.0, 1, -999, 3, 4, 5], -999)
    y = 2 * (np.arange(6) - x.mean()) + 1
    assert not curve_fit(lambda p, x: line(p, x - x.mean()), x, y, [1, 0]).success
    fit = curve_fit(lambda p, x: line(p, x - np.nanmean(x)), x, y, [1, 0])
    np.testing.assert_allclose(fit.params, [2, 1], rtol=1e-5)


def test_an_unsigned_start_moves_beside_a_key_that_does_not():
    start = {"image": np.array([100, 400], "u2"), "gain": 1.0, "key": jax.random.PRNGKey(0)}
    fit = minimize(lambda p: jnp.sum((p["image"] - 50) ** 2) + (p["gain"] - 2) ** 2, start)
    np.testing.assert_allclose(fit.params["image"], 50, rtol=1e-6)
    assert fit.params["key"] is start["key"]

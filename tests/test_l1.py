"""L1 penalties, judged by scikit-learn and by the conditions for a minimum."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.linear_model import ElasticNet, Lasso, lasso_path

import jaxwolfe
from jaxwolfe import Status, minimize, path
from tests.cases import SOLVERS, assert_trees_close

RNG = np.random.default_rng(0)
X = (RNG.normal(size=(80, 12)) + 0.7 * RNG.normal(size=(80, 1))).astype("float32")
Y = (X[:, :4] @ [2, -1, 0.5, -3] + 4 + RNG.normal(size=80)).astype("float32")
START = {"w": np.zeros(12), "bias": 0.0}
TIGHT = {"tol": 1e-14, "max_iter": 100_000}


def loss(p, y=Y):
    return jnp.mean((X @ p["w"] + p["bias"] - y) ** 2) / 2


def lasso(strength, y=Y, **options):
    return minimize(loss, START, args=(y,), l1={"w": strength, "bias": 0}, **options)


def reference(strength, kind=Lasso, **options):
    model = kind(strength, **TIGHT, **options).fit(X.astype(float), Y.astype(float))
    return {"w": model.coef_, "bias": model.intercept_}


def assert_same_model(found, expected, atol=1e-6):
    np.testing.assert_array_equal(found["w"] == 0, expected["w"] == 0)
    assert_trees_close(found, expected, atol=atol)


@pytest.mark.parametrize(
    "solver", [None, *(pytest.param(s, marks=pytest.mark.slow) for s in SOLVERS)]
)
def test_a_lasso(solver):
    fit = lasso(0.2, solver=solver and solver())
    assert fit.success and 0 < np.sum(fit.params["w"] == 0) < 12
    assert_same_model(fit.params, reference(0.2))
    assert fit.value == pytest.approx(float(loss(fit.params) + 0.2 * abs(fit.params["w"]).sum()))
    assert_trees_close(fit.grad, jax.grad(loss)(fit.params), atol=1e-12)


def test_an_elastic_net_with_bounds():
    def ridge(p):
        return loss(p) + 0.05 * jnp.sum(p["w"] ** 2)

    fit = minimize(ridge, START, l1={"w": 0.1, "bias": None}, lower={"w": 0, "bias": None})
    assert_same_model(fit.params, reference(0.2, ElasticNet, l1_ratio=0.5, positive=True))


def test_bounds_on_either_side_of_zero_and_weights_from_zero_to_infinity():
    rng = np.random.default_rng(1)
    target, start, (lower, upper) = (
        *rng.normal(size=(2, 50, 9)),
        np.sort(rng.normal(size=(2, 50, 9)), 0),
    )
    weights = rng.choice([0, 0.3, 1e30, np.inf], (50, 9))
    weights = np.where((weights > 1) & (lower * upper > 0), 0.5, weights)

    def solve(target, start, l1, lower, upper):
        square = lambda x: jnp.sum((x - target) ** 2) / 2  # noqa: E731
        return minimize(
            square,
            start,
            l1=jnp.minimum(l1, jnp.where(l1 == 1e30, 1e6, jnp.inf)),
            lower=lower,
            upper=upper,
        )

    fits = jax.vmap(solve)(target, start, weights, lower, upper)
    expected = np.clip(np.sign(target) * np.maximum(abs(target) - weights, 0), lower, upper)
    assert fits.success.all() and np.array_equal(fits.params == 0, expected == 0)
    np.testing.assert_allclose(fits.params, expected, atol=1e-7)
    np.testing.assert_array_equal(fits.grad, fits.params - target)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.slow
def test_a_path_is_that_of_scikit_learn_in_any_units(dtype):
    x, y = X.astype(float), Y - Y.astype(float).mean()
    strengths, expected, _ = lasso_path(x, y, alphas=np.geomspace(3, 0.003, 40), **TIGHT)

    def along(unit):
        square = lambda w, _: jnp.mean((X @ w - unit * y) ** 2) / 2  # noqa: E731
        return path(square, np.zeros(12), unit * strengths, l1=lambda strength: strength)

    with jax.enable_x64(dtype == "float64"):
        units = np.array([1e-12, 1, 1e9])
        fits = jax.vmap(along)(units)
    assert fits.success.all() and fits.num_evals[1].mean() < 30
    for found in np.asarray(fits.params, float) / units[:, None, None]:
        np.testing.assert_allclose(found, expected.T, atol=5e-3 if dtype == "float32" else 1e-4)
        assert np.all((found == 0) == (expected.T == 0))


@pytest.mark.slow
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_derivatives_by_the_strength_and_the_data(mode):
    def outputs(strength, shift):
        fit = lasso(strength, Y + shift * X[:, 0] ** 2)
        return fit.params, fit.value, fit.grad

    found, run, h = mode(outputs, (0, 1))(0.2, 0.0), jax.jit(outputs), 1e-3
    for index, (a, b) in enumerate([(h, 0), (0, h)]):
        ends = run(0.2 + a, 0.0 + b), run(0.2 - a, 0.0 - b)
        expected = jax.tree.map(lambda up, down: (up - down) / (2 * h), *ends)
        by_one = jax.tree.map(lambda _, pair, index=index: pair[index], expected, found)
        assert_trees_close(by_one, expected, atol=1e-4)


def test_callbacks_and_stop_see_only_the_parameters():
    steps = []
    fit = lasso(0.2, callback=steps.append, stop=lambda info: jnp.abs(info.grad["bias"]) < 0.1)
    assert fit.status == Status.STOPPED and abs(fit.grad["bias"]) < 0.1 < abs(steps[0].grad["bias"])
    for step in steps:
        assert step.value == pytest.approx(
            float(loss(step.params) + 0.2 * abs(step.params["w"]).sum())
        )
        assert_trees_close(step.grad, jax.grad(loss)(step.params), atol=1e-12)
    assert_trees_close(fit.params, steps[-1].params)


@pytest.mark.slow
def test_a_curvature_serves_the_next_strength_of_a_sweep():
    _, learnt = lasso(0.2, return_curvature=True)
    fits = jaxwolfe.sweep(lambda strength: lasso(strength, curvature=learnt))(np.array([0.0, 0.3]))
    assert_same_model(jax.tree.map(lambda x: x[1], fits.params), reference(0.3))
    assert_trees_close(
        jax.tree.map(lambda x: x[0], fits.params), minimize(loss, START).params, atol=1e-6
    )


@pytest.mark.slow
def test_mixed_leaves_and_aux():
    def fun(p):
        return jnp.sum((p["a"] - 1) ** 2).astype(float) + abs(p["z"] - 1j) ** 2, p["a"].sum()

    start = {"a": np.zeros(2, "float32"), "z": 1 + 0j}
    fit = minimize(fun, start, has_aux=True, l1={"a": [1, 3], "z": 0})
    assert_trees_close(
        (fit.params, fit.aux), ({"a": np.float32([0.5, 0]), "z": 1j}, 0.5), atol=1e-5
    )
    with pytest.raises(ValueError, match=r"params\['z'\] is complex"):
        minimize(fun, start, has_aux=True, l1=1.0)


def test_bad_weights():
    for bad in (-1.0, np.nan):
        with pytest.raises(ValueError, match=r"l1 for params\['w'\] must be at least 0"):
            lasso(bad)
    with pytest.raises(ValueError, match=r"l1 for params\['w'\] must broadcast"):
        lasso(np.ones(5))
    with pytest.raises(TypeError, match="Only path"):
        minimize(loss, START, l1=lambda strength: strength)
    fits = jax.vmap(lasso)(np.array([-1.0, np.nan, 0.2]))
    assert list(fits.status) == [Status.STALLED, Status.STALLED, Status.SUCCESS]
    assert not np.any(fits.params["w"][:2])


@pytest.mark.slow
def test_a_stiff_loss_does_not_keep_pulling_weights_off_0():
    """With counts of 1e5 to 1e6, these take over twice the evaluations with no proportioning."""
    rng = np.random.default_rng(7)
    x = rng.normal(size=(20, 100, 200))
    log_rates = x[..., :3] @ [4, 3, -2]
    chosen = np.flatnonzero(np.abs(log_rates.max(1) / np.log(10) - 5.4) < 0.4)[:4]
    x, counts = x[chosen], rng.poisson(np.exp(log_rates[chosen])).astype(float)

    def loss(params, x, counts):
        log_rate = x @ params[0] + params[1]
        return jnp.mean(jnp.exp(log_rate) - counts * log_rate)

    def solve(data):
        return jaxwolfe.minimize(loss, (np.zeros(200), 0.0), args=data, l1=(1.0, 0.0))

    fits = jax.lax.map(solve, (x, counts))
    with jax.enable_x64(False):
        coarse = jax.lax.map(solve, (np.float32(x), np.float32(counts)))
    weights, grad = fits.params[0], jax.vmap(jax.grad(loss))(fits.params, x, counts)[0]
    assert fits.success.all() and coarse.success.all() and fits.num_evals.mean() < 3000
    np.testing.assert_allclose(grad[weights != 0], -np.sign(weights[weights != 0]), atol=1e-3)
    assert np.abs(grad[weights == 0]).max() <= 1
    np.testing.assert_allclose(coarse.params[0], weights, atol=0.01)

"""Least squares, curve fits and their errors."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxwolfe
from jaxwolfe import Status, covariance, curve_fit, least_squares, standard_errors
from tests.cases import assert_trees_close

T = np.linspace(0, 4, 40, dtype="float32")  # JAX cannot reuse a float64 one across precisions.
TRUTH, START = np.array([200.0, 1.3, 20]), np.array([150.0, 1, 5])
TIGHT = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15}


def decay(p, t, library=jnp):
    return p[0] * library.exp(-p[1] * t) + p[2]


def noisy(*shape):
    return decay(TRUTH, T, np) + 3 * np.random.default_rng(0).normal(size=(*shape, T.size))


@pytest.mark.parametrize("loss", [None, "huber", "soft_l1", "cauchy"])
def test_against_scipy(loss):
    y = noisy() + 60 * (np.arange(40) % 9 == 4)
    options = {"loss": loss or "linear", "f_scale": 4.0, **TIGHT}
    theirs = scipy.optimize.least_squares(lambda p: decay(p, T, np) - y, START, **options)
    _, spread = scipy.optimize.curve_fit(
        lambda t, *p: decay(p, t, np), T, y, theirs.x, method="trf", **options
    )
    fit = curve_fit(decay, T, y, START, loss=loss, loss_scale=4.0)
    assert fit.status == Status.SUCCESS
    np.testing.assert_allclose(fit.params, theirs.x, rtol=1e-6)
    assert fit.chi_square == pytest.approx(2 * theirs.cost)
    np.testing.assert_allclose(fit.covariance, spread, rtol=1e-4)


@pytest.mark.slow
def test_sigma_is_absolute_and_masked_points_count_for_nothing():
    sigma, used, y = np.linspace(1, 5, 40), np.arange(40) % 4 > 0, noisy()
    expected = scipy.optimize.curve_fit(
        lambda t, *p: decay(p, t, np),
        T[used],
        y[used],
        START,
        sigma[used],
        absolute_sigma=True,
        **TIGHT,
    )
    t, y, sigma = (np.where(used, item, np.nan) for item in (T, y, sigma))

    def fit(y):
        return curve_fit(decay, t, y, START, sigma=sigma, where=used)

    assert_trees_close((fit(y).params, fit(y).covariance), expected, rtol=1e-5)
    assert np.isfinite(jax.jit(jax.grad(lambda y: fit(y).params[1]))(y)).all()


@pytest.mark.slow
def test_one_standard_error_covers_the_truth_and_bad_pixels_stay_apart(float32):
    counts, used = noisy(4000).round().astype("uint16"), np.ones((4000, 40), bool)
    used[0, 2:] = used[1] = False

    def fit(y, where):
        return curve_fit(decay, T, y, START, where=where)

    fits = jax.jit(jax.vmap(fit))(counts, used)
    assert fits.success[2:].all() and np.isinf(fits.standard_errors[:2]).all()
    covered = np.abs(fits.params - TRUTH)[2:] < fits.standard_errors[2:]
    np.testing.assert_allclose(covered.mean(0), 0.68, atol=0.025)
    spoilt = jax.jit(jax.vmap(fit))(np.where(np.arange(4000)[:, None] == 5, np.nan, counts), used)
    assert spoilt.status[5] == Status.NON_FINITE and np.all(spoilt.params[5] == START)
    np.testing.assert_allclose(spoilt.params[6:], fits.params[6:], rtol=1e-5)


@pytest.mark.slow
def test_bounds_pytrees_aux_and_derivatives():
    y = noisy()

    def fit(y, ceiling):
        def residuals(p):
            errors = decay([p["size"], *p["rest"]], T) - y
            return {"early": errors[:7], "late": errors[7:]}, {"first": errors[0], "name": "decay"}

        start = {"size": 150, "rest": (1.0, 5.0)}
        return least_squares(residuals, start, upper={"size": ceiling, "rest": None}, has_aux=True)

    def theirs(y, ceiling):
        found = scipy.optimize.least_squares(
            lambda p: decay([ceiling, *p], T, np) - y, [1, 5], **TIGHT
        )
        return found.x[0]

    found = fit(y, 190.0)
    assert (found.status, found.params["size"], found.aux["name"]) == (Status.SUCCESS, 190, "decay")
    assert found.params["rest"][0] == pytest.approx(theirs(y, 190))
    assert found.grad["size"] < 0
    slope = (theirs(y + 1e-2 * T, 190.01) - theirs(y - 1e-2 * T, 189.99)) / 2e-2
    for mode in (jax.jacfwd, jax.jacrev):
        derivative = jax.jit(mode(lambda e: fit(y + e * T, 190 + e).params["rest"][0]))(0.0)
        assert derivative == pytest.approx(slope, rel=1e-3)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.slow
def test_stopping_does_not_depend_on_units(dtype):
    rng = np.random.default_rng(0)
    units, scale = 10 ** rng.uniform(-6, 6, (50, 3)), 10 ** rng.uniform(-8, 8, 50)

    def fit(units, scale):
        return least_squares(lambda p: scale * (decay(p / units, T) - noisy()), START * units)

    with jax.enable_x64(dtype == "float64"):
        fits = jax.jit(jax.vmap(fit))(units, scale)
    assert np.all(fits.status == Status.SUCCESS) and np.ptp(fits.num_evals) <= 2
    found = np.asarray(fits.params) / units
    np.testing.assert_allclose(found / found[0], 1, rtol=1e-4 if dtype == "float32" else 1e-8)


def halved(x):
    function = jax.custom_vjp(lambda x: x / 2)
    function.defvjp(lambda x: (x / 2, None), lambda _, change: (change / 2,))
    return function(x)


AWKWARD = {
    "zero residuals": (lambda p: decay(p, T) - decay(TRUTH, T), START),
    "a start near 0": (lambda p: decay(p, T) - decay(TRUTH, T), np.array([150, 1, 1e-12])),
    "rank-deficient": (lambda p: (p[0] * p[1] + 0 * p[2] - 3) * T, np.ones(3)),
    "too few residuals": (lambda p: jnp.sum(p**2) - 4, np.arange(1.0, 4)),
    "reverse mode only": (lambda p: halved(decay(p, T) - decay(TRUTH, T)), START),
    "complex": (lambda z: z**3 - 1j, 1 + 0.2j),
    "by a library": (lambda p: jnp.cumsum(p + p**3) - np.arange(40), np.ones(40)),
    "by products": (
        lambda p: [p[1:] - p[:-1] ** 2, 1e3 * jnp.tanh(p[0] - 0.5)],
        np.full(3000, 0.3),
    ),
    "by products in reverse": (lambda p: halved(p + p**3 - 1), np.zeros(600)),
}


@pytest.mark.parametrize("name", AWKWARD)
@pytest.mark.slow
def test_awkward_problems(name):
    fit = least_squares(*AWKWARD[name])
    budget = 100 if name == "a start near 0" else 60  # It grows warily, by 13 powers of ten.
    assert fit.success and fit.value < 1e-20 and fit.num_evals < budget


@pytest.mark.slow
def test_memory_stays_in_proportion(float32):
    def scratch(fun, unknowns, residuals):
        kinds = (jax.ShapeDtypeStruct((n,), "float32") for n in (unknowns, residuals))
        solve = jax.jit(lambda p, t: least_squares(fun, p, args=(t,)).params)
        return solve.lower(*kinds).compile().memory_analysis().temp_size_in_bytes

    assert scratch(decay, 3, 10**6) < 20 * 4e6
    assert scratch(lambda p, t: jnp.sin(p[:, None] * t.reshape(-1, 10)), 5000, 50_000) < 50 * 2e5


def test_covariance_of_a_likelihood():
    data = np.random.default_rng(0).normal(3, 2, 50)

    def loss(p):
        level = p["mean"] + p["twins"].sum() * (np.arange(50) % 2)
        return jnp.sum(
            jnp.log(p["sd"]) + (data - level - p["tied"] * T[3]) ** 2 / (2 * p["sd"] ** 2)
        )

    start = {"mean": 0.0, "sd": 1.0, "tied": 0.0, "twins": np.zeros(2)}
    box = {
        "lower": {"mean": None, "sd": 0.1, "tied": 0, "twins": None},
        "upper": {"mean": None, "sd": None, "tied": 0, "twins": None},
    }
    best = jaxwolfe.minimize(loss, start, **box).params
    errors, sd = standard_errors(loss, best, **box), float(best["sd"])
    expected = {"mean": sd / 5, "sd": sd / 10, "tied": 0, "twins": np.full(2, np.inf)}
    assert_trees_close(errors, expected, rtol=1e-6)
    assert not covariance(loss, best, **box)[2].any()
    assert np.isinf(covariance(lambda x: -(x**2), 0.0)).all()


MISTAKES = {
    r"y must have the model's shape, \(40,\), got \(40, 1\)": {"y": np.ones((40, 1))},
    r"sigma must be a number or have the shape of y, \(40,\), got \(40, 1\)": {
        "sigma": np.ones((40, 1))
    },
    "sigma must be positive, got 0": {"sigma": T},
    "where must be booleans": {"where": np.ones(39, bool)},
    "loss must be None or one of .*got 'l1'": {"loss": "l1"},
    "got loss_scale=0": {"loss_scale": 0},
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistake(message):
    with pytest.raises(ValueError, match=message):
        curve_fit(**{"model": decay, "x": T, "y": T, "params": START} | MISTAKES[message])


def test_a_bound_does_not_shrink_the_errors():
    x = np.linspace(0, 1, 20)
    design, y = np.c_[x, np.ones(20)], x - 0.02
    expected = 0.1 * np.sqrt(np.diag(np.linalg.inv(design.T @ design)))
    fit = jaxwolfe.curve_fit(lambda p, x: p[0] * x + p[1], x, y, [1, 1], sigma=0.1, lower=0.0)
    assert fit.params[1] == 0
    np.testing.assert_allclose(fit.standard_errors, expected)

    def errors(**bounds):
        loss = lambda p: jnp.sum((design @ p - y) ** 2) / 0.02  # noqa: E731
        return jaxwolfe.standard_errors(loss, fit.params, lower=0.0, **bounds)

    np.testing.assert_allclose(errors(), expected)
    np.testing.assert_allclose(errors(upper=[None, 0]), [0.1 / np.linalg.norm(x), 0])

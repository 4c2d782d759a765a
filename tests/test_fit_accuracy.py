"""Curve fits and their error bars are right in float32, in any units and far from the origin."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxwolfe
from jaxwolfe import Status, curve_fit, least_squares

both_dtypes = pytest.mark.parametrize("dtype", ["float32", "float64"])


def wiggle(size):
    return np.sin(3 * np.arange(size))


def single(array):
    return np.asarray(array, "float32")


def by_scipy(model, x, y, start):
    """In float64, with the errors from an SVD."""
    x, y, units = np.asarray(x, float), np.asarray(y, float), np.abs(np.asarray(start, float))
    with jax.enable_x64(True):
        residuals = jax.jit(lambda z: model(z * units, x) - y)
        jacobian = jax.jit(lambda z: jnp.nan_to_num(jax.jacrev(residuals)(z)))
        tight = {"xtol": 1e-15, "ftol": 1e-15, "gtol": None, "x_scale": "jac"}
        fit = scipy.optimize.least_squares(residuals, np.sign(start), jacobian, **tight)
    _, lengths, axes = np.linalg.svd(fit.jac, full_matrices=False)
    variances = np.sum((axes.T / lengths) ** 2, 1) * 2 * fit.cost / (y.size - units.size)
    return fit.x * units, np.sqrt(variances) * units


def assert_right(fit, expected, within=0.1):
    """The parameters `within` this share of an error, and the errors within 2%."""
    params, errors = expected
    assert np.all(fit.success)
    np.testing.assert_allclose((np.asarray(fit.params, float) - params) / errors, 0, atol=within)
    np.testing.assert_allclose(np.asarray(fit.standard_errors, float) / errors, 1, rtol=0.02)


def line(p, x):
    return p[0] * x + p[1]


def test_a_line_in_years(float32):
    x, y = 2010 + np.arange(15), 2 * np.arange(15) + wiggle(15)
    fit = curve_fit(line, x, y, np.ones(2))
    assert_right(fit, by_scipy(line, x, y, [2, -4e3]))
    np.testing.assert_allclose(fit.standard_errors, [0.0487, 98.3], rtol=2e-3)


@pytest.mark.slow
def test_a_line_in_unix_times(float32):
    x, y = single(1.7e9 + 900 * np.arange(96)), 20 + 0.1 * np.arange(96) + 0.3 * wiggle(96)
    fit = curve_fit(line, x, y, np.ones(2))
    assert_right(fit, by_scipy(line, x, y, [1e-4, -2e5]), within=0.33)
    np.testing.assert_allclose(fit.params[0], 1.112e-4, atol=fit.standard_errors[0] / 3)


@pytest.mark.slow
def test_a_peak_on_a_parabola_far_from_0(float32):
    def model(p, x):
        return p[0] * jnp.exp(-0.5 * ((x - p[1]) / p[2]) ** 2) + p[3] + p[4] * x + p[5] * x**2

    x, truth = single(np.linspace(1500, 1560, 120)), np.array([900, 1530, 8, 2.3e4, -30, 0.01])
    y = single(model(truth, x) + 30 * np.random.default_rng(0).normal(size=120))
    fit = curve_fit(model, x, y, np.array([800, 1528, 7, 1, 1, 1]))
    assert_right(fit, by_scipy(model, x, y, truth), within=0.2)


@pytest.mark.slow
def test_a_narrow_valley_that_bends(float32):
    def model(p, x):
        return p[0] * (p[1] + x) ** (-1 / p[2])

    rng, x, truth = np.random.default_rng(0), single(np.linspace(7, 12, 150)), [-2500, 47, 0.93]
    y = single(model(truth, x.astype(float)) + 2e-3 * rng.normal(size=150))
    starts = truth * rng.uniform(0.85, 1.15, (8, 3))
    fits = jax.vmap(lambda start: curve_fit(model, x, y, start))(starts)
    params, errors = by_scipy(model, x, y, truth)
    assert fits.success.all()
    np.testing.assert_allclose((fits.params - params) / errors, 0, atol=0.33)


def decay(p, x):
    return p[0] * jnp.exp(-x / p[1]) + p[2]


X = single(np.linspace(0, 5, 80))
DECAY = 4 * np.exp(-X / 0.8) + 1 + 0.05 * wiggle(80)


@pytest.mark.parametrize("from_ones", [False, True])
@pytest.mark.slow
def test_any_units(from_ones, float32):
    sizes = np.array([1e-20, 1e-17, 1e-12, 1e-6, 1, 1e6, 1e12, 1e19, 1e20])[:, None]
    units = sizes ** np.array([1, 0, 1])
    starts = np.ones_like(units) if from_ones else units * [3, 1, 2]
    fits = jax.vmap(lambda y, start: curve_fit(decay, X, y, start))(sizes * DECAY, starts)
    assert_right(fits, units * np.array(by_scipy(decay, X, DECAY, [4, 1, 1]))[:, None])
    assert np.all(fits.status == Status.SUCCESS)
    assert fits.num_evals.max() < (100 if from_ones else 10)


@pytest.mark.slow
def test_one_coarse_parameter(float32):
    def model(p, x):
        return p[0] * jnp.exp(-0.5 * ((x - p[1]) / p[2]) ** 2) + p[3]

    x, truth = single(np.linspace(1549.9, 1550.1, 101)), np.array([1000, 1550, 0.01, 100])
    y = single(model(truth, x) + 2 * wiggle(101))
    fit = curve_fit(model, x, y, np.array([800, 1550.005, 0.015, 80]))
    assert_right(fit, by_scipy(model, x, y, truth))
    assert fit.num_evals < 15


def hill(p, x):
    return p[0] / (1 + (x / p[1]) ** p[2])


@both_dtypes
@pytest.mark.slow
def test_a_dose_of_0(dtype):
    x = np.array([0, 0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30])
    y = hill([100, 0.5, 0.8], x) + wiggle(9)
    with jax.enable_x64(dtype == "float64"):
        # In a batch, beside a fit that needs no mending.
        fit = jax.vmap(lambda x: curve_fit(hill, x, y, np.array([100.0, 1, 1])))
        fits = fit(np.stack([x, np.maximum(x, 1e-20)]))
    assert_right(fits, by_scipy(hill, np.maximum(x, 1e-20), y, [100, 0.5, 0.8]))
    np.testing.assert_allclose(fits.params[0], [99.99, 0.4999, 0.8015], rtol=2e-4)


@pytest.mark.slow
def test_an_exp_that_overflows(float32):
    def model(p, x):
        return p[0] / (1 + jnp.exp(-p[1] * (x - p[2])))

    x = 2.0 * np.arange(100)
    y = model([5000, 0.15, 110], x) + 50 * np.sin(3 * x)
    fit = curve_fit(model, x, y, np.array([5000, 1.0, 100]))
    assert_right(fit, by_scipy(model, x, y, [5000, 0.15, 110]))


@pytest.mark.slow
def test_differences_stay_inside_the_bounds():
    def residuals(p):
        return jnp.stack([p[0] - 3, 1 + jnp.sqrt(p[1]), 1 + jnp.sqrt(2 - p[2])])

    fit = least_squares(residuals, np.ones(3), lower=0, upper=np.array([9, 9, 2]))
    assert fit.success
    np.testing.assert_allclose(fit.params, [3, 0, 2])


@both_dtypes
@pytest.mark.slow
def test_what_the_data_do_not_determine_has_an_infinite_error(dtype):
    def twice(p, x):
        return decay([p[0] * jnp.exp(p[3]), p[1], p[2] + 0 * p[4]], x)

    with jax.enable_x64(dtype == "float64"):
        fit = curve_fit(twice, X, DECAY, np.array([3, 1, 2, 0.1, 7]), sigma=0.05)
        plain = curve_fit(decay, X, DECAY, np.array([3.0, 1, 2]), sigma=0.05)
    expected = np.where([0, 1, 1, 0, 0], np.pad(plain.standard_errors, (0, 2)), np.inf)
    assert fit.success and abs(fit.params[3]) < 1 and fit.params[4] == 7
    np.testing.assert_allclose(fit.standard_errors, expected, rtol=1e-3)


@pytest.mark.slow
def test_a_fit_that_fails_far_from_the_minimum_has_no_errors():
    fit = jax.vmap(lambda n: curve_fit(decay, X, DECAY, np.array([3.0, 1, 2]), max_iters=n))
    fits = fit(np.array([0, 3]))
    assert not fits.success.any()
    assert np.isinf(fits.standard_errors[0]).all() and np.isfinite(fits.standard_errors[1]).all()


def test_standard_errors_are_infinite_away_from_the_minimum(float32):
    def errors(mean, unit):
        return jaxwolfe.standard_errors(lambda m: unit * jnp.sum((m - X) ** 2) / 2, mean)

    found = jax.vmap(errors)(np.array([2.5, 2.6, 2.7, 2.50001, 3]), np.array([1, 1, 1, 1e20, 1e20]))
    np.testing.assert_allclose(found * 80**0.5, [1, 1, np.inf, 1e-10, np.inf], rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("loss", [None, "huber", "soft_l1", "cauchy"])
def test_the_derivative_of_an_error(loss):
    @jax.jit
    def error(sigma):
        fit = curve_fit(decay, X, DECAY, np.array([3.0, 1, 2]), sigma=sigma, loss=loss)
        return fit.standard_errors[1] + fit.covariance[0, 1]

    slope = (error(0.04 + 1e-6) - error(0.04 - 1e-6)) / 2e-6
    np.testing.assert_allclose(jax.jit(jax.grad(error))(0.04), slope, rtol=1e-4)


def peak(p, x):
    return p[0] * jnp.exp(-0.5 * ((x - p[1]) / p[2]) ** 2) + p[3]


BINS, PEAK = np.linspace(-5, 5, 100), np.array([20, 0.3, 1, 1])


@pytest.mark.slow
def test_the_errors_of_poisson_fits_match_their_scatter(float32):
    counts = np.random.default_rng(0).poisson(peak(PEAK, BINS), (2000, 100))

    def fit(counts):
        return curve_fit(peak, BINS, counts, np.array([5, 0, 1.5, 2]), likelihood="poisson")

    fits = jax.vmap(fit)(counts)
    pulls = (fits.params.at[:, 2].apply(jnp.abs) - PEAK) / fits.standard_errors
    assert fits.success.all()
    np.testing.assert_allclose(pulls.mean(0), 0, atol=0.15)
    np.testing.assert_allclose(pulls.std(0), 1, atol=0.07)
    assert fit_fails(jax.vmap(fit)(np.where(np.arange(100) == 7, -1, counts)))


def fit_fails(fits):
    return np.all(fits.status == Status.NON_FINITE) and np.isinf(fits.standard_errors).all()


@pytest.mark.slow
def test_a_poisson_fit_is_the_maximum_of_the_likelihood():
    counts, used = np.random.default_rng(1).poisson(peak(PEAK, BINS)), np.arange(100) % 7 > 0

    def deviance(p):
        rates = np.asarray(peak(p, BINS))
        return 2 * np.sum(scipy.special.kl_div(counts, rates)[used])

    fit = curve_fit(peak, BINS, np.where(used, counts, -1), PEAK, where=used, likelihood="poisson")
    tight = {"xatol": 1e-9, "fatol": 1e-13, "maxiter": 5000}
    best = scipy.optimize.minimize(deviance, PEAK, method="Nelder-Mead", options=tight)
    np.testing.assert_allclose(fit.params, best.x, rtol=1e-5)
    assert fit.chi_square == pytest.approx(best.fun)
    jacobian = jax.jacfwd(peak)(fit.params, BINS[used])
    information = jacobian.T / peak(fit.params, BINS[used]) @ jacobian
    np.testing.assert_allclose(fit.covariance, np.linalg.inv(information), rtol=1e-6)


POISSON_MISTAKES = {
    "takes no sigma or loss": {"sigma": 1.0},
    "no sigma or loss": {"loss": "huber"},
    "counts of 0 or more, got -2": {"y": np.full(100, -2)},
    "likelihood must be None or 'poisson', got 'normal'": {"likelihood": "normal"},
}


@pytest.mark.parametrize("message", POISSON_MISTAKES)
def test_poisson_mistake(message):
    given = {"model": peak, "x": BINS, "y": np.ones(100), "params": PEAK, "likelihood": "poisson"}
    with pytest.raises(ValueError, match=message):
        curve_fit(**given | POISSON_MISTAKES[message])


@pytest.mark.slow
def test_a_fit_prints_as_values_and_errors():
    def fit(y):
        start = {"size": 3e-9, "shape": {"time": np.ones(1), "level": 2e-9}}
        model = lambda p, x: decay([p["size"], *p["shape"]["time"], p["shape"]["level"]], x)  # noqa: E731
        return curve_fit(model, X, 1e-9 * y, start)

    fits = jax.vmap(fit)(np.stack([DECAY, 2 * DECAY, np.nan * DECAY]))
    assert str(jax.tree.map(lambda leaf: leaf[0], fits)).splitlines() == [
        "shape.level    (9.993 ± 0.066)e-10",
        "shape.time[0]  0.8004 ± 0.0074",
        "size           (4.001 ± 0.019)e-09",
        "χ²             1.01567e-19",
        "status         SUCCESS",
    ]
    lines = str(fits).splitlines()
    assert lines[0] == "3 fits. Of the 2 that succeeded:"
    assert lines[-1].endswith("<2 SUCCESS, 1 NON_FINITE>") and len(lines) == 6
    assert str(jax.eval_shape(fit, DECAY)).startswith("FitResult(")


def test_a_minimum_where_the_jacobian_vanishes(float32):
    fits = jax.vmap(lambda x: least_squares(lambda p: p**2 + 1, x))(np.linspace(0.3, 5, 16))
    assert fits.success.all()
    np.testing.assert_allclose(fits.params, 0, atol=1e-3)


@pytest.mark.slow
def test_a_second_fit_does_not_compile_again(compilations, float32):
    for shift in range(2):
        compilations.clear()
        curve_fit(line, X + shift, DECAY, np.ones(2))
    assert not compilations

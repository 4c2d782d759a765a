"""The derivatives of a minimum are right, or visibly not."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint

import jaxwolfe
from jaxwolfe import minimize
from jaxwolfe.derivatives.checked_solve import MAX_DENSE

both_modes = pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])


@both_modes
def test_raw_units(mode, float32):
    t = np.linspace(0, 5, 50)

    def fit(s):
        y = s * 1e5 * np.exp(-t / 2)
        found = minimize(
            lambda p: jnp.sum((p[0] * jnp.exp(-p[1] * t) - y) ** 2), np.array([8e4, 0.4])
        )
        return found.params, found.success

    (by_size, by_rate), success = jax.jit(mode(fit, has_aux=True))(1.0)
    assert success
    assert by_size == pytest.approx(1e5, rel=1e-4)
    assert by_rate == pytest.approx(0, abs=1e-5)


def regression_derivative(mode, x, y, change):
    """The derivative of least-squares weights as `y` moves along `change`, at the solution."""

    def fit(t):
        start = jnp.linalg.lstsq(x, y)[0]
        return minimize(lambda w: jnp.sum((x @ w - y - t * change) ** 2), start, max_iters=0).params

    return mode(fit)(0.0) if mode is jax.jacfwd else jax.grad(lambda t: fit(t)[0])(0.0)


@both_modes
@pytest.mark.parametrize("size", [6, MAX_DENSE + 4])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.slow
def test_any_units_and_any_condition_give_the_right_number_or_nan(mode, size, dtype):
    rng = np.random.default_rng(0)
    digits = np.array([0, 1, 2, 3, 4, 5, 6, 7]) * (1 if dtype == "float32" else 2)
    left, right = (np.linalg.qr(rng.normal(size=(n, size)))[0] for n in (2 * size, size))
    units = 10 ** rng.uniform(-4, 4, size)
    x = np.stack([left * np.logspace(0, -d / 2, size) @ right * units for d in digits]).astype(
        dtype
    )
    expected = rng.uniform(1, 2, size) / units
    change = (x @ expected).astype(dtype)

    with jax.enable_x64(dtype == "float64"):
        found = jax.lax.map(lambda d: regression_derivative(mode, d[0], d[1], d[1]), (x, change))
    errors = np.abs(np.reshape(found, (len(x), -1)) / expected[: np.size(found[0])] - 1).max(1)
    assert np.all(errors[:4] < (2e-3 if dtype == "float32" else 1e-6)), errors
    assert not np.any(errors > (0.02 if dtype == "float32" else 1e-3)), errors


@both_modes
def test_no_condition_gives_a_wrong_number_however_the_rounding_falls(mode, float32):
    rng, count = np.random.default_rng(0), 1200
    left, right = (np.linalg.qr(rng.normal(size=(count, rows, 6)))[0] for rows in (12, 6))
    lengths = np.logspace(0, -rng.uniform(2, 4, count), 6).T
    x = (left * lengths[:, None] @ right).astype("float32")
    found = jax.lax.map(lambda x: regression_derivative(mode, x, x.sum(1), x.sum(1)), x)
    errors = np.abs(np.reshape(found, (count, -1)) - 1).max(1)
    assert np.mean(errors < 0.02) > 0.3 and not np.any(errors > 0.02), np.nanmax(errors)


@both_modes
@pytest.mark.slow
def test_a_raw_year_is_not_taken_for_a_flat_direction(mode, float32):
    x = np.stack([np.ones(11), np.arange(2010.0, 2021)], 1)
    change = x @ np.array([-2015.0, 1])
    found = regression_derivative(mode, x, np.ones(11), change)
    assert np.ravel(found)[0] == pytest.approx(-2015, rel=1e-2)


@pytest.mark.parametrize("size", [6, MAX_DENSE + 4])
def test_one_soft_direction_among_many_gives_the_right_number_or_nan(size, float32):
    rng = np.random.default_rng(0)
    x = np.repeat(rng.normal(size=(1, 2 * size, size)), 5, axis=0)
    x[:, :, 0], x[:, :, 1] = 1, np.array([1, 30, 1e3, 3e3, 1e4])[:, None] + x[:, :, 1]
    expected = np.ones((5, size))
    expected[:, 1] = 0
    change = np.einsum("pij,pj->pi", x, expected)

    found = jax.lax.map(lambda d: regression_derivative(jax.jacfwd, *d), (x, change, change))
    errors = np.abs(found - expected).max(1)
    assert np.all(errors[:2] < 2e-3) and not np.any(errors > 0.02), errors


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_more_unknowns_than_rows_give_the_right_number_unless_one_is_too_soft(dtype):
    rng, size = np.random.default_rng(0), MAX_DENSE + 44
    rows = np.linalg.qr(rng.normal(size=(6, size, size // 2)))[0].mT
    x, expected = rows.copy(), rng.normal(size=(6, size // 2))
    x[:, 0] *= np.array([1, 0.1, 1e-2, 1e-3, 3e-4, 2e-4])[:, None]
    change = x @ rows.mT @ expected[..., None]

    with jax.enable_x64(dtype == "float64"):
        data = x.astype(dtype), change[..., 0].astype(dtype)
        found = jax.lax.map(lambda d: regression_derivative(jax.jacfwd, d[0], d[1], d[1]), data)
    errors = np.abs((rows @ np.asarray(found)[..., None])[..., 0] - expected).max(1)
    assert np.all(errors[:2] < 1e-3) and not np.any(errors > 0.02), errors


def test_a_symmetry_that_leaves_the_hessian_slightly_indefinite():
    rng = np.random.default_rng(0)
    start = rng.normal(size=(60, 3)), rng.normal(size=(3, 40))
    y = rng.normal(size=(60, 3)) @ rng.normal(size=(3, 40)) + 0.3 * rng.normal(size=(60, 40))

    def nuclear_norm(decay):
        def loss(p):
            return jnp.sum((p[0] @ p[1] - y) ** 2) + decay * sum(jnp.sum(part**2) for part in p)

        return jnp.sum(minimize(loss, start).params[0] ** 2)

    # Each of the three singular values shrinks by the decay.
    assert jax.jit(jax.grad(nuclear_norm))(1.0) == pytest.approx(-3, rel=1e-4)


@both_modes
@pytest.mark.parametrize("features", [3, MAX_DENSE // 3])
@pytest.mark.slow
def test_a_flat_direction_that_nothing_depends_on(mode, features, float32):
    rng = np.random.default_rng(0)
    x, labels = rng.normal(size=(60, features)), np.eye(3)[rng.integers(3, size=60)]

    def held_out(decay, classes):
        def error(p, rows):
            bias = jnp.pad(p["bias"], (0, 3 - classes))  # With all three, their sum is free.
            return -jnp.sum(labels[rows] * jax.nn.log_softmax(x[rows] @ p["w"] + bias))

        start = {"w": np.zeros((features, 3)), "bias": np.zeros(classes), "unused": 1.0}
        fit = minimize(lambda p: error(p, slice(40)) + decay * jnp.sum(p["w"] ** 2), start)
        return error(fit.params, slice(40, None))

    derivative = jax.jit(mode(held_out), static_argnums=1)
    for decay in [2.0, *np.geomspace(0.5, 5, 200).tolist()]:  # Each rounds in another way.
        assert derivative(decay, 3) == pytest.approx(float(derivative(decay, 2)), rel=1e-3)


@pytest.mark.parametrize("size", [2, MAX_DENSE + 1])
@pytest.mark.slow
def test_a_push_along_a_flat_direction_gives_nan(size):
    def solved(tilt):
        return minimize(lambda x: jnp.sum(jnp.diff(x) ** 2) + tilt * x[0], np.ones(size)).params

    assert np.isnan(jax.jacfwd(solved)(0.0)).all()
    assert np.isnan(jax.grad(lambda tilt: solved(tilt)[0])(0.0))


@both_modes
def test_the_value_needs_no_solve(mode, float32):
    rng = np.random.default_rng(0)
    y, start = rng.normal(size=(6, 5)), (rng.normal(size=(6, 2)), rng.normal(size=(2, 5)))

    def fit(y):
        found = minimize(lambda p: jnp.sum((p[0] @ p[1] - y) ** 2), start)
        return found.value, found.params

    compiled = jax.jit(mode(fit, has_aux=True)).lower(y).compile()
    derivative, (u, v) = compiled(y)
    np.testing.assert_allclose(derivative, 2 * (y - u @ v), atol=1e-5)
    assert "syevd" not in compiled.as_text()


TIMES = np.linspace(0, 2, 5)


def decay_rate(integrate, c, solver=None):
    return minimize(
        lambda k: jnp.sum((integrate(k) - jnp.exp(-c * TIMES)) ** 2), 0.5, solver=solver
    )


@pytest.mark.slow
def test_an_objective_with_a_custom_vjp(float32):
    def integrate(k):
        return odeint(lambda y, _, k: -k * y, 1.0, TIMES, k, rtol=1e-6, atol=1e-6)

    def by_newton(c):
        return decay_rate(integrate, c, jaxwolfe.newton()).params

    assert jax.jit(jax.value_and_grad(by_newton))(1.3) == pytest.approx((1.3, 1), rel=1e-3)


@pytest.mark.slow
def test_where_no_second_derivative_exists_the_error_says_what_to_change(float32):
    def integrate(k):
        term, saved = diffrax.ODETerm(lambda _, y, k: -k * y), diffrax.SaveAt(ts=TIMES)
        return diffrax.diffeqsolve(term, diffrax.Heun(), 0, 2, 0.01, 1.0, k, saveat=saved).ys

    with pytest.raises(ValueError, match="DirectAdjoint"):
        jax.eval_shape(jax.grad(lambda c: decay_rate(integrate, c).params), 1.3)
    slope = jax.jit(jax.grad(lambda c: decay_rate(integrate, c).value))(1.3)
    assert slope == pytest.approx(0, abs=1e-3)


@pytest.mark.slow
def test_a_derivative_that_a_rounded_gram_matrix_spoils_is_nan(float32):
    rng, conditions = np.random.default_rng(0), np.repeat([1e2, 1e5, 1e6], 40)

    def basis(rows):
        return np.linalg.qr(rng.normal(size=(rows, 4)))[0]

    x = np.float32([basis(50) * np.geomspace(1, k**-0.5, 4) @ basis(4) for k in conditions])
    y = np.float32(x.sum(2) + 1e-3 * rng.normal(size=(120, 50)))

    def solve(ridge, x, y):
        def loss(w):
            return w @ (x.T @ x) @ w / 2 - (x.T @ y) @ w + ridge * w @ w / 2

        fit = jaxwolfe.minimize(loss, jnp.zeros(4))
        return fit.params, fit.success

    found, success = jax.jit(jax.vmap(jax.jacfwd(solve, has_aux=True), (None, 0, 0)))(0.0, x, y)
    pairs = zip(x.astype(float), y, strict=True)
    true = np.array([-np.linalg.solve(x.T @ x, np.linalg.lstsq(x, y)[0]) for x, y in pairs])
    errors = np.linalg.norm(found - true, axis=1) / np.linalg.norm(true, axis=1)
    assert np.all(errors[:40] < 1e-3) and not np.any(success & (errors > 0.05))

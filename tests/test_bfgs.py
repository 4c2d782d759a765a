"""The dense update, and the kinds of loss that each of its parts is there for."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

from jaxwolfe import minimize
from jaxwolfe.directions.bfgs import BFGS, PARTIAL_SCALING_STEPS, Model, Notes
from jaxwolfe.directions.rule import Step
from jaxwolfe.linalg.secant import SecantPair
from jaxwolfe.objective.objective import Point


def updated(matrix, s, y, age, biggs, is_long, earlier=None):
    """After a step whose values give the factor `biggs`."""
    yes, no, sy = jnp.array(True), jnp.array(False), jnp.dot(s, y)
    start = Point([0 * s], sy / 2 - (1 - biggs) * sy / 6, [-y], [])
    error = jnp.where(is_long, 0, sy / 2)
    end = Point([s], 0 * sy, [0 * y], [])
    pair, notes = SecantPair([s], [y], sy, yes), Notes(age, [0 * y if earlier is None else earlier])
    step = Step(
        length=1.0,
        predicted=sy / 2,
        start=start,
        end=end,
        arrived=yes,
        noise=error,
        after_restart=no,
        starts_over=no,
        notes=notes,
        unbatched=False,
    )
    return BFGS().learn(Model(matrix, yes), pair, no, step).inverse_hessian


def test_every_update_is_symmetric_definite_and_fits_its_step():
    rng, count = np.random.default_rng(0), 500
    guess, truth = (root.mT @ root for root in rng.normal(size=(2, count, 8, 5)))
    guess *= 10 ** rng.uniform(-4, 0, (count, 1, 1))
    s = rng.normal(size=(count, 5))
    y, is_long = (truth @ s[..., None])[..., 0], rng.random(count) < 0.5
    biggs = rng.uniform(0.3, 3, count)
    age, earlier = rng.integers(0, 2 * PARTIAL_SCALING_STEPS, count), rng.normal(size=(count, 5))
    new = jax.vmap(updated)(guess, s, y, age, biggs, is_long, earlier)
    np.testing.assert_allclose(new, new.mT, atol=1e-10)
    assert np.linalg.eigvalsh(new).min() > 0
    factor = np.where(is_long, 0.25 + 0.75 * biggs, 1)[:, None]
    np.testing.assert_allclose(factor * (new @ y[..., None])[..., 0], s, atol=1e-9)


def test_an_older_matrix_that_is_too_small_takes_the_rank_one_update():
    matrix, s, y = np.diag([0.1, 0.2, 0.3]), np.array([1.0, 2, -1]), np.array([1.0, 1, -0.5])
    miss = s - matrix @ y
    expected = matrix + np.outer(miss, miss) / (miss @ y)
    np.testing.assert_allclose(
        updated(matrix, s, y, PARTIAL_SCALING_STEPS, 1.0, True), expected, rtol=1e-12
    )


def test_a_young_matrix_grows_in_all_but_the_stiff_direction_that_it_knows():
    hessian, s = np.diag([100.0, 1, 1]), np.array([0.01, 1, 0])
    new = updated(np.eye(3) / 100, s, hessian @ s, PARTIAL_SCALING_STEPS - 1, 1.0, True, hessian[0])
    np.testing.assert_allclose(new, np.linalg.inv(hessian), atol=1e-12)


def test_a_minimum_without_curvature(float32):
    def fit(target):
        return minimize(lambda x: 1 + 1e3 * jnp.sum((x - target) ** 4), jnp.zeros(4))

    fits = jax.vmap(fit)(np.random.default_rng(0).normal(size=(200, 4)))
    assert fits.success.all()
    assert fits.num_evals.mean() < 45


def test_a_rate_that_starts_on_a_flat_tail_leaps_away_less_often():
    t = np.arange(0.0, 300, 10)

    def model(p):
        return p[0] + p[1] * jnp.exp(-p[3] * t) + p[2] * jnp.exp(-p[4] * t)

    def fit(start):
        def loss(p):
            return jnp.sum((model(p) - model(np.array([0.5, 2, -1.5, 0.01, 0.03]))) ** 2)

        return minimize(loss, start, gtol=0)

    scatter = np.random.default_rng(0).uniform(0.9, 1.1, (200, 5))
    fits = jax.vmap(fit)(np.array([50, 150, -100, 1, 2]) * scatter)
    assert np.mean(fits.value < 1e-12) > 0.35  # About half; under a tenth without the limit.


def test_a_small_random_start_is_as_good_as_zero():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(200, 30)) @ rng.normal(size=(30, 30)), rng.choice([-1, 1], 200)
    starts = np.vstack([np.zeros(30), 1e-3 * rng.normal(size=(20, 30))])
    fits = jax.vmap(lambda w: minimize(lambda w: jnp.mean(jax.nn.softplus(y * (x @ w))), w))(starts)
    assert fits.success.all()
    assert fits.num_evals.mean() < 1.1 * fits.num_evals[0]


def test_a_well_scaled_regression_takes_back_the_oversize_of_the_first_matrix():
    rng = np.random.default_rng(1)
    x = rng.normal(size=(40, 100, 12))
    y = rng.poisson(np.exp(x @ (0.15 * rng.normal(size=(40, 12, 1)))))[..., 0]

    def loss(w, x, y):
        return jnp.mean(jnp.exp(x @ w) - y * (x @ w))

    def by_scipy(*data):
        both, options = jax.jit(jax.value_and_grad(loss)), {"gtol": 1e-6}
        return optimize.minimize(both, np.zeros(12), data, jac=True, options=options).nfev

    fits = jax.vmap(lambda *data: minimize(loss, jnp.zeros(12), args=data, gtol=1e-6))(x, y)
    assert fits.success.all()
    assert fits.num_evals.mean() < 1.2 * np.mean(list(map(by_scipy, x, y)))  # 1.55 if it is kept.


def test_an_infinite_slope_on_a_bound_does_not_spoil_the_first_matrix():
    rng, lower = np.random.default_rng(3), np.array([0, *[-np.inf] * 5])
    a = rng.normal(size=(50, 20, 5)) * 10 ** rng.uniform(-1, 1, (50, 1, 5))
    b = rng.normal(size=(50, 20))

    def fit(a, b):
        def loss(x):
            return 30 * jnp.sqrt(x[0]) + jnp.sum((a @ x[1:] - b) ** 2)

        return minimize(loss, np.array([0.0, 1, 1, 1, 1, 1]), lower=lower)

    fits = jax.vmap(fit)(a, b)
    assert fits.success.all()
    assert fits.num_evals.mean() < 25
    exact = [np.linalg.lstsq(*problem)[0] for problem in zip(a, b, strict=True)]
    np.testing.assert_allclose(fits.params[:, 1:], exact, atol=1e-6)

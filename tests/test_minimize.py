"""Whole solves."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxwolfe
from jaxwolfe import Status, minimize
from tests.cases import SEARCHES, SOLVERS, rosenbrock
from tests.test_conformance import wrong_gradient

START = np.array([-1.2, 1.0])

# Functions of two variables, each with its start and its minimum.
KNOWN = [
    (lambda x: (x[0] + 2 * x[1] - 7) ** 2 + (2 * x[0] + x[1] - 5) ** 2, (0, 0), (1, 3)),
    (lambda x: jnp.sum(x - 10 * jnp.log(x)), (1.6, 30), (10, 10)),
    (lambda x: jnp.sum(x**4 / 4 - x**2 / 2), (0.1, 0.2), (1, 1)),  # Starts where it is concave.
    (lambda x: 5 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, (-1.2, 1), (1, 1)),
]


@pytest.mark.parametrize("search", SEARCHES)
@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.slow
def test_every_solver_with_every_search(solver, search):
    functions, starts, minima = zip(*KNOWN, strict=True)

    def one(index, start):
        def fun(x):
            return jax.lax.switch(index, functions, x)

        return minimize(fun, start, solver=solver(linesearch=search()), width=1)

    fit = jax.vmap(one)(np.arange(len(KNOWN)), np.array(starts, float))
    assert fit.success.all(), fit.status
    np.testing.assert_allclose(np.abs(fit.params), minima, atol=2e-3)


@pytest.mark.slow
def test_zigzag():
    iters = {}
    for solver in (jaxwolfe.steepest_descent, jaxwolfe.bfgs, jaxwolfe.newton, jaxwolfe.lbfgs):
        fit = minimize(rosenbrock, START, solver=solver())
        assert fit.status == Status.SUCCESS
        np.testing.assert_allclose(fit.params, 1, atol=1e-6)
        iters[solver] = fit.num_iters
    assert iters.pop(jaxwolfe.steepest_descent) > 1000
    assert all(10 < count < 100 for count in iters.values())


def test_already_at_the_minimum():
    fit = minimize(lambda a: a**2, 0)
    assert (fit.status, fit.num_iters, fit.num_evals, fit.params) == (Status.SUCCESS, 0, 3, 0)


def test_exact_conjugate_gradients_finish_a_quadratic_in_n_steps():
    rng = np.random.default_rng(0)
    root, b = rng.normal(size=(12, 6)), rng.normal(size=6)
    matrix, solver = root.T @ root, jaxwolfe.conjugate_gradient(linesearch=jaxwolfe.exact())
    fit = minimize(lambda x: x @ matrix @ x / 2 - b @ x, np.zeros(6), solver=solver)
    assert (fit.status, fit.num_iters) == (Status.SUCCESS, 6)
    np.testing.assert_allclose(fit.params, np.linalg.solve(matrix, b), rtol=1e-7)


def test_float32_cases(float32):
    fit = minimize(lambda x: x - 10 * jnp.log(x), 1.6)
    assert (fit.status, fit.params) == (Status.SUCCESS, pytest.approx(10, abs=2e-5))
    fit = minimize(lambda x: x**2 + jnp.exp(x), 1.0)
    assert (fit.success, fit.params) == (True, pytest.approx(-0.351734, abs=1e-6))


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.slow
def test_the_rounding_floor_is_a_success_and_a_fixed_point(solver, float32):
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(200, 50, 3)).astype("float32"), rng.normal(size=(200, 50))

    def loss(w, x, y):
        return 1e3 * jnp.sum((x @ w - y) ** 2)

    solve = jax.jit(
        jax.vmap(lambda w, x, y: minimize(loss, w, args=(x, y), solver=solver(), width=1))
    )
    fit = solve(jnp.zeros((200, 3)), x, y)
    assert fit.success.all()
    assert np.mean(fit.status == Status.APPROXIMATE) > 0.9
    assert fit.num_evals.mean() < 150
    exact = [np.linalg.lstsq(a.astype(float), b)[0] for a, b in zip(x, y, strict=True)]
    np.testing.assert_allclose(fit.params, exact, atol=1e-5)
    again = solve(fit.params, x, y)
    assert again.success.all()
    np.testing.assert_allclose(again.value, fit.value, rtol=2e-6)


@pytest.mark.parametrize(
    "fun",
    [lambda x: jnp.cosh(x) - 1, lambda x: jnp.log(1 + x * x), lambda x: (x + 1) ** 2 - 2 * x - 1],
)
def test_a_value_that_cancels_to_zero_is_at_its_floor(fun, float32):
    fit = jax.vmap(lambda x: minimize(fun, x, width=1))(jnp.linspace(0.3, 3, 50))
    assert fit.success.all()
    assert np.abs(fit.params).max() < 2e-3


@pytest.mark.parametrize(("dtype", "scale", "gtol"), [("float64", 1e3, 1e-8), ("float32", 1, 1e-4)])
def test_slopes_carry_a_solve_on_where_the_value_has_cancelled(dtype, scale, gtol):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(50, 30, 6)) * np.logspace(-1, 0, 6)
    y = x @ (scale * rng.normal(size=(50, 6, 1))) + 1e-3 * rng.normal(size=(50, 30, 1))
    moments = [m.astype(dtype) for m in (x.mT @ x, (x.mT @ y)[..., 0], (y**2).sum((1, 2)))]

    def fit(xx, xy, yy):
        return minimize(lambda w: w @ xx @ w - 2 * xy @ w + yy, jnp.zeros(6, dtype), gtol=gtol)

    fits = jax.jit(jax.vmap(fit))(*moments)
    assert jnp.all(fits.status == Status.SUCCESS)
    expected = np.linalg.solve(x.mT @ x, x.mT @ y)[..., 0]
    np.testing.assert_allclose(fits.params, expected, atol=20 * gtol)


def test_badly_scaled_parameters(float32):
    t = jnp.linspace(50, 800, 14)

    def loss(p):
        return jnp.sum((p[0] * -jnp.expm1(-p[1] * t) - 240 * -jnp.expm1(-5.5e-4 * t)) ** 2)

    fit = minimize(loss, jnp.array([500, 1e-4]))
    assert fit.success
    np.testing.assert_allclose(fit.params, [240, 5.5e-4], rtol=1e-3)


HOPELESS = {
    "unbounded": lambda x: -jnp.sum(x),
    "unbounded, curved": lambda x: x[0] ** 2 - x[1] ** 2 - x[1],
    "nan": lambda x: jnp.sum(x) * jnp.nan,
    "nan gradient": lambda x: jnp.sqrt(jnp.sum(x**2)),
    "edge of the domain": lambda x: jnp.sum(jnp.where(x > 0.5, jnp.nan, -x)),
    "wrong gradient": lambda x: wrong_gradient(x[0]) + x[1] ** 2,
    "kink": lambda x: 10 * jnp.abs(x[0] - 0.3 * x[1] - 0.1) + jnp.abs(x[1] - 1 / 3) + 1,
    "kink at zero": lambda x: jnp.abs(x[0]) + 0.3 * x[0] + (x[1] - 1) ** 2 + 1,
}


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("solver", SOLVERS)
def test_stuck_unbounded_or_nan_is_never_a_success(solver, dtype):
    def one(index):
        def fun(x):
            return jax.lax.switch(index, list(HOPELESS.values()), x)

        return minimize(fun, jnp.zeros(2, dtype), solver=solver(), max_evals=3000), fun(
            jnp.zeros(2, dtype)
        )

    with jax.numpy_dtype_promotion("strict"):
        fit, start = jax.lax.map(one, np.arange(len(HOPELESS)))
    assert not fit.success.any(), dict(zip(HOPELESS, fit.status.tolist(), strict=True))
    assert np.isfinite(fit.params).all()
    assert not np.any(fit.value > start)
    assert fit.status[2] == fit.status[3] == Status.NON_FINITE
    assert fit.status[5] == Status.STALLED


def test_budgets_are_never_overrun_and_the_lowest_point_is_kept():
    seen = []

    def logged(x):
        value = rosenbrock(x)
        jax.debug.callback(seen.append, value, ordered=True)
        return value, x

    solve = jax.jit(lambda **budget: minimize(logged, START, has_aux=True, **budget))
    for budget in range(1, 30):
        seen.clear()
        fit = solve(max_evals=budget, max_iters=99)
        jax.effects_barrier()
        assert (fit.status, fit.num_evals, len(seen)) == (Status.MAX_EVALS, budget, budget)
        assert fit.value == pytest.approx(float(min(seen)), rel=1e-13)
        np.testing.assert_array_equal(fit.aux, fit.params)
        np.testing.assert_allclose(fit.grad, jax.grad(rosenbrock)(fit.params), rtol=1e-9)
        fit = solve(max_evals=999, max_iters=budget - 1)
        assert (fit.status, fit.num_iters) == (Status.MAX_ITERS, budget - 1)


def test_a_lowest_point_that_was_refused_or_left_is_kept():
    """An exact search refuses many trials that are lower, and a nonmonotone one steps uphill."""
    searches = jaxwolfe.exact(), jaxwolfe.backtracking(memory=5)
    for search in searches:
        seen = []

        def logged(x, seen=seen):
            jax.debug.callback(seen.append, rosenbrock(x), ordered=True)
            return rosenbrock(x)

        solver = jaxwolfe.steepest_descent(linesearch=search)
        solve = jax.jit(
            lambda budget, f=logged, s=solver: minimize(f, START, solver=s, max_evals=budget)
        )
        for budget in range(1, 40):
            seen.clear()
            fit = solve(budget)
            jax.effects_barrier()
            assert fit.value == pytest.approx(float(min(seen)), rel=1e-13)
            assert fit.value == pytest.approx(float(rosenbrock(fit.params)), rel=1e-13)


def test_after_a_failed_search_it_measures_or_tries_the_gradient():
    seen = []

    def logged(x):
        jax.debug.callback(seen.append, x, ordered=True)
        return jnp.sqrt(1 + (x[0] - 103) ** 2) + 0.01 * x[1] ** 2

    # Newton overshoots here, within the solve's reach, and one trial cannot repair that.
    solver = jaxwolfe.newton(linesearch=jaxwolfe.backtracking(max_evals=1))
    assert minimize(logged, np.array([100.0, 2.0]), solver=solver).success
    fit = minimize(logged, np.array([100.0, 2.0]), solver=solver, gtol=1e-8, verify=False)
    jax.effects_barrier()
    assert fit.success
    grad = np.array([-3 / np.sqrt(10), 0.04])
    assert any(np.allclose(x, np.array([100, 2]) - grad / np.abs(grad).max()) for x in seen)


def test_a_cap_on_the_step_only_slows_it_down():
    solver = jaxwolfe.lbfgs(linesearch=jaxwolfe.strong_wolfe(max_step=0.05))
    fit = minimize(lambda x: (x - 5) ** 2, 0.0, solver=solver)
    assert (fit.status, fit.params) == (Status.SUCCESS, pytest.approx(5))


def test_one_problem_computes_no_direction_on_a_refused_trial():
    products = []

    @jax.custom_jvp
    def marked(grad):
        return grad

    @marked.defjvp
    def _(primals, tangents):
        jax.debug.callback(lambda: products.append(1))
        return *primals, *tangents

    fun = jax.custom_jvp(lambda x: jnp.sqrt(1 + x**2))
    fun.defjvp(lambda x, t: (fun(*x), marked(x[0] / jnp.sqrt(1 + x[0] ** 2)) * t[0]))
    fit = minimize(lambda x: fun(x - 100), 130.0, solver=jaxwolfe.newton(), gtol=1e-8)
    jax.effects_barrier()
    assert fit.num_evals > fit.num_iters + 1
    assert len(products) == fit.num_iters

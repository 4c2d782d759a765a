"""`verify=False`: the textbook's ending."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxwolfe
from jaxwolfe import Status, minimize, path
from jaxwolfe.termination.measured import Measured
from tests.cases import SOLVERS, rosenbrock

RNG = np.random.default_rng(0)
A, B = RNG.normal(size=(20, 4)).astype("float32"), RNG.normal(size=(50, 20)).astype("float32")


def squares(x, b, decay=0.0):
    return jnp.sum((A @ x - b) ** 2) / 2 + decay * jnp.sum(x**2) / 2


def ridge(b, decay):
    wide = A.astype(float)
    return np.linalg.solve(wide.T @ wide + decay * np.eye(4), wide.T @ b)


@pytest.fixture(autouse=True)
def without_the_other_ending(monkeypatch):
    monkeypatch.setattr(Measured, "__init__", lambda *_, **__: pytest.fail("It was traced."))


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.slow
def test_every_solver_meets_gtol_and_stalls_after_two_failed_searches(solver):
    def fit(b, is_wrong):
        def loss(x):  # If it is wrong, its gradient points downhill.
            value = squares(x, b)
            return jnp.where(is_wrong, 2 * jax.lax.stop_gradient(value) - value, value)

        search = jaxwolfe.strong_wolfe(max_evals=7)
        return minimize(
            loss, jnp.zeros(4), solver=solver(linesearch=search), gtol=1e-6, verify=False
        )

    fits = jax.device_get(jax.vmap(fit)(B, np.arange(50) == 0))
    assert (fits.status[0], fits.num_iters[0]) == (Status.STALLED, 0)
    assert fits.num_evals[0] <= 1 + 2 * 7
    np.testing.assert_array_equal(fits.params[0], 0)
    np.testing.assert_array_equal(fits.status[1:], Status.SUCCESS)
    np.testing.assert_allclose(fits.params[1:], ridge(B.T, 0).T[1:], atol=1e-6)


@pytest.mark.parametrize("width", [1, 8])
def test_each_status(width):
    def fit(start, gtol, max_iters, max_evals, enough):
        limits = {"gtol": gtol, "max_iters": max_iters, "max_evals": max_evals, "width": width}
        return minimize(
            rosenbrock, start, stop=lambda at: at.value < enough, verify=False, **limits
        )

    far, nan = (-1.2, 1), (np.nan, 1)
    cases = {
        Status.SUCCESS: (far, 1e-8, 100, 100, -1),
        Status.MAX_ITERS: (far, 1e-8, 5, 100, -1),
        Status.MAX_EVALS: (far, 1e-8, 100, 5, -1),
        Status.STOPPED: (far, 1e-8, 100, 100, 1),
        Status.NON_FINITE: (nan, 1e-8, 100, 100, -1),
    }
    fits = jax.vmap(fit)(*(np.array(part, float) for part in zip(*cases.values(), strict=True)))
    assert list(fits.status) == list(cases)
    np.testing.assert_allclose(fits.params[0], 1, atol=1e-7)
    assert (fits.num_iters[1], fits.num_evals[2]) == (5, 5)
    assert fits.value[0] < fits.value[3] < 1


def test_a_gtol_out_of_reach_soon_stalls_at_the_answer(float32):
    def fit(b):
        return minimize(squares, jnp.zeros(4), args=(b,), gtol=1e-12, verify=False)

    fits = jax.vmap(fit)(B)
    is_met = np.abs(fits.grad).max(1) <= 1e-12
    np.testing.assert_array_equal(fits.status, np.where(is_met, Status.SUCCESS, Status.STALLED))
    np.testing.assert_allclose(fits.params, ridge(B.T, 0).T, atol=1e-3)
    assert fits.num_evals.max() < 200


def test_a_restart_mends_a_poor_curvature():
    def solve(hint):
        options = {"gtol": 1e-8, "verify": False, "return_curvature": True}
        solver = jaxwolfe.bfgs(linesearch=jaxwolfe.strong_wolfe(max_evals=4))
        return minimize(
            squares, np.zeros(4), args=(B[0],), solver=solver, curvature=hint, **options
        )

    learnt = solve(None)[1]
    poor = jax.tree.map(lambda leaf: 1e-40 * leaf if leaf.ndim else leaf, learnt)
    fit = solve(poor)[0]
    assert fit.status == Status.SUCCESS
    np.testing.assert_allclose(fit.params, ridge(B[0], 0), atol=1e-8)


def test_bounds_and_derivatives():
    def solution(b):
        return minimize(squares, jnp.ones(4), args=(b,), lower=0.0, gtol=1e-9, verify=False).params

    expected = optimize.nnls(A.astype(float), B[1].astype(float))[0]
    assert 0 < np.sum(expected > 0) < 4
    found, slopes = jax.jvp(solution, (B[1].astype(float),), (B[1].astype(float),))
    np.testing.assert_allclose(found, expected, atol=1e-8)
    np.testing.assert_allclose(slopes, expected, atol=1e-7)  # The solution scales with b.


def test_a_path_takes_it_too():
    decays = np.geomspace(10, 0.1, 20)
    fits = path(
        lambda x, decay: squares(x, B[0], decay), np.zeros(4), decays, gtol=1e-8, verify=False
    )
    np.testing.assert_allclose(fits.params, [ridge(B[0], decay) for decay in decays], atol=1e-8)
    assert fits.num_evals[1:].mean() < fits.num_evals[0]


def test_it_needs_a_gtol_and_a_plain_flag():
    with pytest.raises(ValueError, match="verify=False needs a gtol.*no default suits all units"):
        minimize(jnp.cos, 3.0, verify=False)
    with pytest.raises(ValueError, match="verify=False needs a gtol"):
        path(jnp.multiply, 3.0, np.ones(2), verify=False)
    with pytest.raises(TypeError, match="verify must be True or False"):
        jax.jit(lambda verify: minimize(jnp.cos, 3.0, gtol=1e-6, verify=verify))(False)

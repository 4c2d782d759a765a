"""Searches and solvers inside a box."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxwolfe
from jaxwolfe import Status, bounded, minimize, search
from tests.cases import SEARCHES, SOLVERS, assert_trees_close, rosenbrock, train

both_modes = pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])


def test_rosenbrock_with_every_point_recorded():
    seen = []

    def logged(x):
        jax.debug.callback(seen.append, x, ordered=True)
        return rosenbrock(x) + jnp.where(x[0] > 0.5, jnp.nan, 0)

    solve = jax.jit(lambda x: minimize(logged, x, upper=np.array([0.5, np.inf])))
    for start in ([-1.2, 1.0], [3.0, 1.0]):
        fit = solve(np.array(start))
        assert (fit.status, fit.params[0]) == (Status.SUCCESS, 0.5)
        assert (fit.params[1], fit.grad[0]) == pytest.approx((0.25, -1))
    jax.effects_barrier()
    assert len(seen) > 20 and np.max(np.array(seen)[:, 0]) == 0.5


def boxed_quadratics(count, size):
    rng = np.random.default_rng(0)
    root = rng.normal(size=(count, 2 * size, size)) + rng.normal(size=(count, 2 * size, 1))
    lower, upper = -rng.uniform(0, 1, (2, count, size)) * np.array([1, -1])[:, None, None]
    lower[:, 0], upper[:, 1], upper[:, 2] = -np.inf, np.inf, lower[:, 2]
    return (
        root,
        3 * rng.normal(size=(count, 2 * size)),
        rng.normal(size=(count, size)),
        lower,
        upper,
    )


def assert_optimal(params, a, b, lower, upper, tolerance):
    x = np.asarray(params, float)
    grad = np.einsum("pij,pi->pj", a, np.einsum("pij,pj->pi", a, x) - b)
    low, high = (np.asarray(bound, params.dtype) for bound in (lower, upper))
    assert np.all((x >= low) & (x <= high))
    active = ((x == low) & (grad > 0)) | ((x == high) & (grad < 0))
    assert 0.2 < active.mean() < 0.8
    assert np.abs(np.where(active, 0, grad)).max() < tolerance


CASES = [(solver(), "float64", None) for solver in SOLVERS]
CASES += [(jaxwolfe.lbfgs(), "float32", None), (jaxwolfe.bfgs(), "float32", 16)]
CASES += [(jaxwolfe.bfgs(linesearch=jaxwolfe.backtracking()), "float64", None)]


@pytest.mark.parametrize(("solver", "dtype", "width"), CASES)
@pytest.mark.slow
def test_random_boxed_quadratics(solver, dtype, width):
    a, b, start, lower, upper = boxed_quadratics(300, 8)

    def fit(a, b, start, lower, upper):
        options = {"solver": solver, "lower": lower, "upper": upper, "width": width}
        return minimize(lambda x: jnp.sum((a @ x - b) ** 2) / 2, start, **options)

    with jax.enable_x64(dtype == "float64"):
        fits = jax.jit(jax.vmap(fit))(a, b, start, lower, upper)
    assert fits.success.all()
    assert_optimal(fits.params, a, b, lower, upper, 1e-5 if dtype == "float64" else 2e-4)


@pytest.mark.parametrize("factory", SEARCHES)
def test_a_minimum_at_a_corner_of_the_path(factory):
    """Along (1, 1) the loss falls until x meets its bound at 0.3, and rises from there."""

    def one(scale):
        options = {"linesearch": factory(), "upper": np.array([0.3, np.inf])}
        return search(lambda p: p[1] * 0.95 - p[0], np.zeros(2), scale * jnp.ones(2), **options)

    found = jax.vmap(one)(np.array([0.01, 0.2, 1, 7, 1e3]))
    assert found.success.all() and np.all(found.params[:, 0] <= 0.3) and np.all(found.value < 0)
    if factory in (jaxwolfe.strong_wolfe, jaxwolfe.more_thuente, jaxwolfe.exact):
        assert np.all(found.params[:, 0] == 0.3)
        np.testing.assert_allclose(found.params[:, 1], 0.3)


def test_starts_on_and_outside_the_bounds():
    fit = minimize(lambda x: x[0] ** 2 + (x[1] - 1) ** 2, np.zeros(2), lower=0.0)
    assert fit.success and fit.params.tolist() == pytest.approx([0, 1])
    found = search(jnp.square, -5.0, 1.0, value=25.0, grad=-10.0, lower=2.0)
    assert (found.params, found.value, found.step) == (2, 4, 0)


@both_modes
def test_derivatives_by_the_data_and_the_bounds(mode):
    def solved(c, low):
        def loss(p):
            return (p["x"] - c) ** 2 + (p["y"] - 2 * p["x"]) ** 2, p["y"] * c

        fit = minimize(loss, {"x": 1.0, "y": 0.0}, lower={"x": low, "y": None}, has_aux=True)
        return fit.params, fit.value, fit.grad["x"], fit.aux

    def closed_form(c, low):
        x = jnp.maximum(c, low)
        return {"x": x, "y": 2 * x}, (x - c) ** 2, 2 * (x - c), 2 * x * c

    def derivative(function):
        return jax.jit(jax.vmap(mode(function, (0, 1)), (0, None)))(np.array([-2.0, 3.0]), 0.0)

    assert_trees_close(derivative(solved), derivative(closed_form), atol=1e-7)


def test_a_path_and_a_sweep_with_bounds():
    def fit(low):
        return jaxwolfe.path(lambda x, c: (x - c) ** 2, 0.0, np.array([-1.0, 2, 0.5]), lower=low)

    np.testing.assert_allclose(jaxwolfe.sweep(fit)(np.arange(2.0)).params, [[0, 2, 0.5], [1, 2, 1]])


def test_traced_bounds_that_make_no_sense_fail_without_moving():
    def both(low, high):
        box = {"lower": low, "upper": high}
        return minimize(jnp.square, 0.0, **box), search(jnp.square, 0.0, 1.0, **box)

    for result in jax.vmap(both)(np.array([2, np.nan, np.inf]), np.array([1, 1, np.inf])):
        assert np.all(result.status == Status.STALLED) and np.all(result.params == 0)


@pytest.mark.parametrize(
    "make",
    [
        lambda box: bounded(jaxwolfe.lbfgs(), **box),
        lambda box: bounded(jaxwolfe.newton(), **box),
        lambda box: optax.chain(optax.sgd(0.1), bounded(jaxwolfe.strong_wolfe(), **box)),
        lambda box: bounded(jaxwolfe.backtracking(store_grad=False, initial_step=0.05), **box),
    ],
)
@pytest.mark.slow
def test_an_optax_loop_stays_inside(make, float32):
    a, b, start, lower, upper = (part.astype("float32") for part in boxed_quadratics(50, 5))

    def run(a, b, start, lower, upper):
        opt = make({"lower": lower, "upper": upper})

        def loss(x):
            outside = jnp.any((x < lower) | (x > upper))
            return jnp.sum((a @ x - b) ** 2) / 2 + jnp.where(outside, jnp.nan, 0)

        return train(opt, loss, jnp.clip(start, lower, upper), 300)[:2]

    params, values = jax.jit(jax.vmap(run))(a, b, start, lower, upper)
    assert np.isfinite(values).all()
    assert_optimal(params, a, b, lower, upper, 0.05)


def test_bounded_keeps_the_state():
    for opt in (jaxwolfe.lbfgs(), jaxwolfe.strong_wolfe()):
        assert_trees_close(bounded(opt, lower=0).init(jnp.ones(2)), opt.init(jnp.ones(2)))
        assert bounded(opt, lower=0) == bounded(opt, lower=0) != bounded(opt, upper=0)


MISTAKES = {
    r"for params\['w'\]\[1\] they are 2.0 and 1.0": {
        "lower": {"w": [0, 2], "z": None},
        "upper": {"w": 1, "z": None},
    },
    r"upper for params\['w'\] is NaN": {"upper": {"w": np.nan, "z": None}},
    r"params\['z'\] is complex": {"lower": 0.0},
    r"lower for params\['w'\] must broadcast to its shape, \(2,\), got \(3,\)": {
        "lower": {"w": np.zeros(3), "z": None}
    },
    "lower must be a number, an array or a prefix": {"lower": {"v": 0}},
    "leaves no finite value": {"lower": np.inf},
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistake(message):
    with pytest.raises(ValueError, match=message):
        minimize(lambda p: p["w"].sum(), {"w": np.ones(2), "z": 1j}, **MISTAKES[message])

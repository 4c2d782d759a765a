"""The self-scaled Broyden solver, and when `minimize` chooses it."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxwolfe
from benchmarks.problems import network_problems
from benchmarks.reliability import relu
from jaxwolfe import Status, minimize
from jaxwolfe.directions.rule import Context
from jaxwolfe.directions.ssbroyden import SSBroyden
from jaxwolfe.linalg.deferred import MIN_SPLIT, Deferred
from jaxwolfe.linalg.secant import pair_of
from tests.cases import assert_trees_close, train


def whole(matrix):
    return np.asarray(matrix.scale * matrix.base + matrix.columns.T @ matrix.rows)


def by_the_formula(inverse, s, y):
    sy, image = s @ y, inverse @ y
    h, b = y @ image / sy, s @ np.linalg.solve(inverse, s) / sy
    a, w = b * h - 1, s / sy - image / (y @ image)
    rho = min(1, h * (1 - np.sqrt(a / (1 + a))))
    theta = max((rho - 1) / a, min(1 / rho, (1 - b) / b))
    sigma = 1 + a * theta
    q, phi = abs(sigma) ** (1 / (1 - len(s))), (1 - theta) / sigma
    tau = min(min(1, 1 / b) * q, sigma) if theta <= 0 else min(1, 1 / b) * min(q, 1 / theta)
    kept = inverse - np.outer(image, image) / (y @ image) + phi * (y @ image) * np.outer(w, w)
    return kept / tau + np.outer(s, s) / sy


@jax.jit
def turn(memory, s, y, grad, taken):
    pair, rule = pair_of([s], [y], taken, None), SSBroyden()
    memory = rule.learn(memory, pair, jnp.zeros((), bool), None)
    return rule.turn(memory, Context([s], None, [grad], pair, None, taken))


@pytest.mark.parametrize("along_the_direction", [True, False])
def test_the_update_is_al_baali_s(along_the_direction):
    rng = np.random.default_rng(0)
    grad = rng.normal(size=7)
    memory, (direction,) = turn(SSBroyden().blank([grad]), grad, grad, grad, False)
    for step in range(12):
        root = rng.normal(size=(7, 7)) * 10 ** rng.uniform(-0.5, 0.5)
        s = (
            rng.uniform(0.2, 2) * np.asarray(direction)
            if along_the_direction
            else rng.normal(size=7)
        )
        y, before = (root @ root.T + np.eye(7)) @ s, whole(memory.matrix)
        grad = grad + y
        memory, (direction,) = turn(memory, s, y, grad, True)
        inverse = whole(memory.matrix) @ whole(memory.matrix).T
        np.testing.assert_allclose(inverse @ y, s, rtol=1e-6)
        np.testing.assert_allclose(direction, -memory.length * inverse @ grad, rtol=1e-6)
        if along_the_direction and step > 0:
            np.testing.assert_allclose(inverse, by_the_formula(before @ before.T, s, y), rtol=1e-6)


def test_the_products_of_a_large_matrix_with_updates_waiting():
    rng, size = np.random.default_rng(0), MIN_SPLIT + 8
    base, (vector, *parts) = rng.normal(size=(size, size)), rng.normal(size=(5, size))
    matrix = Deferred.of(jnp.asarray(base)).updated(0.5, np.stack(parts[:2]), np.stack(parts[2:]))
    expected = 0.5 * base + np.stack(parts[:2]).T @ np.stack(parts[2:])
    np.testing.assert_allclose(matrix.times(vector), expected @ vector)
    np.testing.assert_allclose(matrix.transposed_times(vector), vector @ expected)


def small_network():
    x = jnp.linspace(-1, 1, 200)
    loss = lambda params: jnp.mean((network_problems.net(params, x) - jnp.sin(4 * x)) ** 2)  # noqa: E731
    return loss, network_problems.layers(0, [1, 8, 8, 1])


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_network_ends_far_below_lbfgs(dtype):
    with jax.enable_x64(dtype == "float64"):
        loss, start = small_network()
        peer = train(optax.lbfgs(), loss, start, 1000)[1][-1]
        assert minimize(loss, start, max_evals=1000).value < peer / 100
        values, info = relu.train(jaxwolfe.ssbroyden(), loss, start, 1000)
    assert values[-1] < peer / 100
    # A rise is never silent, and is bounded.
    before, after, statuses = values[:-1], values[1:], info.status[1:]
    assert np.all((after < before)[statuses == Status.SUCCESS]) and np.all(after <= 1.051 * before)


def test_a_loop_goes_on_by_slopes_where_the_values_are_noise(float32):
    scales = np.geomspace(1, 1e3, 100, dtype="float32")

    def loss(x):
        exact = jnp.sum(scales * x**2) + jnp.sum(x**2) ** 2
        return exact * (1 + 0.02 * jax.lax.stop_gradient(jnp.sin(1e9 * x.sum() / abs(x).max())))

    solvers = jaxwolfe.ssbroyden(), jaxwolfe.ssbroyden(linesearch=jaxwolfe.strong_wolfe())
    ours, strict = (train(solver, loss, jnp.ones(100), 150)[1] for solver in solvers)
    assert ours[-1] < 1e-6 * ours[0] and ours[-1] <= strict[-1]
    assert np.all(np.diff(ours) <= 0.051 * ours[:-1])


@pytest.mark.slow
@pytest.mark.parametrize("solver", [jaxwolfe.ssbroyden, jaxwolfe.bfgs])
def test_there_is_one_copy_of_the_matrix(solver):
    x, opt, size = jnp.ones(1024), solver(), 8 * 1024**2

    def loss(x):
        return jnp.sum(jnp.cosh(x - jnp.linspace(0, 1, x.size)))

    @functools.partial(jax.jit, donate_argnums=1)
    def step(x, state):
        return opt.update(jax.grad(loss)(x), state, x, value_fn=loss)

    def scratch(function, *args):
        return function.lower(*args).compile().memory_analysis().temp_size_in_bytes

    assert scratch(step, x, opt.init(x)) < 0.2 * size
    assert scratch(jax.jit(lambda x: minimize(loss, x, solver=opt)), x) < 1.2 * size


def test_too_many_unknowns_is_a_quick_error():
    with pytest.raises(ValueError, match=r"at most 16384 .* 2\.00 GiB of memory.*lbfgs"):
        minimize(jnp.sum, jnp.ones(16_385), solver=jaxwolfe.ssbroyden())


def regression(w, x):
    return jnp.sum(jnp.cosh(x @ w - 1))


def chosen(solve, *shapes):
    """The name of the solver whose curvature `solve` returns."""
    (label,) = jax.eval_shape(solve, *(jax.ShapeDtypeStruct(s, float) for s in shapes))[1]
    return label.partition("_")[0]


def fit(x, **options):
    return minimize(regression, jnp.zeros(x.shape[1]), args=(x,), return_curvature=True, **options)


def test_the_default_goes_by_the_cost_of_an_evaluation():
    shapes = {
        (5, 32): "BFGS",
        (5, 300): "LBFGS",
        (1000, 200): "SSBroyden",
        (10**5, 17_000): "LBFGS",
    }
    assert {shape: chosen(fit, shape) for shape in shapes} == shapes

    def recurrent(x):
        loss = lambda w: jax.lax.scan(lambda h, t: (jnp.tanh(w * h + t), None), w, x)[0].sum()  # noqa: E731
        return minimize(loss, jnp.zeros(300), return_curvature=True)

    assert [chosen(recurrent, (length,)) for length in (2, 500)] == ["LBFGS", "SSBroyden"]


@pytest.mark.parametrize("mapped", [jax.vmap, jaxwolfe.sweep])
@pytest.mark.slow
def test_the_default_counts_the_memory_of_a_whole_batch(mapped):
    def along(x):
        loss = lambda w, shift: regression(w, x + shift)  # noqa: E731
        return jaxwolfe.path(loss, jnp.zeros(250), jnp.zeros(2), return_curvature=True)

    assert chosen(mapped(fit), (4, 1000, 250)) == "SSBroyden"
    assert chosen(mapped(fit), (4000, 1000, 250)) == "LBFGS"
    assert chosen(mapped(jax.vmap(along)), (60, 60, 1000, 250)) == "LBFGS"


@pytest.mark.slow
def test_a_sweep_that_counts_its_batch_compiles_once(compilations):
    x = np.random.default_rng(0).normal(size=(2, 80, 40)) / 10
    jaxwolfe.sweep(fit)(x)
    count = len(compilations)
    fits, _ = jaxwolfe.sweep(fit)(x)
    assert len(compilations) == count and fits.success.all()


@pytest.mark.slow
@pytest.mark.parametrize("solver", [jaxwolfe.lbfgs(), jaxwolfe.lbfgs(3), jaxwolfe.bfgs()])
def test_a_stored_curvature_keeps_its_solver(solver):
    x = np.random.default_rng(0).normal(size=(80, 40)) / 10
    first, learnt = fit(x, solver=solver, max_iters=5)
    again, later = fit(x, curvature=learnt)
    assert jax.tree.structure(later) == jax.tree.structure(learnt) and again.success
    assert_trees_close(again.params, fit(x)[0].params, atol=1e-5)
    assert again.value < first.value

"""Whole training loops: they never freeze, are cheap once converged, and tell the truth."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from sklearn.datasets import load_diabetes

import jaxwolfe
from jaxwolfe import Status, strong_wolfe
from tests.cases import SEARCHES, SOLVERS, assert_trees_close, train

pytestmark = pytest.mark.usefixtures("float32")


def after_sgd(search):
    return optax.chain(optax.sgd(1.0), search)


def history(opt, loss, start, steps):
    """The last params, and each step's value, trials and status."""
    params, values, states = train(opt, loss, start, steps)
    return params, values, *(optax.tree.get(states, k) for k in ("num_linesearch_steps", "status"))


def convex(z, p, library=jnp):
    residuals = p["matrix"] @ z - p["target"]
    squares = residuals**2
    return library.sum(squares / (1 + library.sqrt(1 + squares)) + 0.1 * squares)


def rotated(rng, rows, singular_values):
    size = len(singular_values)
    left, right = (np.linalg.qr(rng.normal(size=(n, size)))[0] for n in (rows, size))
    return left * singular_values @ right


@pytest.fixture(scope="module")
def problems():
    """Convex losses in any units, with bounds or none, and their minima by SciPy."""
    rng, count = np.random.default_rng(1), 100
    matrix = np.array([rotated(rng, 8, np.geomspace(1, 2.5, 5)) for _ in range(count)])
    exact = np.einsum("nij,nj->ni", matrix, rng.normal(size=(count, 5)))
    drawn = {
        "matrix": matrix,
        "target": np.where(rng.random((count, 1)) < 0.3, exact, 2 * rng.normal(size=(count, 8))),
        "scale": 10 ** rng.uniform(-6, 6, count),
        "unit": 10 ** rng.uniform(-6, 6, count),
        "lower": rng.choice([0, -np.inf], count),
        "budget": rng.choice([1, 2, 5, 20, 64], count),
        "start": abs(rng.normal(size=(count, 5))),
    }
    drawn = {name: values.astype("float32") for name, values in drawn.items()}

    def minimum(index):
        p = {name: values[index].astype(float) for name, values in drawn.items()}
        options = {"bounds": [(p["lower"], None)] * 5, "tol": 1e-15, "jac": "3-point"}
        return scipy.optimize.minimize(convex, np.ones(5), (p, np), **options).fun

    return drawn, np.array([minimum(index) for index in range(count)])


@pytest.mark.slow
@pytest.mark.parametrize("factory", SEARCHES + SOLVERS)
def test_no_loop_freezes_and_a_converged_one_is_cheap(factory, problems):
    drawn, minima = problems

    def run(p):
        if factory in SEARCHES:
            opt = after_sgd(jaxwolfe.bounded(factory(max_evals=p["budget"]), lower=p["lower"]))
        else:
            solver = factory(linesearch=strong_wolfe(max_evals=p["budget"]))
            opt = jaxwolfe.bounded(solver, lower=p["lower"])
        loss = lambda x: p["scale"] * convex(x / p["unit"], p)  # noqa: E731
        return history(opt, loss, p["start"] * p["unit"], 1200)

    _, values, trials, _ = jax.device_get(jax.jit(jax.vmap(run))(drawn))
    gaps = values / drawn["scale"][:, None].astype(float) - minima[:, None]
    has_arrived = gaps <= 2e-4 * minima[:, None] + 1e-10
    assert np.all(has_arrived[:, -1] | (values[:, -1] < values[:, -300]))
    assert has_arrived[:, 600].mean() > 0.4
    assert trials[has_arrived[:, 600], -200:].max() <= 3


def test_a_short_budget_carries_on_below_its_shortest_trial():
    opt = after_sgd(jaxwolfe.backtracking(shrink=0.8, max_evals=20))
    x, _, _, statuses = history(opt, lambda x: 1000 * (x - 1) ** 2, jnp.zeros(()), 100)
    assert statuses[:2].tolist() == [Status.MAX_EVALS, Status.SUCCESS]
    assert x == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("factory", [strong_wolfe, jaxwolfe.backtracking, jaxwolfe.lbfgs])
def test_a_converged_loop_moves_as_soon_as_the_loss_changes(factory):
    opt = factory() if factory is jaxwolfe.lbfgs else after_sgd(factory())

    def loss(x, target):
        return jnp.sum(jnp.exp(x) - target * x)

    def step(carry, target):
        x, state = carry
        value, grad = jax.value_and_grad(loss)(x, target)
        keywords = {"value": value, "grad": grad, "value_fn": loss, "target": target}
        updates, state = opt.update(grad, state, x, **keywords)
        return (x + updates, state), (updates, optax.tree.get(state, "num_linesearch_steps"))

    x, targets = jnp.zeros(3), jnp.repeat(jnp.array([[1.7, 2.3, 3.1], [2, 2, 2]]), 100, axis=0)
    (x, _), (updates, trials) = jax.lax.scan(step, (x, opt.init(x)), targets)
    assert np.all(updates[80:100] == 0) and trials[80:100].max() == 1
    assert abs(updates[100]).max() > 0.01
    np.testing.assert_allclose(x, np.log(2), atol=1e-3)


@pytest.mark.parametrize("opt", [after_sgd(strong_wolfe()), jaxwolfe.lbfgs()])
def test_a_converged_loop_that_keeps_moving_stays_right_and_cheap(opt):
    rng, size = np.random.default_rng(2), 300
    x = rng.normal(size=(5 * size, size)).astype("float32")
    targets = rng.normal(size=(16, len(x))).astype("float32")

    def run(y):
        return history(opt, lambda w: jnp.mean((x @ w - y) ** 2), jnp.zeros(size), 400)

    w, _, trials, statuses = jax.jit(jax.vmap(run))(targets)
    assert np.any(statuses[:, -1] == Status.APPROXIMATE)  # Rounding decides which ones move on.
    assert trials[:, -100:].max() <= 3
    np.testing.assert_allclose(w.T, np.linalg.lstsq(x.astype(float), targets.T)[0], atol=1e-6)


def test_a_new_direction_gets_a_full_search():
    def loss(x):  # Both axes start with the same slope, but the first ends at a wall.
        return 1 + jnp.where(x[0] > 0, 1e3, -x[0]) + 30 * x[1] ** 2 - x[1]

    opt, x = jaxwolfe.backtracking(), jnp.zeros(2)
    state, trials = opt.init(x), []
    for direction in [1.0, 0], [1.0, 0], [0, 2.0]:
        updates, state = opt.update(jnp.array(direction), state, x, value_fn=loss)
        trials.append(state.info.num_linesearch_steps)
    assert trials[0] > 3 and trials[1] == 1
    assert state.info.status == Status.SUCCESS and loss(x + updates) < 0.995


@pytest.mark.slow
def test_a_network_that_has_settled_is_cheap():
    x, y = ((data - data.mean(0)) / data.std(0) for data in load_diabetes(return_X_y=True))

    def loss(p):
        error = jax.nn.gelu(x @ p[0] + p[1]) @ p[2] + p[3] - y
        return jnp.mean(error**2) + 3 * sum(jnp.sum(leaf**2) for leaf in p)

    def run(key):
        weights = jax.random.normal(key, (11, 32)) / 3
        start = [weights[1:], jnp.zeros(32), weights[0], jnp.zeros(())]
        return history(jaxwolfe.lbfgs(), loss, start, 300)[2]

    assert jax.vmap(run)(jax.random.split(jax.random.key(0), 4))[:, 100:].max() <= 3


@pytest.mark.slow
@pytest.mark.parametrize("factory", [jaxwolfe.lbfgs, jaxwolfe.ssbroyden])
def test_a_minimum_of_zero_is_no_kink_and_no_nan(factory):
    scales = np.geomspace(1, 1000, 10, dtype="float32")

    def run(t):
        loss = lambda p: jnp.sum(scales * (p - t * jnp.arange(10)) ** 2)  # noqa: E731
        return history(factory(), loss, jnp.full(10, 0.5), 3000)

    shifts = np.append(np.random.default_rng(0).normal(size=40), 0)
    _, values, trials, statuses = jax.jit(jax.vmap(run))(shifts)
    assert values[:, 200].max() < 1e-6
    assert not np.isin(statuses, [Status.NON_FINITE, Status.CROSSED_KINK]).any()
    assert trials[:-1, 200:].max() <= 3 and trials[-1, 1000:].max() <= 3


def test_a_converged_loop_does_not_take_a_bound_nearby_for_a_kink():
    def loss(x):  # At the bound 0 it is higher than at its minimum by under 0.1%.
        return 7 + jnp.sum(jnp.exp(1e6 * x) - 1.07e6 * x)

    opt = after_sgd(jaxwolfe.bounded(jaxwolfe.hager_zhang(), lower=0.0))
    starts = jnp.linspace(1e-7, 1e-6, 50)[:, None]
    x, _, trials, statuses = jax.vmap(lambda x: history(opt, loss, x, 60))(starts)
    np.testing.assert_allclose(1e6 * x, np.log(1.07), atol=1e-5)
    assert not np.any(statuses == Status.CROSSED_KINK) and trials[:, 40:].max() <= 3


def complex_bowl(z):
    return abs(z[0] - (1 + 2j)) ** 2 + 3 * abs(z[1] - (2 - 1j)) ** 2


@pytest.mark.parametrize("opt", [jaxwolfe.lbfgs(), after_sgd(jaxwolfe.hager_zhang())])
def test_a_gradient_without_its_conjugate_is_no_success(opt):
    start = jnp.zeros(2, complex)
    _, values, _, statuses = history(opt, complex_bowl, start, 50)
    # The first step does meet the conditions. No other may pass, nor climb as if over a kink.
    assert np.all(statuses[1:] == Status.STALLED) and np.all(values[1:] == values[0])


def test_check_names_a_missing_conjugate(recwarn):
    start = jnp.zeros(2, complex)
    grad = jax.grad(complex_bowl)(start)
    jaxwolfe.check(complex_bowl, start, -grad.conj(), 0.1)
    assert not recwarn
    with pytest.warns(RuntimeWarning, match="conjugate"):
        jaxwolfe.check(complex_bowl, start, -grad, 0.1)


def test_search_refuses_a_step_that_only_a_wrong_first_slope_lets_pass():
    def found(grad):  # The true slope is -6, and the constant hides every change of value.
        first = strong_wolfe(initial_step=1e-3)
        loss = lambda x: 1e9 + (x - 3) ** 2  # noqa: E731
        return jaxwolfe.search(loss, 0.0, 1.0, value=1e9, grad=grad, linesearch=first)

    right, wrong = found(-6.0), found(-20.0)
    assert right.status == Status.APPROXIMATE and right.grad == pytest.approx(2 * right.step - 6)
    assert (wrong.status, wrong.step, wrong.grad) == (Status.STALLED, 0, -6)


@pytest.mark.slow
def test_where_bounds_spoil_a_direction_the_projected_gradient_is_searched():
    rng = np.random.default_rng(0)
    matrices = np.array([rotated(rng, 20, np.geomspace(1, 32, 10)) for _ in range(100)])
    targets = np.einsum("nij,nj->ni", matrices, rng.normal(size=(100, 10)))
    targets += rng.normal(size=(100, 20))
    opt = optax.lbfgs(linesearch=jaxwolfe.bounded(strong_wolfe(), lower=0.0))

    def run(a, b):
        return history(opt, lambda x: jnp.sum((a @ x - b) ** 2), jnp.ones(10), 1000)

    found, _, _, statuses = jax.jit(jax.vmap(run))(matrices, targets)
    expected = [scipy.optimize.nnls(a, b)[0] for a, b in zip(matrices, targets, strict=True)]
    np.testing.assert_allclose(found, expected, atol=2e-3)
    assert not np.any(statuses == Status.NOT_DESCENT)


def test_options_at_the_edge_of_their_dtype():
    def found(**options):
        return jaxwolfe.trace(lambda x: x**2, 1.0, -2.0, linesearch=strong_wolfe(**options))

    assert found(max_evals=10**10).success
    assert jaxwolfe.minimize(lambda x: x**2, 1.0, max_evals=10**10).success
    with pytest.raises(ValueError, match=r"in float32 c2=0\.999999999 is 1\.0"):
        found(c2=1 - 1e-9)
    with pytest.raises(ValueError, match=r"in float32 b2=0\.999999999 is 1\.0"):
        train(jaxwolfe.armijo_adam(b2=1 - 1e-9), jnp.square, jnp.ones(()), 1)


def test_the_stored_value_and_gradient_of_an_nnx_optimizer(nnx):
    model = nnx.Linear(2, 1, rngs=nnx.Rngs(0))
    optimizer, graph = nnx.Optimizer(model, jaxwolfe.lbfgs(), wrt=nnx.Param), nnx.graphdef(model)

    def loss(params):
        return jnp.sum(jnp.cosh(nnx.merge(graph, params)(jnp.eye(2)) - 3))

    for _ in range(2):
        params = nnx.state(model, nnx.Param)
        value, grad = jaxwolfe.value_and_grad_from_state(loss)(params, state=optimizer.opt_state)
        assert_trees_close((value, grad), jax.value_and_grad(loss)(params), rtol=1e-5)
        optimizer.update(model, grad, value=value, grad=grad, value_fn=loss)
    params = nnx.state(model, nnx.Param)
    another = jaxwolfe.value_and_grad_from_state(lambda params: 2 * loss(params))
    assert another(params, state=optimizer.opt_state)[0] == pytest.approx(loss(params))


def test_check_says_when_it_cannot_tell():
    def loss(x):
        return jnp.where(x > 0.5, jnp.nan, 1e10 + (x - 30) ** 2)

    with pytest.warns(RuntimeWarning, match="cannot tell"):
        verdict = jaxwolfe.check(loss, 0.0, 1.0, 1.0)
    assert verdict.slopes[0] == -60 and not verdict.gradient_ok
    assert jaxwolfe.check(lambda x: 100 + jnp.cosh(x - 0.3), 0.3, 1.0, 1e-7).gradient_ok

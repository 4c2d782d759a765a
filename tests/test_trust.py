"""`success` means right: in any units, from a poor start, on a plateau and on a bound."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize

import jaxwolfe
from benchmarks.problems import deceptive_losses, loss_families, trust_models
from benchmarks.reliability import relu, trust, trust_l1, trust_losses
from jaxwolfe import Status, minimize

both_dtypes = pytest.mark.parametrize("dtype", ["float32", "float64"])
X = np.linspace(0, 5, 80)
DECAY = 4 * np.exp(-X / 0.8) + 1 + 0.05 * np.sin(3 * np.arange(80))


def decay_loss(p, y):
    return jnp.sum((p[0] * jnp.exp(-X / p[1]) + p[2] - y) ** 2)


def train(optimizer, loss, params, steps):
    def step(carry, _):
        params, state = carry
        updates, state = optimizer.update(jax.grad(loss)(params), state, params, value_fn=loss)
        return (optax.apply_updates(params, updates), state), optax.tree.get(state, "status")

    (params, _), statuses = jax.lax.scan(step, (params, optimizer.init(params)), length=steps)
    return params, statuses


@pytest.mark.slow
@pytest.mark.parametrize("name", ["decay", "gaussian", "power_law", "logistic", "gumbel"])
def test_a_sample_of_the_generator(name):
    contenders = [name for name in trust.CONTENDERS if "SciPy" not in name]
    results, dropped = trust.measure(trust_models.MODELS[name], 7, range(16), contenders)
    assert dropped == 0
    for contender, found in results.items():
        # From a start of ones, `minimize` may narrow a peak onto one point: a poor local minimum.
        allowed = name == "gaussian" and "minimize" in contender
        assert sum(outcome != trust.RIGHT for outcome, _ in found) <= allowed, contender


@pytest.mark.slow
def test_the_judge_of_the_generator_sees_a_wrong_answer_and_wrong_errors():
    judge = trust.Judge(trust_models.MODELS["decay"])
    draw = trust_models.draw(judge.model, 0, 1)
    draw = draw._replace(lower=np.full(3, -np.inf), upper=np.full(3, np.inf), start=draw.truth)
    (right,) = trust.CONTENDERS["`curve_fit`, float64"](judge, [draw])
    answers = right, right._replace(params=right.params + right.errors)
    answers += right._replace(errors=1.1 * right.errors), right._replace(success=False)
    expected = [trust.RIGHT, trust.WRONG, trust.WRONG_ERRORS, trust.FAILED]
    assert [trust.outcome(judge, draw, answer) for answer in answers] == expected


def test_the_judge_of_the_generator_knows_the_slopes_at_a_dose_of_0():
    judge = trust.Judge(trust_models.MODELS["dose_from_0"])
    draw = trust_models.draw(judge.model, 12, 0)
    (height, middle, power), x = (params := judge.polish(draw, draw.truth)), draw.x[1:]
    share = 1 / (1 + (x / middle) ** power)
    bend = height * share * (1 - share)
    columns = share, bend * power / middle, -bend * np.log(x / middle)
    jacobian = np.vstack([[1, 0, 0], np.stack(columns, 1)]) / draw.sigma
    variance = judge.chi_square(draw, params) / (draw.y.size - 3)
    errors = np.sqrt(variance * np.diag(np.linalg.inv(jacobian.T @ jacobian)))
    assert judge.errors_are_right(draw, params, errors)


def test_the_judge_of_other_losses_sees_a_start_and_a_plateau():
    family = loss_families.FAMILIES["two_factors"]
    (start,), _, ((matrix,),) = loss_families.draw(family, 0, 1)
    left, sizes, right = np.linalg.svd(matrix)
    best = np.vstack([left[:, :2] * sizes[:2], right[:2].T])
    assert trust_losses.is_minimum(family, best, [matrix])
    assert not trust_losses.is_minimum(family, start, [matrix])
    far_apart = 100.0 * np.arange(21).reshape(7, 3)
    assert not trust_losses.is_minimum(loss_families.FAMILIES["lennard_jones"], far_apart, [])


@pytest.mark.parametrize("family", deceptive_losses.DECEPTIVE, ids=lambda family: family.name)
def test_the_least_value_of_a_deceptive_loss_is_what_scipy_finds(family):
    starts, _, data = loss_families.draw(family, 0, 3)
    loss, rng = family.exact_loss or family.loss, np.random.default_rng(0)
    newton = {"jac": jax.jit(jax.grad(loss)), "hess": jax.jit(jax.hessian(loss))}
    newton |= {"method": "trust-exact", "options": {"initial_trust_radius": 1e-3, "gtol": 1e-10}}
    for start, *row in zip(starts, *data, strict=True):
        near = start + rng.uniform(0, 1e-3, start.shape)
        found = optimize.minimize(jax.jit(loss), near, tuple(row), **newton)
        assert found.fun == pytest.approx(family.least(*row), rel=1e-5, abs=0)
        assert trust_losses.is_minimum(family, found.x, row)


def test_a_gradient_whose_terms_underflow_is_still_right():
    x, y = np.float32(1e6 * X), np.float32(1e-13 * DECAY)

    # Newer versions differentiate a quotient in another order, which needs a square to underflow.
    power = 1 if jax.__version_info__ < (0, 12) else 2

    def loss(p):
        return jnp.sum((p[0] * jnp.exp(-(x**power) / p[1] ** power) + p[2] - y) ** 2)

    with jax.enable_x64(False):
        fit = minimize(loss, jnp.array([3e-13, 1e6, 2e-13]), max_iters=2)
        plain = jax.grad(loss)(fit.params)
    exact = jax.grad(loss)(np.asarray(fit.params, float))
    np.testing.assert_allclose(fit.grad, exact, rtol=1e-3)
    assert abs(plain[1] / exact[1] - 1) > 0.1


@both_dtypes
@pytest.mark.slow
def test_the_answer_is_the_same_in_any_units_and_from_a_start_in_others(dtype):
    units = np.array([1e-13, 1e-9, 1e-4, 1, 1e10, 1e-6, 1e-12])
    starts = np.stack([3 * units, np.ones(7), 2 * units], 1)
    starts[-2:] = 1
    with jax.enable_x64(dtype == "float64"):
        fit = jax.vmap(lambda start, y: minimize(decay_loss, start, args=(y,)))
        fits = fit(starts, units[:, None] * DECAY)
    assert fits.success.all()
    np.testing.assert_allclose(fits.params[:, 1], 0.800, atol=1e-3)
    gtol = 1e-8 if dtype == "float64" else 1e-6
    assert np.abs(np.asarray(fits.grad)[np.asarray(fits.status) == Status.SUCCESS]).max() <= gtol


def test_a_given_gtol_is_the_whole_test(float32):
    fit = minimize(decay_loss, jnp.array([3e-9, 1, 2e-9]), args=(1e-9 * DECAY,), gtol=1e-6)
    assert (fit.status, fit.num_evals) == (Status.SUCCESS, 1)


@both_dtypes
@pytest.mark.slow
def test_a_loss_that_falls_to_0_or_for_ever_soon_succeeds(dtype):
    points = np.random.default_rng(0).normal(size=(40, 3))
    margins = points * np.sign(points @ [1, 2, 3])[:, None]
    losses = [
        lambda x: jnp.sum(x**4),
        lambda x: jnp.sum(jnp.exp(-x)),
        lambda x: jnp.sum(jax.nn.softplus(-margins @ x)),
        lambda x: jnp.sum((points @ x) ** 2),
    ]
    with jax.enable_x64(dtype == "float64"):
        start = jnp.array([1.0, -0.5, 2.0])
        fits = jax.lax.map(
            lambda kind: minimize(lambda x: jax.lax.switch(kind, losses, x), start), np.arange(4)
        )
    assert fits.success.all()
    assert fits.value.max() < 1e-10
    assert fits.num_evals.max() <= 120


def test_a_plateau_is_not_taken_for_rounding(float32):
    t = np.linspace(0, 1e5, 30)

    def loss(p):
        return jnp.sum((p[0] * jnp.exp(-p[1] * t) + p[2] - (200 * np.exp(-5e-5 * t) + 30)) ** 2)

    start = jnp.array([100, 1e-5, 10])
    fit = minimize(loss, start)
    assert fit.success
    for params in (fit.params, train(jaxwolfe.lbfgs(), loss, start, 200)[0]):
        np.testing.assert_allclose(params, [200, 5e-5, 30], rtol=1e-3)


@both_dtypes
@pytest.mark.slow
def test_an_infinite_slope_on_a_bound(dtype):
    def loss(x, weight):
        return (x[0] - 3) ** 2 + weight * (x[1] + 1) ** 2 + jnp.sqrt(x[1])

    def fit(weight, top):
        return minimize(loss, jnp.ones(2), args=(weight,), lower=0, upper=jnp.stack([np.inf, top]))

    with jax.enable_x64(dtype == "float64"):
        fits = jax.vmap(fit)(np.array([1.0, 0]), np.array([np.inf, 0]))
    assert fits.success.all()
    np.testing.assert_allclose(fits.params, [[3, 0], [3, 0]], rtol=1e-5)


@pytest.mark.slow
def test_an_infinite_slope_on_a_bound_in_a_loop(float32):
    energies = np.linspace(-2, 10, 20)

    def loss(x):
        return jnp.sum(energies * x + x * jnp.log(x) - x)

    params, _ = train(jaxwolfe.bounded(jaxwolfe.lbfgs(), lower=0), loss, jnp.ones(20), 300)
    np.testing.assert_allclose(loss(params), -np.exp(-energies).sum(), atol=0.01)


@pytest.mark.slow
def test_a_symmetric_start_keeps_its_weights_small():
    x = np.linspace(-1, 1, 128)
    source = -(np.pi**2) * (np.sin(np.pi * x) + 2.7 * np.sin(3 * np.pi * x))

    def u(layers, x):
        hidden = x[None]
        for w, b in layers[:-1]:
            hidden = jnp.tanh(hidden @ w + b)
        return (hidden @ layers[-1][0] + layers[-1][1])[0]

    def loss(layers):
        bend = jax.vmap(jax.grad(jax.grad(u, 1), 1), (None, 0))(layers, x)
        return jnp.mean((bend - source) ** 2) + sum(u(layers, end) ** 2 for end in x[[0, -1]])

    for rng in map(np.random.default_rng, range(3)):
        shapes = [(1, 32), (32, 32), (32, 1)]
        start = [(rng.normal(size=s) * (2 / sum(s)) ** 0.5, np.zeros(s[1])) for s in shapes]
        fit = minimize(loss, start, solver=jaxwolfe.bfgs(), max_evals=400)
        assert fit.status == Status.MAX_EVALS and fit.value < 0.01
        assert max(np.abs(leaf).max() for leaf in jax.tree.leaves(fit.params)) < 100


@pytest.mark.slow
@pytest.mark.parametrize(
    "optimizer",
    [optax.lbfgs(linesearch=jaxwolfe.strong_wolfe()), jaxwolfe.lbfgs()],
    ids=["search", "solver"],
)
def test_a_training_loop_crosses_kinks_and_says_so(optimizer, float32):
    loss, start = relu.task("wine")
    run = jax.jit(lambda seed: relu.train(optimizer, loss, start(jax.random.key(seed))))
    runs = [run(seed) for seed in range(5)]
    values, statuses = np.array([(values, info.status) for values, info in runs]).swapaxes(0, 1)
    assert np.median(values[:, -1]) < 4e-3
    crossed = statuses[:, 1:] == Status.CROSSED_KINK
    assert crossed.any()
    assert np.all(values[:, 1:] <= values[:, :-1] * np.where(crossed, 1.001001, 1.00001))


@pytest.mark.slow
def test_search_and_minimize_do_not_cross_a_kink():
    def loss(x):
        return 1 + jnp.where(x > 0, x, -x)

    found, fit = jaxwolfe.search(loss, 0.0, 1.0), minimize(loss, 0.0)
    assert found.status == fit.status == Status.STALLED
    assert found.params == fit.params == 0
    _, statuses = train(
        optax.chain(optax.sgd(1.0), jaxwolfe.strong_wolfe()), loss, jnp.zeros(()), 1
    )
    assert Status(statuses[0]) is Status.CROSSED_KINK


@both_dtypes
@pytest.mark.slow
def test_a_loop_that_has_converged_stays_there(dtype):
    def loss(x):
        return jnp.sum(jnp.cosh(x - jnp.arange(3)))

    with jax.enable_x64(dtype == "float64"):
        params, statuses = train(jaxwolfe.lbfgs(), loss, jnp.full(3, 0.3), 200)
    np.testing.assert_allclose(params, np.arange(3), atol=10 * np.finfo(dtype).eps)
    assert not np.any(statuses == Status.CROSSED_KINK)


@pytest.mark.slow
@pytest.mark.parametrize("family, columns", [("lasso", 40), ("logistic", 8), ("poisson", 8)])
def test_a_sample_of_penalised_fits(family, columns):
    wrong, failures, _ = trust_l1.measure(family, columns, "float32", seed=7, count=16)
    assert (wrong, failures) == (0, 0)

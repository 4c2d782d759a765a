"""Any Optax direction as a solver."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxwolfe
from jaxwolfe import Status, from_optax, minimize
from jaxwolfe.api.solvers import parts_of
from jaxwolfe.directions.rule import Context
from jaxwolfe.inputs import trees
from jaxwolfe.linalg.secant import SecantPair

RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=(30, 3)), RNG.normal(size=30)
START = {"w": np.zeros(3), "b": np.ones(())}
EXACT = np.linalg.lstsq(np.c_[X, np.ones(30)], Y)[0]


def loss(params):
    return jnp.mean((X @ params["w"] + params["b"] - Y) ** 2)


def in_a_loop(optimizer, steps):
    def step(carry, _):
        params, state = carry
        value, grad = jax.value_and_grad(loss)(params)
        extra = {"value": value, "grad": grad, "value_fn": loss}
        updates, state = optimizer.update(grad, state, params, **extra)
        return (optax.apply_updates(params, updates), state), None

    return jax.lax.scan(step, (START, optimizer.init(START)), length=steps)[0][0]


@pytest.mark.parametrize("verify", [True, False])
def test_a_sweep_of_traced_hyperparameters_takes_the_steps_of_a_chain(verify):
    def solve(b2):
        solver = from_optax(optax.adam(1.0, b1=0.3, b2=b2))
        return minimize(loss, START, solver=solver, max_iters=5, gtol=0, verify=verify, width=2)

    def chained(b2):
        return in_a_loop(optax.chain(optax.adam(1.0, b1=0.3, b2=b2), jaxwolfe.strong_wolfe()), 5)

    b2 = jnp.array([0.5, 0.9, 0.999])
    fits = jaxwolfe.sweep(solve, workers=1)(b2)
    assert np.all(fits.status == Status.MAX_ITERS) and np.ptp(fits.value) > 1e-6
    np.testing.assert_allclose(fits.params["w"], jax.vmap(chained)(b2)["w"], atol=1e-9)


def test_as_an_optimizer_it_is_the_chain():
    chain = optax.chain(optax.adam(1.0), jaxwolfe.strong_wolfe())
    ours, theirs = (in_a_loop(each, 8) for each in (from_optax(optax.adam(1.0)), chain))
    np.testing.assert_allclose(ours["w"], theirs["w"], atol=1e-12)


@pytest.mark.parametrize(
    "direction",
    [
        optax.adam(1.0),
        pytest.param(optax.identity(), marks=pytest.mark.slow),
        pytest.param(optax.lbfgs(linesearch=None), marks=pytest.mark.slow),
        pytest.param(optax.polyak_sgd(), marks=pytest.mark.slow),
        pytest.param(optax.noisy_sgd(1.0, eta=1e-20, key=0), marks=pytest.mark.slow),
    ],
    ids=["adam", "uphill", "lbfgs", "polyak", "noisy"],
)
def test_it_converges(direction, float32):
    fit = minimize(loss, START, solver=from_optax(direction))
    assert fit.success
    np.testing.assert_allclose([*fit.params["w"], fit.params["b"]], EXACT, atol=1e-3)


def test_a_retry_takes_the_same_direction_and_a_restart_begins_from_init():
    params, skeleton = trees.split_params(jnp.ones(1), promote_integers=False)
    counting = optax.GradientTransformation(lambda _: 1, lambda g, n, _: (-n * g, n + 1))
    rule = parts_of(from_optax(counting))[0].for_params(params, skeleton)
    memory, lengths = rule.blank(params), []
    for taken, forget in [(0, 0), (0, 0), (1, 0), (0, 0), (1, 0), (0, 1), (0, 0), (1, 0)]:
        pair = SecantPair(params, params, jnp.ones(()), jnp.bool(taken))
        memory = rule.learn(memory, pair, jnp.bool(forget), None)
        context = Context(params, None, params, pair, hessian=None, needed=True)
        memory, (direction,) = rule.turn(memory, context)
        lengths.append(-direction[0])
    np.testing.assert_array_equal(lengths, [1, 1, 2, 2, 3, 1, 1, 2])


@pytest.mark.slow
def test_entries_that_a_mask_holds_back_stay():
    masked = optax.stateless(lambda grad, _: grad | {"w": grad["w"] * np.array([1, 0, 1])})
    fit = minimize(loss, START, solver=from_optax(optax.chain(masked, optax.adam(1.0))))
    assert fit.success and fit.params["w"][1] == 0
    exact = np.linalg.lstsq(np.c_[X[:, ::2], np.ones(30)], Y)[0]
    np.testing.assert_allclose(fit.params["w"][::2], exact[:2], atol=1e-6)


def test_a_frozen_leaf_stays_and_does_not_keep_the_solve_from_ending():
    groups = {"train": optax.adam(1.0), "freeze": optax.set_to_zero()}
    direction = optax.partition(groups, {"w": "train", "b": "freeze"})
    fit = minimize(loss, START, solver=from_optax(direction))
    assert fit.success and fit.params["b"] == 1
    np.testing.assert_allclose(fit.params["w"], np.linalg.lstsq(X, Y - 1)[0], atol=1e-6)


@pytest.mark.slow
def test_a_module_with_a_mask_bounds_and_stop():
    model = eqx.nn.MLP(3, "scalar", 8, 1, jnp.tanh, key=jax.random.key(0))
    direction = optax.adamw(1.0, mask=lambda tree: jax.tree.map(lambda x: x.ndim > 1, tree))
    fit = minimize(
        lambda model: jnp.mean((jax.vmap(model)(X) - Y) ** 2),
        model,
        solver=from_optax(direction, linesearch=jaxwolfe.backtracking()),
        stop=lambda info: info.value < 0.3,
        upper=2.0,
    )
    assert fit.status == Status.STOPPED and fit.value < 0.3
    assert fit.params.layers[0].weight.max() <= 2


ADAM = from_optax(optax.adam(1.0))
CHAIN = optax.chain(optax.adam(1.0), jaxwolfe.strong_wolfe())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: minimize(loss, START, solver=CHAIN), r"from_optax\(optax.adam"),
        (lambda: minimize(loss, START, solver=from_optax(CHAIN)), "no line search of its own"),
        (lambda: minimize(loss, START, solver=from_optax(optax.lbfgs())), "linesearch=None"),
        (lambda: from_optax(optax.adam), r"optax.adam\(1.0\)"),
        (lambda: from_optax(jaxwolfe.lbfgs()), "as solver= itself"),
        (lambda: minimize(loss, START, solver=ADAM, l1=0.1), "own solvers"),
        (lambda: minimize(loss, START, solver=ADAM, return_curvature=True), "own solvers"),
        (lambda: jaxwolfe.path(lambda p, _: loss(p), START, [1.0], solver=ADAM), "path needs"),
    ],
)
def test_wrong_uses(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_a_direction_that_reads_the_loss_needs_it_in_a_loop():
    solver, grad = from_optax(optax.polyak_sgd()), jax.grad(loss)(START)
    with pytest.raises(TypeError, match="value="):
        solver.update(grad, solver.init(START), START, value_fn=loss)


def test_a_projection_beside_a_mask_freezes_nothing():
    mask, target = np.array([1.0, 1.0, 0.0]), np.array([1.0, 2.0, 3.0])
    masked = optax.stateless(lambda updates, _: mask * updates)
    direction = optax.chain(masked, optax.sgd(1.0), optax.keep_params_nonnegative())
    fit = jaxwolfe.minimize(
        lambda x: jnp.sum((x - target) ** 2),
        np.array([0.0, 1.0, 1.0]),
        solver=jaxwolfe.from_optax(direction),
    )
    assert fit.success
    np.testing.assert_allclose(fit.params, [1, 2, 1], atol=1e-6)


FREEZE = optax.freeze({"w": False, "b": True})


@pytest.mark.parametrize(
    "direction",
    [optax.adam(1.0), pytest.param(optax.sgd(0.1, momentum=0.9), marks=pytest.mark.slow)],
)
def test_a_leaf_whose_gradient_is_frozen_stays(direction, float32):
    fit = minimize(loss, START, solver=from_optax(optax.chain(FREEZE, direction)))
    assert fit.success and fit.params["b"] == 1
    np.testing.assert_allclose(fit.params["w"], np.linalg.lstsq(X, Y - 1)[0], atol=1e-3)


def test_a_solve_never_leaves_the_span_of_its_direction():
    centred = optax.stateless(lambda grad, _: grad.mean() - grad)
    fit = minimize(
        lambda x: jnp.sum((x - np.arange(3)) ** 2), np.zeros(3), solver=from_optax(centred)
    )
    np.testing.assert_allclose(fit.params, [-1, 0, 1], atol=1e-9)
    assert fit.status == Status.STALLED


@pytest.mark.parametrize("options", [{}, {"gtol": 1e-6, "verify": False}])
def test_there_is_no_success_beyond_a_projection(options):
    solver = from_optax(optax.chain(optax.sgd(1.0), optax.keep_params_nonnegative()))

    def solve(start, target):
        return minimize(lambda x: (x - target) ** 2, start, solver=solver, **options)

    starts = np.array([0.01, 0.1, 1, 5] * 2)
    fits = jax.vmap(solve)(starts, np.repeat([-1.0, 2], 4))
    assert not np.any(fits.success & (fits.params < 0)) and fits.success[4:].all()


@pytest.mark.parametrize(
    "direction",
    [
        optax.rprop(0.1),
        pytest.param(optax.contrib.adopt(1.0), marks=pytest.mark.slow),
        pytest.param(optax.adam(optax.linear_schedule(0, 1, 10)), marks=pytest.mark.slow),
    ],
)
def test_a_direction_that_begins_with_zeros_trains(direction):
    least = loss({"w": EXACT[:3], "b": EXACT[3]})
    assert loss(in_a_loop(from_optax(direction), 100)) < 1.001 * least
    assert minimize(loss, START, solver=from_optax(direction), max_iters=100).value < 1.001 * least

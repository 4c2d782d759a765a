"""Searches and solvers as Optax transformations."""

import copy
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxwolfe
from jaxwolfe import Status, strong_wolfe
from tests.cases import SEARCHES, SOLVERS, assert_trees_close, rosenbrock, train

START = np.array([-1.2, 1.0])


def squares(x):
    return jnp.sum(x**2)


@pytest.mark.parametrize("factory", SEARCHES + SOLVERS)
def test_the_state_keeps_its_types(factory):
    opt, params = factory(), {"w": jnp.ones(3, "float32"), "b": 1.0}

    def loss(p):
        return squares(p["w"]).astype(float) + p["b"] ** 2

    state = opt.init(params)
    after = jax.eval_shape(lambda: opt.update(params, state, params, value_fn=loss)[1])
    assert jax.tree.structure(after) == jax.tree.structure(state)
    for new, old in zip(jax.tree.leaves(after), jax.tree.leaves(state), strict=True):
        assert (new.shape, new.dtype, new.weak_type) == (old.shape, old.dtype, old.weak_type)
    assert isinstance(opt, optax.GradientTransformationExtraArgs)
    assert (optax.tree.get(state, "learning_rate"), optax.tree.get(state, "value")) == (1, np.inf)
    assert optax.tree.get(state, "count") is None
    assert optax.tree.get(state, "status") == Status.SUCCESS
    for clone in (
        copy.deepcopy(opt),
        pickle.loads(pickle.dumps(opt)),
        jax.tree.map(lambda x: x, opt),
    ):
        assert repr(clone) == repr(opt)


@pytest.mark.parametrize(
    "from_state", [optax.value_and_grad_from_state, jaxwolfe.value_and_grad_from_state]
)
def test_it_drops_into_lbfgs(from_state):
    opt = optax.lbfgs(linesearch=strong_wolfe())

    def step(_, carry):
        x, state = carry
        value, grad = from_state(rosenbrock)(x, state=state)
        updates, state = opt.update(grad, state, x, value=value, grad=grad, value_fn=rosenbrock)
        return optax.apply_updates(x, updates), state

    solve = jax.vmap(lambda x: jax.lax.fori_loop(0, 60, step, (x, opt.init(x)))[0])
    np.testing.assert_allclose(solve(np.stack([START, -START, 0 * START])), 1, atol=1e-7)


def test_value_and_grad_from_state_saves_the_evaluation_under_vmap():
    calls = []

    @jax.custom_jvp
    def counted(x):
        kind = jax.ShapeDtypeStruct(x.shape, x.dtype)
        return jax.pure_callback(lambda x: calls.append(1) or x, kind, x, vmap_method="expand_dims")

    counted.defjvp(lambda primals, tangents: (counted(*primals), *tangents))
    from_state = jaxwolfe.value_and_grad_from_state(lambda x: squares(counted(x)))
    read = jax.jit(jax.vmap(lambda x, state: from_state(x, state=state)))
    x = jnp.ones((4, 2))
    state = jax.vmap(strong_wolfe().init)(x)
    assert_trees_close(read(x, state), (2 * jnp.ones(4), 2 * x))
    assert len(calls) == 1
    assert_trees_close(read(x, state._replace(value=jnp.full(4, 7.0))), (jnp.full(4, 7.0), 0 * x))
    assert len(calls) == 1


@pytest.mark.parametrize(
    "before",
    [optax.sgd(1.0), optax.sgd(1.0, momentum=0.9), optax.adam(1.0), optax.identity()],
    ids=["sgd", "momentum", "adam", "no sign flip"],
)
def test_it_follows_any_direction_and_never_climbs(before):
    _, values, states = train(optax.chain(before, strong_wolfe()), rosenbrock, START, 50)
    assert np.all(np.diff(values, prepend=rosenbrock(START)) < 0)
    np.testing.assert_allclose(states[1].value, values, rtol=1e-10)


def test_an_uphill_direction_is_searched_backwards():
    x, opt = jnp.ones(2), strong_wolfe(initial_step=1.0)
    updates, state = opt.update(2 * x, opt.init(x), x, value_fn=squares)
    assert (state.learning_rate, state.info.status) == (-0.5, Status.SUCCESS)
    np.testing.assert_array_equal(updates, -x)


def test_no_climbing_after_a_failed_search():
    opt = optax.chain(optax.clip_by_global_norm(1e-4), optax.lbfgs(linesearch=strong_wolfe()))
    _, values, _ = train(opt, squares, jnp.array([1.0, 2.0, 3.0]), 30)
    assert np.all(np.diff(values, prepend=14) <= 0)


@pytest.mark.parametrize(
    "from_state", [optax.value_and_grad_from_state, jaxwolfe.value_and_grad_from_state]
)
@pytest.mark.parametrize(
    "searched",
    [
        optax.chain(optax.sgd(1.0), strong_wolfe()),
        optax.chain(optax.sgd(1.0), jaxwolfe.backtracking()),
        optax.lbfgs(linesearch=strong_wolfe()),
        jaxwolfe.lbfgs(),
    ],
)
@pytest.mark.slow
def test_a_run_recovers_from_a_link_after_the_search(searched, from_state, float32):
    def loss(x):
        return jnp.sum((x - 3) ** 2 + 0.1 * x**4)

    def run(clip, scale, ceiling):
        def project(updates, x):
            return jnp.minimum(updates, ceiling - x)

        opt = optax.chain(searched, optax.clip(clip), optax.scale(scale), optax.stateless(project))

        def step(_, carry):
            x, state = carry
            value, grad = from_state(loss)(x, state=state)
            updates, state = opt.update(grad, state, x, value=value, grad=grad, value_fn=loss)
            return optax.apply_updates(x, updates), state

        return loss(jax.lax.fori_loop(0, 300, step, (jnp.zeros(2), opt.init(jnp.zeros(2))))[0])

    links = jnp.array([[0.2, 1, 9], [9, 0.5, 9], [9, 1, 1.9]])
    np.testing.assert_allclose(jax.lax.map(lambda row: run(*row), links), 4.978755, rtol=1e-6)


def test_info_is_about_the_step_returned():
    x, opt = jnp.zeros(()), strong_wolfe(c2=1e-3, max_evals=1)
    _, state = opt.update(1.0, opt.init(x), x, value_fn=lambda a: (a - 50) ** 2)
    assert_trees_close(tuple(state.info), (Status.MAX_EVALS, 1, 0, 98 - 0.1))
    assert (state.value, state.grad) == (49**2, -98)


@pytest.mark.parametrize(
    "opt",
    [
        optax.chain(optax.sgd(1.0), strong_wolfe(initial_step="previous")),
        optax.chain(optax.sgd(1.0), jaxwolfe.backtracking(memory=3, initial_step="interpolate")),
        optax.chain(optax.sgd(1.0), jaxwolfe.stochastic_armijo()),
        *(factory() for factory in SOLVERS),
    ],
)
@pytest.mark.slow
def test_one_nan_minibatch_does_no_harm(opt):
    def loss(x, batch):
        return batch * jnp.sum(jnp.array([1.0, 3.0]) * x**4)

    def step(carry, batch):
        x, state = carry
        value, grad = jaxwolfe.value_and_grad_from_state(loss)(x, batch, state=state)
        value, grad = value * batch, grad * batch
        updates, state = opt.update(
            grad, state, x, value=value, grad=grad, value_fn=loss, batch=batch
        )
        x = optax.apply_updates(x, updates)
        return (x, state), (x, optax.tree.get(state, "status"))

    x = jnp.array([0.7, 0.4])
    _, (path, status) = jax.lax.scan(step, (x, opt.init(x)), jnp.array([1, np.nan, 1, 1]))
    assert status.tolist() == [Status.SUCCESS, Status.NON_FINITE, Status.SUCCESS, Status.SUCCESS]
    np.testing.assert_array_equal(path[1], path[0])
    assert loss(path[2], 1) < loss(path[1], 1)


@pytest.mark.parametrize(
    "opt",
    [
        optax.chain(optax.sgd(1.0), strong_wolfe()),
        optax.lbfgs(linesearch=strong_wolfe()),
        jaxwolfe.lbfgs(),
    ],
)
def test_stepping_on_at_the_rounding_floor(opt, float32):
    x, values, states = train(opt, lambda x: x**2 + jnp.exp(x), jnp.ones(()), 100)
    assert x == pytest.approx(-0.351734, abs=1e-6)
    assert np.ptp(values[30:]) <= 2e-7
    assert optax.tree.get(states, "num_linesearch_steps")[30:].mean() <= 5


def test_extra_keywords_aux_and_other_leaves():
    def loss(p, target, *, mode):
        return squares(p["w"] - target[p["index"]]), mode

    opt, params = strong_wolfe(), {"w": jnp.zeros(2), "index": jnp.array([1, 0])}
    direction = {"w": jnp.array([4.0, 2.0]), "index": jnp.array([0, 0])}
    extra = {"target": jnp.array([1.0, 2.0]), "mode": "train", "for_another_link": object()}
    updates, _ = opt.update(direction, opt.init(params), params, value_fn=loss, **extra)
    assert_trees_close(updates["w"], jnp.array([2.0, 1.0]))
    assert updates["index"] is direction["index"]


def test_first_trial_rules():
    opt = optax.chain(optax.sgd(0.1), jaxwolfe.backtracking(initial_step="interpolate"))
    _, values, (_, state) = train(opt, squares, jnp.ones(1), 2)
    slope = -0.1 * 4 * values[0]
    assert state.learning_rate[1] == pytest.approx(2 * (values[0] - 1) / slope)

    opt = optax.chain(optax.sgd(1.0), strong_wolfe(initial_step="previous"))
    _, _, (_, state) = train(opt, lambda x: 50 * x[0] ** 2 + 60 * x[1] ** 2, jnp.ones(2), 2)
    assert state.learning_rate[1] == state.learning_rate[0] < 0.1
    assert state.info.num_linesearch_steps[1] == 1


def test_memory_lets_the_loss_rise_but_not_above_its_recent_values():
    def losses(memory):
        search = jaxwolfe.backtracking(shrink=0.5, memory=memory, initial_step=1.0)
        opt = optax.chain(optax.sgd(1.0), search)
        return jnp.append(rosenbrock(START), train(opt, rosenbrock, START, 60)[1])

    monotone, relaxed = jax.vmap(losses)(jnp.array([1, 4]))
    assert np.all(np.diff(monotone) < 0)
    assert np.any(np.diff(relaxed) > 0)
    assert all(relaxed[k] < relaxed[max(0, k - 4) : k].max() for k in range(1, 61))


@pytest.mark.parametrize("factory", SEARCHES)
@pytest.mark.slow
def test_inject_hyperparams_with_a_schedule(factory):
    schedule = optax.linear_schedule(1e-5, 4e-5, 3)
    opt = optax.chain(optax.sgd(1.0), optax.inject_hyperparams(factory)(max_step=schedule))
    _, _, states = jax.jit(lambda: train(opt, rosenbrock, START, 4))()
    # Every search runs into the cap, but for the one whose step only grows by 3%.
    expected = 1.03 ** np.arange(4) if factory is jaxwolfe.stochastic_armijo else [1, 2, 3, 4]
    np.testing.assert_allclose(states[1].inner_state.learning_rate / 1e-5, expected, rtol=1e-6)


@pytest.mark.parametrize("factory", SOLVERS)
@pytest.mark.slow
def test_a_solver_is_a_complete_optimizer(factory):
    scales = jnp.array([1.0, 3.0, 10.0])
    x, values, _ = train(factory(), lambda x: jnp.sum(scales * jnp.cosh(x - 1)), jnp.zeros(3), 100)
    np.testing.assert_allclose(x, 1, atol=1e-7)
    assert np.all(np.diff(values) <= 1e-10 * values[1:])


LABELS = {"a": "train", "b": "frozen"}
FREEZE = optax.masked(optax.set_to_zero(), {"a": False, "b": True})


def coupled(p):
    return (p["a"] - p["b"]) ** 2 + (p["a"] - 3) ** 2


@pytest.mark.parametrize(
    "opt",
    [
        optax.chain(
            optax.partition({"train": optax.sgd(1.0), "frozen": optax.set_to_zero()}, LABELS),
            strong_wolfe(),
        ),
        optax.chain(FREEZE, jaxwolfe.lbfgs()),
        optax.chain(FREEZE, jaxwolfe.newton()),
    ],
)
def test_frozen_parameters(opt):
    params, _, _ = train(opt, coupled, {"a": jnp.zeros(()), "b": jnp.ones(())}, 5)
    assert (params["a"], params["b"]) == (pytest.approx(2), 1)


def test_a_solver_inside_a_partition():
    params = {"a": jnp.zeros(()), "b": jnp.ones(())}
    opt = optax.partition({"train": jaxwolfe.newton(), "frozen": optax.set_to_zero()}, LABELS)
    value, grad = jax.value_and_grad(coupled)(params)

    def update(value_fn):
        return opt.update(grad, opt.init(params), params, value=value, grad=grad, value_fn=value_fn)

    assert_trees_close(update(lambda p: coupled(params | {"a": p["a"]}))[0], {"a": 2.0, "b": 0.0})
    with pytest.raises(TypeError, match="Put the line search after the mask"):
        update(coupled)


def minibatch_run(before, scales):
    """A linear model that can fit its data, with the loss of step k times `scales[k]`."""
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(len(scales), 8, 4))
    opt = optax.chain(before, jaxwolfe.stochastic_armijo())

    def loss(w, x, scale):
        return scale * jnp.mean((x @ (w - 1)) ** 2)

    def step(carry, batch):
        (w, state), (x, scale) = carry, batch
        value, grad = jaxwolfe.value_and_grad_from_state(loss)(w, x, scale, state=state)
        updates, state = opt.update(
            grad, state, w, value=value, grad=grad, value_fn=loss, x=x, scale=scale
        )
        return (w + updates, state), (w + updates, value - loss(w, x, scale), state[1])

    return jax.lax.scan(step, (jnp.zeros(4), opt.init(jnp.zeros(4))), (inputs, scales))[1]


@pytest.mark.parametrize("before", [optax.sgd(1.0), optax.adam(1.0, eps=0)], ids=["sgd", "adam"])
def test_stochastic_armijo_ignores_the_scale_of_the_loss(before):
    run = jax.vmap(lambda scale: minibatch_run(before, jnp.full(100, scale)))
    paths, stale, _ = run(2.0 ** jnp.array([-14, 0, 14]))
    np.testing.assert_allclose(paths[0], paths[1], atol=1e-6)
    np.testing.assert_allclose(paths[2], paths[1], atol=1e-6)
    np.testing.assert_allclose(paths[:, -1], 1, atol=0.02)
    np.testing.assert_allclose(stale, 0, atol=1e-9)  # No value came from another batch.


def test_stochastic_armijo_grows_back():
    _, _, state = minibatch_run(optax.sgd(1.0), jnp.ones(120).at[3].set(1e3))
    assert state.learning_rate[3] < 2e-3
    assert state.learning_rate[4] > 10 * state.learning_rate[3]
    assert state.learning_rate[-10:].max() > 0.1

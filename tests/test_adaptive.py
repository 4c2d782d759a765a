"""The adaptive first trial: its scalar rules by tables, then whole chains."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxwolfe
from benchmarks.problems import full_batch, tasks, workloads
from benchmarks.reliability import minibatch
from benchmarks.speed import chain
from jaxwolfe import Status
from jaxwolfe.searches import adaptive
from jaxwolfe.searches.adaptive import Memory, Survey
from jaxwolfe.searches.conditions import Origin, Trial
from tests.cases import SEARCHES, draw_lines, line_in_numpy, random_line, train

ROUNDING, INF = 1e-9, np.inf
ADAPTIVE = [factory for factory in SEARCHES if factory is not jaxwolfe.stochastic_armijo]


def memory_with(**fields):
    return Memory(*(jnp.asarray(fields.get(name, 0), float) for name in Memory._fields))


# After a step of 2 on a line whose minimum is at 4. A next slope of -0.25 makes both of Barzilai
# and Borwein's steps 4.
SETTLED = {"num_searches": 50, "last_step": 2, "exact_step": 4, "short_step": 9, "misfit": 0.5}
SETTLED |= {"start_slope": -1, "end_slope": -0.5, "direction_norm": 1}
NOISY = SETTLED | {"is_noisy": 1, "num_searches": 150, "deviation": 3, "mean_slope": 2}
SECOND = SETTLED | {"num_searches": 1}

# The memory; the slope, the parameters' and the direction's norms, and the uphill share; the plan.
PLANS = {
    "first": ({}, (-1, 50, 1, 0), (1, INF, 1)),
    "first, long direction": ({}, (-1, 5, 10, 0), (0.05, INF, 1)),
    "first, from 0": ({}, (-1, 0, 10, 0), (1, INF, 1)),
    "first, from nearly 0": ({}, (-1, 1e-20, 1, 0), (1e-7, INF, 1)),
    "second": (SECOND, (-1, 5, 1, 0), (0.5, INF, 1)),
    "second, rescaled": (SECOND, (-4, 5, 4, 0), (1, INF, 1)),
    "after a failure": (SETTLED | {"last_step": 0}, (-1, 5, 1, 0), (0.5, INF, 1)),
    "long step": (SETTLED, (-0.25, 5, 1, 0), (4, INF, 1.495)),
    "short step": (SETTLED, (-2, 5, 1, 0), (0.5, INF, 1.495)),
    "earlier short step": (SETTLED | {"short_step": 0.1}, (-2, 5, 1, 0), (0.1, INF, 1.495)),
    "gradient near 1": (SETTLED | {"misfit": 0}, (-0.25, 5, 1, 0), (4, INF, 1.495)),
    "momentum": (SETTLED, (-2, 5, 1, 0.2), (2.1, INF, 1.495)),
    "recent momentum": (SETTLED | {"uphill_share": 0.1}, (-2, 5, 1, 0), (2.1, INF, 1.495)),
    "momentum, overshot": (SETTLED | {"exact_step": 1.2}, (-2, 5, 1, 0.2), (2, INF, 1.495)),
    "momentum, crawling": (SETTLED | {"exact_step": 99}, (-2, 5, 1, 0.2), (4, INF, 1.495)),
    "rough": (SETTLED | {"roughness": 0.1}, (-2, 5, 1, 0), (2.1, INF, 1.495)),
    "scaled": (SETTLED | {"misfit": 0.3}, (-2, 5, 1, 0.2), (1, INF, 1)),
    "noisy": (NOISY, (-2, 500, 1, 0), (2.1, 3, 1.495)),
    "noisy, with momentum": (NOISY | {"misfit": 0}, (-2, 500, 1, 0.2), (2.1, 0.3, 1.495)),
    "noisy, small parameters": (NOISY, (-2, 5, 1, 0), (2.1, 0.5, 1.495)),
    "noisy, from 0": (NOISY, (-2, 0, 1, 0), (2.1, 3, 1.495)),
}


@pytest.mark.parametrize("name", PLANS)
def test_plans(name):
    fields, numbers, expected = PLANS[name]
    slope, *survey = jnp.array(numbers, float)
    origin = Origin(jnp.ones(()), slope)
    plan, _ = adaptive.plan(memory_with(**fields), origin, Survey(*survey), ROUNDING, 0.9)
    np.testing.assert_allclose(plan, expected)


# The memory; the value and slope at the start; those stored; whether the loss is then noisy.
OBSERVATIONS = {
    "nothing stored": ({}, (1, -1), (INF, 0), False),
    "the same": ({"is_noisy": 1}, (1, -1), (1, -1), False),
    "a gradient of rounding": ({}, (1, -1e-12), (1, 1e-12), False),
    "a slight change": ({}, (1, -1), (1.01, -1.01), False),
    "another value": ({}, (1, -1), (2, -1), True),
    "another slope": ({}, (1, -1), (1.01, 1), True),
    "a like batch": ({"is_noisy": 1}, (1, -1), (1.01, -1.01), True),
    "after a NaN batch": ({"is_noisy": 1}, (1, -1), (INF, 0), True),
    "a NaN batch": ({"is_noisy": 1}, (np.nan, -1), (1, -1), True),
    "drifting down": ({"trend": -7, "start_value": 2}, (1, -1), (1.01, 1), False),
    "drifting up": ({"trend": 7}, (1, -1), (1.01, 1), False),
    "turning": ({"trend": -20}, (1, -1), (1.01, 1), True),
}


@pytest.mark.parametrize("name", OBSERVATIONS)
def test_observations(name):
    fields, *points, is_noisy = OBSERVATIONS[name]
    start, stored = (Trial(*jnp.array([0, *point], float)) for point in points)
    memory = adaptive.observe(memory_with(**fields), start, stored, ROUNDING)
    assert memory.is_noisy == is_noisy and np.isfinite(memory).all()


def test_a_spike_lifts_no_cap():
    start = Trial(*jnp.array([0, 1e30, -1]))
    memory = memory_with(**NOISY)
    assert adaptive.observe(memory, start, start, ROUNDING).deviation <= memory.deviation


# From φ(0) = 0: the memory; φ'(0), the step, its value and its slope; some of the new memory.
LESSONS = {
    "parabola": ({}, (-1, 2, -1.5, -0.5), {"last_step": 2, "exact_step": 4, "roughness": 0}),
    "kink": ({}, (-1, 2, -1.9, 1), {"exact_step": 1, "roughness": 0.0475}),
    "concave": ({}, (-1, 2, -3, -2), {"exact_step": 40, "roughness": 0}),
    "hard batch": (NOISY, (-1, 2 / 16, -0.03, 0), {"last_step": 1}),
    "failure": (SETTLED, (-1, 0, 0, -1), {"last_step": 0, "exact_step": 4, "is_noisy": 0}),
    "stale start": (SETTLED, (-1, 0, 0.1, -1), {"is_noisy": 1}),
    "uphill": (NOISY, (1, 0, 0, 1), {"last_step": 2, "num_searches": 150}),
}


@pytest.mark.parametrize("name", LESSONS)
def test_lessons(name):
    fields, numbers, expected = LESSONS[name]
    slope, *taken = jnp.array(numbers, float)
    origin = Origin(jnp.zeros(()), slope)
    memory = adaptive.learn(memory_with(**fields), origin, Trial(*taken), ROUNDING, True)
    assert {key: getattr(memory, key) for key in expected} == pytest.approx(expected)


def test_without_slopes_the_values_give_the_exact_step():
    origin, taken = Origin(*jnp.array([0.0, -1])), Trial(*jnp.array([2, -1.5, 0]))
    assert adaptive.learn(memory_with(), origin, taken, ROUNDING, False).exact_step == 4


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_from_any_memory_a_success_meets_the_conditions(dtype):
    count, rng, opt = 2000, np.random.default_rng(0), jaxwolfe.strong_wolfe()
    lines, start = draw_lines(count, dtype), jnp.zeros((), dtype)
    history = {name: 10 ** rng.uniform(-4, 3, count) for name in Memory._fields}
    history["is_noisy"] = rng.integers(2, size=count)

    def search(p, history):
        state = opt.init(start)
        state = state._replace(history=state.history | optax.tree.cast(history, dtype))
        return opt.update(start + 1, state, start, value_fn=lambda a: random_line(a, p))

    steps, states = jax.vmap(search)(lines, history)
    (first, steep), (value, slope) = line_in_numpy(0, lines), line_in_numpy(steps, lines)
    blur = 1e3 * np.finfo(dtype).eps
    holds = value <= first + 1e-4 * steps * steep + blur * abs(first)
    holds &= abs(slope) <= (0.9 + blur) * abs(steep)
    is_success = states.info.status == Status.SUCCESS
    assert is_success.mean() > 0.7 and holds[is_success].all()


@pytest.mark.parametrize(
    ("direction", "problem", "advantage"),
    [
        ("`sgd`", full_batch.kernel_ridge, 3),
        ("RMSProp", full_batch.logistic, 3),
        ("Adam", full_batch.linear, 1),
        ("L-BFGS", full_batch.softmax, 0.9),
    ],
)
def test_it_takes_fewer_evaluations_than_optax(direction, problem, advantage, float32):
    searches = jaxwolfe.strong_wolfe(), chain.zoom_after(direction)
    runs = [chain.Run(direction, s, *problem(np.random.default_rng(0))) for s in searches]
    ours, theirs = chain.evaluations_to_common_loss(*(run.losses for run in runs))
    assert theirs >= advantage * ours


def test_adam_does_not_saturate_a_network_and_takes_about_one_trial(float32):
    opt = optax.chain(optax.adam(1.0), jaxwolfe.strong_wolfe())
    _, values, states = train(opt, *full_batch.sigmoid_autoencoder(np.random.default_rng(0)), 500)
    assert values[-1] < 0.025 and optax.tree.get(states, "num_linesearch_steps").mean() < 1.3


@pytest.mark.parametrize("scale", [1, 1e4])
def test_backtracking_by_a_mild_factor_converges(scale, float32):
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(100, 5)), rng.normal(size=100)
    opt = optax.chain(optax.sgd(1.0), jaxwolfe.backtracking(shrink=0.9, max_evals=30))
    loss = lambda w: scale * (jnp.mean((x @ w - y) ** 2) + 0.1 * w @ w)  # noqa: E731
    expected = np.linalg.solve(x.T @ x / 100 + 0.1 * np.eye(5), x.T @ y / 100)
    np.testing.assert_allclose(train(opt, loss, jnp.zeros(5), 50)[0], expected, atol=1e-3)


def test_the_cheap_loop_evaluates_once_for_each_trial():
    calls, (smooth, x) = [], full_batch.rosenbrock(np.random.default_rng(0))
    opt = optax.chain(optax.adam(1.0), jaxwolfe.strong_wolfe())

    def loss(x):
        jax.debug.callback(lambda: calls.append(1))
        return smooth(x)

    def step(carry, _):
        x, state = carry
        value, grad = jaxwolfe.value_and_grad_from_state(loss)(x, state=state)
        updates, state = opt.update(grad, state, x, value=value, grad=grad, value_fn=loss)
        return (x + updates, state), chain.evaluations(state)

    _, counts = jax.block_until_ready(jax.lax.scan(step, (x, opt.init(x)), length=100))
    jax.effects_barrier()
    assert len(calls) == 1 + counts.sum() < 140


def on_batches(opt, loss, params, batches, reuses=False):
    """The last params, and the search's state and relative move at each step."""

    def step(carry, batch):
        params, state = carry
        if reuses:
            value, grad = jaxwolfe.value_and_grad_from_state(loss)(params, batch, state=state)
        else:
            value, grad = jax.value_and_grad(loss)(params, batch)
        keywords = {"value": value, "grad": grad, "value_fn": loss, "batch": batch}
        updates, state = opt.update(grad, state, params, **keywords)
        move = optax.tree.norm(updates) / optax.tree.norm(params)
        return (optax.apply_updates(params, updates), state), (state[1], move)

    (params, _), (states, moves) = jax.lax.scan(step, (params, opt.init(params)), batches)
    return params, states, moves


def train_on_digits(opt, batch_size, reuses=False):
    """The accuracy of a ReLU network after 1,000 steps, each step's state, and its move."""
    (x, labels), rng = workloads.digits(), np.random.default_rng(0)

    def loss(layers, batch):
        return workloads.classifier_loss(layers, x[batch], labels[batch], jax.nn.relu)

    start = workloads.dense_layers([64, 64, 10], rng)
    batches = rng.integers(len(x), size=(1000, batch_size))
    layers, states, moves = on_batches(opt, loss, start, batches, reuses)
    guesses = workloads.classify(layers, x, jax.nn.relu).argmax(1)
    return np.mean(guesses == labels.argmax(1)), states, moves


@pytest.mark.parametrize(
    ("search", "reuses"),
    [
        (jaxwolfe.strong_wolfe(), False),
        (jaxwolfe.strong_wolfe(), True),
        pytest.param(
            jaxwolfe.bounded(jaxwolfe.strong_wolfe(), lower=-9.0), False, marks=pytest.mark.slow
        ),
        *(pytest.param(factory(), False, marks=pytest.mark.slow) for factory in ADAPTIVE[1:]),
    ],
)
def test_adam_trains_a_network_on_minibatches(search, reuses, float32):
    accuracy, states, moves = train_on_digits(optax.chain(optax.adam(1.0), search), 32, reuses)
    assert accuracy > 0.97
    is_noisy, status = states.history["is_noisy"] > 0, states.info.status
    assert is_noisy.mean() > 0.95 and moves[is_noisy].max() <= 0.1001
    assert states.learning_rate[is_noisy].min() == 0 and np.any(status == Status.NOT_DESCENT)


@pytest.mark.slow
@pytest.mark.parametrize("direction", minibatch.DIRECTIONS)
def test_batches_of_one_row_train_too(direction, float32):
    opt = optax.chain(minibatch.DIRECTIONS[direction][0](1.0), jaxwolfe.strong_wolfe())
    assert train_on_digits(opt, batch_size=1)[0] > 0.75


@pytest.mark.slow
@pytest.mark.parametrize("direction", minibatch.DIRECTIONS)
def test_wrong_labels_in_small_batches_train_as_at_the_best_rate(direction, float32):
    task = tasks.wrong_labels()
    opt = optax.chain(minibatch.DIRECTIONS[direction][0](1.0), jaxwolfe.strong_wolfe())
    best = np.median(minibatch.best_fixed_rate(task, direction)[:, 0])
    assert minibatch.trainer(task, lambda _: opt)()[:, 0].max() < 1.3 * best


@pytest.mark.parametrize("weights", [(0.1, 1e-3), (1e-3, 0.1)], ids=["falling", "rising"])
def test_an_annealed_weight_is_no_minibatch(weights, float32):
    fit, start = full_batch.logistic(None)
    loss = lambda w, batch: fit(w) + batch * w @ w  # noqa: E731
    opt = optax.chain(optax.sgd(1.0), jaxwolfe.strong_wolfe())
    _, states, _ = on_batches(opt, loss, start, jnp.geomspace(*weights, 400))
    assert states.history["is_noisy"].mean() < 0.05


def test_a_search_alone_and_our_solvers_begin_at_1():
    assert jaxwolfe.lbfgs() == jaxwolfe.lbfgs(linesearch=jaxwolfe.strong_wolfe(initial_step=1.0))
    assert jaxwolfe.search(jnp.square, 1.0, -1.5).step == 1
    assert jaxwolfe.strong_wolfe().start(1.0, -3.0).step == 1


@pytest.mark.parametrize("before", [optax.sgd(1.0), optax.adam(1.0, b1=0)], ids=["sgd", "adam"])
@pytest.mark.slow
def test_stochastic_armijo_holds_up_on_wrong_labels_in_small_batches(before, float32):
    task = tasks.wrong_labels()._replace(steps=1500)
    searched = minibatch.trainer(task, lambda _: optax.chain(before, jaxwolfe.stochastic_armijo()))
    assert searched()[0, 0] < 1.5 * minibatch.trainer(task, optax.adam)(1e-3)[0, 0] < 2

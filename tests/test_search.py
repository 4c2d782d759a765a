"""`search` on cases with known answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxwolfe
from jaxwolfe import Status, search, strong_wolfe, weak_wolfe
from tests import cases
from tests.cases import cubic, rosenbrock


def along(phi, linesearch=None):
    return search(phi, 0.0, 1.0, linesearch=linesearch)


@pytest.mark.parametrize(("factory", "high"), [(weak_wolfe, 3.7913), (strong_wolfe, 2.7321)])
def test_any_first_trial_ends_in_the_acceptable_interval(factory, high):
    firsts = jnp.append(jnp.logspace(-8, 8, 200), 3.5)
    found = jax.vmap(lambda first: along(cubic, factory(0.25, 0.5, initial_step=first)))(firsts)
    assert np.all(found.status == Status.SUCCESS)
    assert np.all((found.step >= 2.2909) & (found.step <= high))
    assert (found.step[-1] == 3.5) == (factory is weak_wolfe)


def test_halving():
    found = along(cubic, jaxwolfe.backtracking(0.25, shrink=0.5, initial_step=20.0))
    assert (found.step, found.num_evals, found.status) == (2.5, 4, Status.SUCCESS)


def test_a_full_step_that_gains_nothing_is_refused():
    found = search(lambda x: x**2, 1.0, -2.0)
    assert (found.step, found.value, found.num_evals) == (0.5, 0, 2)


def test_exact_search():
    def bowl(x):
        return 3 * x[0] ** 2 + 5 * x[1] ** 2

    direction = -jax.grad(bowl)(jnp.ones(2))
    found = search(bowl, jnp.ones(2), direction, linesearch=jaxwolfe.exact())
    assert found.step == pytest.approx(136 / 1216, rel=1e-12)
    assert found.grad @ direction == pytest.approx(0, abs=1e-10)


def test_a_saddle_is_left():
    found = along(lambda a: a**4 / 4 - a**2)
    assert (found.status, found.step, found.value) == (Status.ZERO_SLOPE, 1, -0.75)


def test_a_kink():
    def kink(a):
        return jnp.abs(a - 1 / 3)

    assert along(kink, weak_wolfe()).status == Status.SUCCESS
    strong = along(kink)
    assert strong.status == Status.STALLED
    assert strong.value < 1e-3


def test_along_a_seam():
    found = search(lambda p: jnp.maximum(-2 * p[0] - p[1], p[0] - 2 * p[1]), (0, 0), (1, 3))
    assert found.status in (Status.MAX_STEP, Status.MAX_EVALS)
    assert -np.inf < found.value < 0
    assert np.isfinite(found.params).all()


def test_a_wolfe_step_gives_bfgs_positive_curvature():
    starts = np.random.default_rng(0).uniform(-2, 2, (1000, 4))
    grads = jax.vmap(jax.grad(rosenbrock))(starts)
    found = jax.vmap(lambda x, g: search(rosenbrock, x, -g, linesearch=weak_wolfe()))(starts, grads)
    assert found.success.all()
    assert np.all(np.sum((found.params - starts) * (found.grad - grads), axis=1) > 0)


def test_a_spent_budget_keeps_its_progress():
    found = along(lambda a: (a - 50) ** 2, strong_wolfe(c2=1e-3, max_evals=1))
    assert (found.status, found.step, found.value) == (Status.MAX_EVALS, 1, 49**2)


def test_a_trial_outside_the_domain():
    found = along(lambda a: -jnp.log(0.01 - a) - 200 * a)
    assert found.status == Status.SUCCESS
    assert 0 < found.step < 0.01


@pytest.mark.parametrize("factory", cases.SEARCHES)
@pytest.mark.slow
def test_any_scale(factory):
    def one(scale):
        x = jnp.array([-1.2, 1.0])
        direction = -scale * jax.grad(rosenbrock)(x)
        return search(lambda x: scale * rosenbrock(x), x, direction, linesearch=factory())

    found = jax.vmap(one)(10.0 ** jnp.arange(-12, 13))
    assert np.all(found.status == Status.SUCCESS)
    assert found.num_evals.max() <= (20 if factory is jaxwolfe.more_thuente else 13)


def test_a_step_too_short_to_move_the_parameters_grows(float32):
    found = search(lambda x: (x - 1.001e8) ** 2, 1e8, 1.0)
    assert found.status == Status.SUCCESS
    assert found.step > 1e4


def test_noise_lets_slopes_decide():
    def offset(a):
        return 1e20 + (a - 3) ** 2

    found = along(offset, strong_wolfe(c2=0.1))
    assert (found.status, found.success) == (Status.APPROXIMATE, True)
    assert found.step == pytest.approx(3)
    strict = along(offset, strong_wolfe(c2=0.1, noise=0))
    assert (strict.success, strict.step) == (False, 0)


def test_noise_does_not_excuse_a_level_point_far_away():
    found = along(lambda a: 1 - a * (1 - a) ** 2)  # Step 1 is a maximum, level with the start.
    assert found.status == Status.SUCCESS
    assert found.value < 0.9


def test_parameters_that_overflow_count_as_too_long(float32):
    found = search(
        lambda x: -jnp.tanh(x),
        jnp.float16(0),
        jnp.float16(1),
        linesearch=strong_wolfe(initial_step=1e6),
    )
    assert found.success
    assert np.isfinite(found.params)


def more_thuente_cases(factory):
    def one(index, c1, c2, first):
        linesearch = factory(c1, c2, initial_step=first)
        return search(cases.more_thuente_function, 0.0, 1.0, linesearch=linesearch, args=(index,))

    return jax.vmap(one)(*cases.MORE_THUENTE_CASES)


def test_zoom_on_the_more_thuente_cases():
    found, (index, c1, c2, _) = more_thuente_cases(strong_wolfe), cases.MORE_THUENTE_CASES
    evaluate = jax.vmap(jax.value_and_grad(cases.more_thuente_function))
    (start, start_slope), (value, slope) = (
        evaluate(np.zeros(24), index),
        evaluate(found.step, index),
    )
    assert np.all(found.status == Status.SUCCESS)
    assert np.all(value <= start + c1 * found.step * start_slope)
    assert np.all(np.abs(slope) <= c2 * np.abs(start_slope))
    assert found.num_evals.sum() <= 200


def test_more_thuente_reproduces_the_published_trials():
    found = more_thuente_cases(jaxwolfe.more_thuente)
    np.testing.assert_array_equal(found.num_evals.reshape(6, 4), cases.MORE_THUENTE_TRIALS)
    np.testing.assert_allclose(found.step.reshape(6, 4), cases.MORE_THUENTE_STEPS, rtol=5e-4)


@pytest.mark.parametrize(("c1", "c2"), [(1e-4, 0.9), (1e-4, 0.01), (0.3, 0.4)])
def test_more_thuente_agrees_with_scipy(c1, c2):
    lines = cases.draw_lines(500, "float64", seed=1) | {"wall": jnp.full(500, 1e30)}
    linesearch = jaxwolfe.more_thuente(c1, c2)
    found = jax.vmap(
        lambda p: search(cases.random_line, 0.0, 1.0, linesearch=linesearch, args=(p,))
    )(lines)
    lines, found = jax.device_get((lines, found))
    for i in range(500):
        line, tried = {name: values[i] for name, values in lines.items()}, []

        def phi(a, line=line, tried=tried):
            tried.append(a)
            return cases.line_in_numpy(a, line)[0]

        def slope(a, line=line):
            return cases.line_in_numpy(a, line)[1]

        minpack = pytest.importorskip("scipy.optimize._dcsrch").DCSRCH(
            phi, slope, c1, c2, 1e-14, 0, 1e100
        )
        step, *_ = minpack(1.0, *cases.line_in_numpy(0, line))
        assert found.num_evals[i] == len(tried)
        assert found.step[i] == pytest.approx(step, rel=1e-6)


def test_any_pytree():
    def loss(p):
        return jnp.sum((p["w"] - 1) ** 2) + (p["rest"][0] - 1) ** 2 + (p["rest"][1] - 1) ** 2

    params = {"w": np.zeros((2, 2), int), "rest": (0, np.float32(0)), "name": "model", "no": None}
    direction = {"w": np.ones((2, 2)), "rest": (1, 1.0), "name": None, "no": None}
    found = search(loss, params, direction)
    assert (found.step, found.value, found.params["name"]) == (1, 0, "model")
    assert [x.dtype for x in (found.params["w"], *found.params["rest"])] == [
        float,
        float,
        "float32",
    ]


@pytest.mark.parametrize(("given", "has_aux", "calls"), [(0, 0, 3), (1, 0, 2), (1, 1, 3)])
def test_the_start_is_evaluated_only_when_needed(given, has_aux, calls):
    seen = []

    def square(x):
        jax.debug.callback(seen.append, x)
        return (x**2, x) if has_aux else x**2

    known = {"value": 1.0, "grad": 2.0} if given else {}
    found = search(square, 1.0, -2.0, has_aux=has_aux, **known)
    jax.effects_barrier()
    assert (found.num_evals, len(seen)) == (2, calls)


@pytest.mark.parametrize("factory", [jaxwolfe.backtracking, jaxwolfe.goldstein])
def test_without_store_grad_no_trial_takes_a_gradient(factory):
    square = jax.custom_jvp(lambda x: x**2)
    square.defjvp(lambda *_: pytest.fail("A gradient was taken."))
    linesearch = factory(store_grad=False)
    found = search(square, 1.0, -2.0, linesearch=linesearch, grad=2.0)
    assert (found.step, found.grad) == (0.5, None)
    x = jnp.ones(())
    updates, state = linesearch.update(-2 * x, linesearch.init(x), x, grad=2 * x, value_fn=square)
    assert -1.5 < updates < 0 and state.grad is None
    linesearch = factory(store_grad=False, initial_step=1.0)
    updates, state = linesearch.update(-2 * x, linesearch.init(x), x, grad=2 * x, value_fn=square)
    assert (updates, state.grad) == (-1, None)


def test_a_result_prints_its_status_by_name():
    assert "status=NOT_DESCENT" in repr(along(lambda a: (a + 1) ** 2))
    batch = jax.vmap(lambda p: search(lambda x: x**2, 1.0, p))(jnp.array([-1.0, -2.0, 1.0]))
    assert "status=<2 SUCCESS, 1 NOT_DESCENT>" in str(batch)


def test_searches_with_the_same_options_do_not_share_a_compilation():
    run = jax.jit(lambda linesearch: along(cubic, linesearch).step)
    assert run(weak_wolfe(0.25, 0.5, initial_step=3.5)) == 3.5
    assert run(strong_wolfe(0.25, 0.5, initial_step=3.5)) < 3


def test_a_mild_overshoot_on_a_cubic_is_mended_in_one_trial():
    found = along(cubic, strong_wolfe(0.25, 0.5, initial_step=3.5))
    assert (found.num_evals, found.step) == (2, pytest.approx(1 + (7 / 3) ** 0.5))

"""The lane pool gives the results of one problem at a time."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxwolfe
from jaxwolfe import minimize, search
from tests.cases import SOLVERS, assert_trees_close, assert_trees_equal, rosenbrock, stacked

STARTS = np.random.default_rng(0).uniform(-2, 2, (37, 3))
STARTS[5, 1] = np.nan


def one_at_a_time(function, *batches):
    function = jax.jit(function)
    return stacked([function(*row) for row in zip(*batches, strict=True)])


@pytest.mark.parametrize("width", [None, 1, 2, 8, 100])
def test_search(width):
    def one(x):
        def fun(x):
            return rosenbrock(x), {"twice": 2 * x}

        return search(fun, x, -jax.grad(rosenbrock)(x), has_aux=True, width=width)

    assert_trees_close(jax.jit(jax.vmap(one))(STARTS), one_at_a_time(one, STARTS))


def bowl(x, stiffness):
    return jnp.sum(jnp.array([1, 2, stiffness]) * jnp.cosh(x - 0.5))


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.slow
def test_minimize_with_a_nan_problem_and_stragglers(solver):
    stiffness = np.where(np.arange(37) % 12 == 11, 30.0, 3.0)

    def one(x, stiffness):
        return minimize(bowl, x, args=(stiffness,), solver=solver(), gtol=1e-5, width=16)

    batched = jax.jit(jax.vmap(one))
    fits = batched(STARTS, stiffness)
    assert fits.success.sum() == 36
    assert_trees_close(fits, one_at_a_time(one, STARTS, stiffness), atol=1e-8)
    others = np.arange(37) != 5
    without_nan = batched(np.nan_to_num(STARTS), stiffness)
    assert_trees_close(*jax.tree.map(lambda x: x[others], (fits, without_nan)), atol=1e-8)


def test_nested_vmap_with_closed_over_values_and_options():
    targets, scales, c2s = jnp.linspace(1, 9, 5), jnp.array([0.1, 1, 30]), jnp.array([0.01, 0.9])

    def one(target, scale, c2):
        linesearch = jaxwolfe.strong_wolfe(c2=c2)
        return search(
            lambda a: scale * (a - target) ** 4, 0.0, scale, linesearch=linesearch, width=4
        )

    nested = jax.vmap(jax.vmap(jax.vmap(one, (None, None, 0)), (None, 0, None)), (0, None, None))
    grid = [axis.ravel() for axis in jnp.meshgrid(targets, scales, c2s, indexing="ij")]
    assert_trees_close(
        jax.tree.map(jnp.ravel, nested(targets, scales, c2s)), one_at_a_time(one, *grid)
    )


def test_vmap_over_a_stack_of_searches_inside_a_while_loop():
    searches = [jaxwolfe.strong_wolfe(c2=c2) for c2 in (0.01, 0.5, 0.9)]

    def descend(linesearch):
        def step(x):
            return search(bowl, x, -jax.grad(bowl)(x, 9), linesearch=linesearch, args=(9,)).params

        return jax.lax.while_loop(lambda x: bowl(x, 9) > 12.01, step, jnp.full(3, 2.0))

    assert_trees_close(
        jax.vmap(descend)(stacked(searches)), stacked(map(jax.jit(descend), searches))
    )


@pytest.mark.slow
def test_keys_as_data_and_as_aux():
    def one(key):
        def fun(x):
            return jnp.sum((x - jax.random.normal(key, (2,))) ** 2), key

        return minimize(fun, jnp.zeros(2), has_aux=True, width=2)

    keys = jax.random.split(jax.random.key(0), 5)
    fits = jax.vmap(one)(keys)
    assert_trees_close(
        fits.params, jax.vmap(lambda key: jax.random.normal(key, (2,)))(keys), atol=1e-8
    )
    assert_trees_equal(jax.random.key_data(fits.aux), jax.random.key_data(keys))


@pytest.mark.slow
def test_a_collective_over_the_vmapped_axis():
    def one(target):
        def fun(x):
            return (x - target - jax.lax.pmean(target, "batch")) ** 2

        return search(fun, 0.0, 100.0, linesearch=jaxwolfe.exact()).params, minimize(
            fun, 0.0
        ).params

    for found in jax.vmap(one, axis_name="batch")(jnp.array([1.0, 2.0, 6.0])):
        np.testing.assert_allclose(found, [4, 5, 9])


def test_an_empty_batch():
    assert jax.vmap(lambda x: minimize(rosenbrock, x))(jnp.zeros((0, 2))).params.shape == (0, 2)


def counting(fun, evaluations):
    """`fun`, with the number of points in each evaluation logged, and no effect that JAX sees."""

    def log(x):
        evaluations.append(x.size)
        return x

    @jax.custom_jvp
    def tap(x):
        return jax.pure_callback(
            log, jax.ShapeDtypeStruct((), x.dtype), x, vmap_method="expand_dims"
        )

    tap.defjvp(lambda primals, tangents: (tap(*primals), *tangents))
    return lambda x, *args: fun(tap(x), *args)


def test_a_batch_of_training_steps_does_not_wait_for_its_slowest_search():
    evaluations, opt = [], jaxwolfe.backtracking(shrink=0.5, initial_step=1.0)
    loss = counting(jnp.square, evaluations)
    directions = -jnp.ones(4000).at[7].set(2.0**40)
    step = jax.vmap(lambda p: opt.update(p, opt.init(1.0), 1.0, value=1.0, grad=2.0, value_fn=loss))
    trials = jax.block_until_ready(step(directions))[1].info.num_linesearch_steps
    assert trials.max() == 41
    assert sum(evaluations) < 41 * 4000 / 5


@pytest.mark.slow
def test_stragglers_are_finished_singly():
    evaluations = []
    fun = counting(lambda x: x**4, evaluations)
    gtols = jnp.ones(64).at[60].set(1e-60)
    fits = jax.vmap(lambda gtol: minimize(fun, 1.7, gtol=gtol, width=32))(gtols)
    assert fits.num_evals.max() > 100
    assert sum(evaluations) < 1.5 * fits.num_evals.sum()


@pytest.mark.parametrize("width", [None, 8])
@pytest.mark.slow
def test_working_memory_follows_the_width_not_the_batch(width):
    def scratch_bytes(size):
        solve = jax.jit(jax.vmap(lambda x: minimize(rosenbrock, x, width=width)))
        return solve.lower(jnp.zeros((size, 10))).compile().memory_analysis().temp_size_in_bytes

    assert scratch_bytes(100_000) <= scratch_bytes(1000)


@pytest.mark.slow
def test_only_a_long_batch_of_solves_gets_a_pool():
    def lanes(size, rows, **options):
        def fit(x, data):
            return minimize(lambda x: jnp.sum(jnp.sort(data @ x) ** 2), x, **options)

        kinds = (jax.ShapeDtypeStruct(shape, float) for shape in [(size, 3), (rows, 3)])
        text = jax.jit(jax.vmap(fit, (0, None))).lower(*kinds).as_text()
        return {int(count) for count in re.findall(r"tensor<(\d+)x3x3xf64>", text)} - {1}

    assert not lanes(500, 100)
    assert lanes(500, 100_000)
    assert lanes(500, 100, width=32) == {32}


def test_a_batch_of_few_rounds_fills_every_round():
    evaluations = []
    fun = counting(jnp.square, evaluations)
    found = jax.vmap(lambda x: search(fun, x, -x, value=x * x, grad=2 * x))(jnp.ones(300))
    assert found.num_evals.sum() == 300
    assert evaluations == [150, 150]


def test_searches_on_shared_data_run_side_by_side():
    x = np.random.default_rng(0).normal(size=(600, 10))

    def step(w):
        return search(lambda w: jnp.sum(jax.nn.softplus(x @ w)), w, -w).params

    assert "tensor<48x600x" in jax.jit(jax.vmap(step)).lower(jnp.ones((48, 10))).as_text()

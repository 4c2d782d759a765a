"""Dtypes go in and come out the same."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxwolfe
from tests.cases import SEARCHES, SOLVERS, assert_trees_close, train


def dtypes(tree):
    return jax.tree.map(lambda leaf: leaf.dtype, tree)


def distance_loss(value_dtype):
    def loss(params):
        def squared(leaf):
            target = jnp.asarray(1 + 2j if jnp.iscomplexobj(leaf) else 1, leaf.dtype)
            gap = jnp.abs(leaf - target).astype(value_dtype)
            return jnp.sum(jnp.arange(1, 4, dtype=value_dtype) * gap**2)

        return sum(map(squared, jax.tree.leaves(params)))

    return loss


TREES = [
    (["bfloat16"], "bfloat16"),
    (["float16"], "float16"),
    (["bfloat16"], "float32"),
    (["float32"], "float64"),
    (["float64"], "float32"),
    (["complex128"], "float64"),
    (["float16", "float32", "float64", "complex64"], "float32"),
]


@pytest.mark.parametrize(("leaves", "value_dtype"), TREES, ids=str)
@pytest.mark.slow
def test_under_strict_promotion(leaves, value_dtype):
    params, loss = [jnp.full(3, -0.3, dtype) for dtype in leaves], distance_loss(value_dtype)
    with jax.numpy_dtype_promotion("strict"):
        direction = [-leaf.conj() for leaf in jax.grad(loss)(params)]
        found = jaxwolfe.search(loss, params, direction)
        fit = jaxwolfe.minimize(loss, params)
        opt = jaxwolfe.strong_wolfe()
        updates, state = opt.update(direction, opt.init(params), params, value_fn=loss)

    assert found.status == jaxwolfe.Status.SUCCESS
    assert fit.success
    assert fit.value < 1e-3
    for result in (found, fit):
        assert dtypes(result.params) == dtypes(result.grad) == dtypes(params)
        assert result.value.dtype == value_dtype
        assert_trees_close(
            [g.astype(complex) for g in result.grad],
            [g.astype(complex) for g in jax.grad(loss)(result.params)],
            rtol=0.02,
            atol=1e-3,
        )
    assert found.step.dtype == ("float64" if {"float64", "complex128"} & set(leaves) else "float32")
    assert dtypes(updates) == dtypes(params)
    assert dtypes(state) == dtypes(opt.init(params))
    assert float(loss(optax.apply_updates(params, updates))) == pytest.approx(
        float(state.value), rel=0.02
    )


@pytest.mark.parametrize(("solver", "search"), list(zip(SOLVERS * 2, SEARCHES, strict=False)))
@pytest.mark.slow
def test_every_solver_and_search_traces_on_a_mixed_tree(solver, search):
    params = [jnp.zeros(3, dtype) for dtype in ("bfloat16", "float32", "float64", "complex64")]
    loss, opt = distance_loss("float32"), solver(linesearch=search())
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        fit = jax.eval_shape(
            jax.vmap(lambda _: jaxwolfe.minimize(loss, params, solver=opt), axis_size=3), None
        )
        batch = jax.tree.map(lambda leaf: jnp.stack([leaf] * 20), params)
        fits = jax.eval_shape(jax.vmap(lambda p: jaxwolfe.minimize(loss, p, solver=opt)), batch)
        updates, state = jax.eval_shape(
            lambda: opt.update(params, opt.init(params), params, value_fn=loss)
        )
    assert dtypes(fit.params) == dtypes(fits.params) == dtypes(updates) == dtypes(params)
    assert dtypes(state) == dtypes(opt.init(params))


def test_16_bit_slopes_are_summed_in_float32(float32):
    x = jnp.ones(4096, "float16")  # The slope, 4096 × 20 × −20, overflows float16.
    found = jaxwolfe.search(lambda x: 10 * jnp.sum(x.astype("float32") ** 2), x, -20 * x)
    assert (found.status, found.step) == (jaxwolfe.Status.SUCCESS, pytest.approx(0.05, rel=1e-3))


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.slow
def test_complex_least_squares(solver):
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(8, 3, 2)) @ [1, 1j], rng.normal(size=(8, 2)) @ [1, 1j]
    fit = jaxwolfe.minimize(
        lambda z: jnp.sum(jnp.abs(a @ z - b) ** 2), np.zeros(3, complex), solver=solver()
    )
    assert fit.success
    np.testing.assert_allclose(fit.params, np.linalg.lstsq(a, b)[0], atol=1e-7)


def test_complex_updates_follow_optax():
    z, loss = jnp.array([0.5j, -1, 2 + 1j]), distance_loss("float64")
    value, grad = jax.value_and_grad(loss)(z)

    def step(linesearch):
        keywords = {"value": value, "grad": grad.conj(), "value_fn": loss}
        updates, state = linesearch.update(-0.1 * grad.conj(), linesearch.init(z), z, **keywords)
        return updates, state.learning_rate, state.value, state.grad

    ours = jaxwolfe.strong_wolfe(initial_step=1.0)
    assert_trees_close(step(ours), step(optax.scale_by_zoom_linesearch(20)))


def test_a_16_bit_training_loop_never_climbs(float32):
    x = jnp.linspace(-3, 3, 3, dtype="bfloat16")
    _, values, _ = train(jaxwolfe.lbfgs(), distance_loss("float32"), x, 20)
    assert np.all(np.diff(values) <= 0)
    assert values[-1] < 1e-3

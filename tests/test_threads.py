"""`sweep` on the cores of one device, and the pool of an accelerator run on a CPU."""

import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxwolfe import minimize, sweep
from jaxwolfe.backend import platforms
from jaxwolfe.engine import threads, width
from tests.cases import assert_trees_close, assert_trees_equal, rosenbrock

STARTS = np.random.default_rng(0).uniform(-2, 2, (23, 3))


def fit(x):
    return minimize(rosenbrock, x)


@pytest.mark.slow
def test_any_number_of_threads_gives_the_results_of_vmap(compilations):
    expected = jax.vmap(fit)(STARTS)
    for workers, chunk_size in [(1, None), (5, None), (3, 7)]:
        swept = sweep(fit, workers=workers, chunk_size=chunk_size)
        compilations.clear()
        fits = swept(STARTS)
        assert len(compilations) <= 1
        assert_trees_close(fits, expected, atol=1e-9)
        assert_trees_equal(swept(STARTS), fits)


def test_a_large_batch_is_dealt_into_several_shares_a_thread(compilations):
    sizes = []

    def log(x):
        sizes.append(len(x))
        return np.asarray(x) + 1

    rows = np.arange(6 * threads.MIN_SHARE + 1.0)
    found = sweep(lambda x: jax.pure_callback(log, x, x, vmap_method="expand_dims"), workers=2)(
        rows
    )
    assert len(compilations) == 1
    assert sizes == [threads.MIN_SHARE + 1] * 6
    np.testing.assert_array_equal(found, rows + 1)


def test_threads_run_side_by_side_with_the_callers_precision():
    meeting = threading.Barrier(2, timeout=30)

    def wait(x):
        meeting.wait()
        return x

    def fn(x):
        return (
            jax.pure_callback(wait, jax.ShapeDtypeStruct((), x.dtype), x, vmap_method="expand_dims")
            / 3
        )

    for x64, dtype in [(True, "float64"), (False, "float32")]:
        with jax.enable_x64(x64):
            found = sweep(fn, workers=2)(np.arange(6.0))
        assert found.dtype == dtype
        np.testing.assert_allclose(found, np.arange(6) / 3, rtol=2 * np.finfo(dtype).eps)


def test_an_error_in_a_thread_reaches_the_caller():
    def fn(x):
        return jax.pure_callback(lambda _: 1 // 0, x, x, vmap_method="expand_dims")

    with pytest.raises(Exception, match="by zero"):
        sweep(fn, workers=2)(np.zeros(4))
    assert not any(thread.name.startswith("jaxwolfe") for thread in threading.enumerate())
    with pytest.raises(ValueError, match="got workers=0"):
        sweep(fn, workers=0)


def test_keys_and_an_empty_batch():
    keys = jax.random.split(jax.random.key(0), 5)
    found = sweep(jax.random.split, workers=2)(keys)
    assert_trees_equal(*map(jax.random.key_data, (found, jax.vmap(jax.random.split)(keys))))
    assert sweep(fit)(np.zeros((0, 3))).params.shape == (0, 3)


def test_the_default_solver_goes_by_size():
    for size, solver in [(32, "BFGS"), (33, "SSBroyden"), (300, "LBFGS")]:
        learnt = jax.eval_shape(
            lambda x: minimize(rosenbrock, x, return_curvature=True)[1], np.zeros(size)
        )
        assert next(iter(learnt)).split("_")[0] == solver


@pytest.mark.slow
def test_the_pool_of_an_accelerator(monkeypatch):
    expected = jax.vmap(fit)(STARTS)
    monkeypatch.setattr(width, "DEVICE_WIDTH", 8)
    solve = jax.jit(jax.vmap(lambda x: minimize(lambda x: rosenbrock(x) + 0 * jnp.sum(x), x)))
    with platforms.only("gpu"):
        assert "tensor<8x3x3xf64>" in solve.lower(STARTS).as_text()
        assert_trees_close(solve(STARTS).params, expected.params, atol=1e-7)


def test_sweep_traces_nothing_for_an_accelerator_and_leaves_an_export_whole(monkeypatch):
    asked = []
    monkeypatch.setattr(width, "for_accelerator", lambda *_: asked.append(1) or 8)
    solve = jax.jit(lambda x: minimize(lambda x: rosenbrock(x) + jnp.sum(0 * x), x).params)
    sweep(solve, workers=1)(STARTS)
    assert not asked
    exported = jax.export.export(jax.jit(jax.vmap(solve)), platforms=["cuda"])(STARTS)
    assert "tensor<8x3x3xf64>" in exported.mlir_module()

"""Curvature, paths, and watching a solve."""

import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from orbax.checkpoint import StandardCheckpointer

import jaxwolfe
from benchmarks.problems import workloads
from jaxwolfe import Status, minimize, path
from tests.cases import SOLVERS, assert_trees_close, rosenbrock
from tests.test_kernel import kernels

RNG = np.random.default_rng(0)
# In float32, since JAX cannot reuse a float64 array across precisions.
X = (RNG.normal(size=(60, 5)) + RNG.normal(size=(60, 1))).astype("float32")
Y = np.sign(X[:, 0] + RNG.normal(size=60)).astype("float32")
START = {"w": np.zeros(5), "b": 0.0}
DECAYS = np.geomspace(10, 0.1, 40)
SAVED = Path(__file__).parent / "data" / "curvature-0.2.pickle"


def loss(p, decay, weights=1.0):
    errors = jnp.logaddexp(0, -Y * (X @ p["w"] + p["b"]))
    return jnp.sum(weights * errors) + decay * jnp.sum(p["w"] ** 2)


def cold(decays):
    return jax.vmap(lambda decay: minimize(loss, START, args=(decay,)))(decays)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.slow
def test_a_curvature_is_only_a_hint(solver):
    @jax.jit
    def solve(decay, curvature):
        options = {"solver": solver(), "curvature": curvature, "return_curvature": True}
        return minimize(loss, START, args=(decay,), **options)

    blank = jax.eval_shape(solve, 1.0, None)[1]
    reference, learnt = solve(1.0, jax.tree.map(lambda k: np.zeros(k.shape, k.dtype), blank))
    assert reference.success
    for factor in (1, 1e-25, 1e25, -1, np.nan, np.inf):
        for noise in (0, 3):

            def spoil(leaf, factor=factor, noise=noise):
                with np.errstate(invalid="ignore"):
                    spoilt = np.asarray(leaf) * factor * 10 ** (noise * RNG.normal(size=leaf.shape))
                    return np.asarray(spoilt).astype(leaf.dtype)

            fit, _ = solve(1.0, jax.tree.map(spoil, learnt))
            assert fit.success, (factor, noise)
            assert_trees_close(fit.params, reference.params, atol=1e-6)


@pytest.mark.slow
def test_a_blank_curvature_is_a_cold_start_and_a_small_one_is_scaled_up(float32):
    work = workloads.defaults(32)

    def fit(data, curvature):
        options = {"curvature": curvature, "return_curvature": True}
        return minimize(work.loss, work.starts[0], args=(data,), **options)

    fresh, learnt = jax.vmap(fit)(work.data, None)
    solve = jax.jit(jax.vmap(fit))
    blank, _ = solve(work.data, jax.tree.map(jnp.zeros_like, learnt))
    small, _ = solve(work.data, jax.tree.map(lambda x: x * 1e-6 if x.ndim > 1 else x, learnt))
    assert blank.num_evals.mean() == pytest.approx(float(fresh.num_evals.mean()), rel=0.1)
    assert small.num_evals.mean() < 1.2 * fresh.num_evals.mean()


@pytest.mark.slow
def test_what_it_costs_to_confirm_a_start_at_the_answer(float32):
    def twice(decay):
        fit, curvature = minimize(loss, START, args=(decay,), return_curvature=True)
        options = {"args": (decay,), "curvature": curvature}
        return [minimize(loss, fit.params, gtol=gtol, **options) for gtol in (None, 1e-2)]

    confirmed, with_gtol = jax.jit(jax.vmap(twice))(DECAYS)
    assert confirmed.success.all() and np.quantile(confirmed.num_evals, 0.75) <= 20
    # A component of exactly 0 is probed, and in float32 rounding leaves some.
    assert with_gtol.success.all() and np.median(with_gtol.num_evals) == 1
    assert with_gtol.num_evals.max() <= 20


def test_a_curvature_from_elsewhere_is_refused():
    _, learnt = minimize(loss, START, args=(1.0,), return_curvature=True)
    with pytest.raises(ValueError, match="another solver: it is BFGS for 6 .* is LBFGS for 6"):
        minimize(loss, START, args=(1.0,), solver=jaxwolfe.lbfgs(), curvature=learnt)
    for start in (np.zeros(6), np.zeros(7)):
        with pytest.raises(ValueError, match="other shapes"):
            minimize(rosenbrock, start, curvature=learnt)
    with pytest.raises(TypeError, match="return_curvature=True"):
        minimize(rosenbrock, np.zeros(6), curvature=np.eye(6))


@pytest.mark.slow
def test_one_curvature_for_a_batch_or_one_each(float32):
    fit, shared = minimize(loss, START, args=(1.0,), return_curvature=True)
    weights = RNG.uniform(0.9, 1.1, (20, 60))

    def refit(weights, curvature):
        options = {"curvature": curvature, "return_curvature": True}
        return minimize(loss, fit.params, args=(1.0, weights), **options)

    (warm, each), (fresh, _) = (jax.vmap(refit, (0, None))(weights, c) for c in (shared, None))
    again, _ = jax.vmap(refit)(weights, each)
    assert warm.num_evals.mean() < 0.75 * fresh.num_evals.mean()
    for fits in (warm, again):
        assert fits.success.all()
        assert_trees_close(fits.params, fresh.params, atol=1e-5)


@pytest.mark.parametrize("solver", [jaxwolfe.lbfgs, jaxwolfe.bfgs])
@pytest.mark.slow
def test_a_spent_budget_goes_on_where_it_left_off(solver):
    @jax.jit
    def solve(x, curvature, budget):
        options = {"solver": solver(), "curvature": curvature, "return_curvature": True}
        return minimize(rosenbrock, x, max_iters=budget, **options)

    x = np.zeros(8)
    curvature = jax.tree.map(
        lambda k: np.zeros(k.shape, k.dtype), jax.eval_shape(solve, x, None, 1)[1]
    )
    whole, steps = solve(x, curvature, 999)[0], 0
    while steps < 999:
        fit, curvature = solve(x, curvature, 5)
        x, steps = fit.params, steps + fit.num_iters
        if fit.status != Status.MAX_ITERS:
            break
    assert fit.success and steps <= 1.2 * whole.num_iters


@pytest.mark.slow
def test_a_saved_curvature_reopens(tmp_path):
    fit, learnt = minimize(loss, START, args=(1.0,), return_curvature=True)
    with StandardCheckpointer() as files:
        files.save(tmp_path / "curvature", learnt)
        files.wait_until_finished()
        restored = files.restore(tmp_path / "curvature", learnt)
    evals = [
        minimize(loss, fit.params, args=(1.1,), curvature=curvature).num_evals
        for curvature in (learnt, restored, pickle.loads(SAVED.read_bytes())["bfgs"], None)
    ]
    assert evals[0] == evals[1] < evals[3] > evals[2]
    released = pickle.loads(SAVED.read_bytes())["lbfgs"]
    assert minimize(loss, START, args=(1.1,), solver=jaxwolfe.lbfgs(), curvature=released).success


def test_who_does_not_ask_does_not_pay():
    def text(**options):
        return str(jax.make_jaxpr(lambda x: minimize(rosenbrock, x, **options))(np.zeros(2)))

    plain = text()
    assert plain == text(curvature=None, callback=None, lower=None, upper=None)
    assert "callback" not in plain and len(plain) < len(text(return_curvature=True))


@pytest.mark.slow
def test_a_path_agrees_with_cold_solves_and_survives_a_failure(compilations):
    decays = DECAYS.copy()
    decays[7] = np.nan
    fits, expected = path(loss, START, decays), cold(decays)
    assert fits.status[7] == Status.NON_FINITE and fits.success.sum() == 39
    good = np.arange(40) != 7
    assert_trees_close(*jax.tree.map(lambda x: x[good], (fits.params, expected.params)), atol=1e-7)
    probes = 6 * 39  # One for each unknown, which no warm start can save.
    assert fits.num_evals.sum() - probes < 0.5 * (expected.num_evals.sum() - probes)
    compilations.clear()
    path(lambda p, decay: loss(p, decay), START, 2 * decays)
    assert not compilations


@pytest.mark.slow
def test_a_path_is_one_loop_under_vmap_and_sweep():
    def fold(weights):
        return path(loss, START, DECAYS, args=(weights,))

    folds = 1.0 * (np.arange(60) % 3 != np.arange(3)[:, None])
    compiled = jax.jit(jax.vmap(fold)).lower(folds).compile()
    assert kernels(compiled) == 1
    assert compiled(folds).success.all()
    assert_trees_close(jaxwolfe.sweep(fold)(folds).params, compiled(folds).params, atol=1e-7)


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
@pytest.mark.slow
def test_the_derivatives_of_a_path(mode):
    def solved(decays, target):
        def ridge(w, value, target):
            return (w - target) ** 2 + value["decay"] * w**2

        return path(ridge, 0.0, {"decay": decays}, args=(target,)).params

    args = np.array([3.0, 1.0, 0.5]), 2.0
    expected = mode(lambda decays, target: target / (1 + decays), (0, 1))(*args)
    assert_trees_close(jax.jit(mode(solved, (0, 1)))(*args), expected, atol=1e-8)


def test_a_callback_hears_of_every_step():
    heard = []
    fit = minimize(loss, START, args=(1.0,), callback=heard.append)
    assert [info.num_iters for info in heard] == list(range(1, fit.num_iters + 1))
    assert_trees_close((heard[-1].params, heard[-1].grad), (fit.params, fit.grad))
    assert heard[3].value == pytest.approx(float(loss(heard[3].params, 1.0)))

    heard.clear()
    fits = jax.jit(jax.vmap(lambda d: minimize(loss, START, args=(d,), callback=heard.append)))(
        DECAYS[:3]
    )
    jax.block_until_ready(fits), jax.effects_barrier()
    assert [info.num_iters for info in heard] == [k + 1 for n in fits.num_iters for k in range(n)]


def test_progress(capsys):
    fit = minimize(rosenbrock, np.zeros(2), progress=True)
    last_line = capsys.readouterr().err.strip().split("\r")[-1]
    assert last_line.startswith(f"{fit.num_iters} steps") and "value=" in last_line


if __name__ == "__main__":
    learnt = {
        name: minimize(
            loss, START, args=(1.0,), solver=getattr(jaxwolfe, name)(), return_curvature=True
        )[1]
        for name in ("bfgs", "lbfgs")
    }
    SAVED.write_bytes(pickle.dumps(jax.tree.map(np.asarray, learnt)))


@pytest.mark.slow
def test_rounding_does_not_spoil_the_curvature_that_is_handed_on(float32):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(150, 20)).astype(np.float32)
    y = np.sign(x @ rng.normal(size=20) + 2 * rng.logistic(size=150)).astype(np.float32)

    def loss(w, decay):
        return jax.nn.softplus(-y * (x @ w)).sum() + decay * jnp.sum(w**2)

    start, decays = jnp.zeros(20), jnp.logspace(2, -2, 200)
    cold = jax.vmap(lambda decay: minimize(loss, start, args=(decay,)))(decays)
    warm = path(loss, start, decays)
    assert warm.success.all() and warm.num_evals.mean() < cold.num_evals.mean()
    assert warm.num_evals.mean() < len(start) + 12  # The probes, and a few steps.

"""The defaults, and what is compiled, for sweeps of a real size."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxwolfe
from benchmarks.problems import jobs
from benchmarks.reliability import stiff
from jaxwolfe import minimize
from jaxwolfe.engine import threads

pytestmark = pytest.mark.usefixtures("float32")


def linear(w, x):
    return jnp.sum(jnp.cosh(x @ w.reshape(-1, 10))) + w @ w


def two_layers_in_one_vector(w, x):
    first = w.reshape(-1, 10)
    return jnp.sum(jnp.tanh(x @ first) @ first[:10])


@pytest.mark.parametrize(
    ("loss", "shape", "solver", "rows"),
    [
        (linear, (20_000, 256), "LBFGS", 101),
        (linear, (20, 256), "LBFGS", 11),
        (linear, (20_000, 20), "SSBroyden", 200),
        (two_layers_in_one_vector, (20_000, 256), "SSBroyden", 2560),
    ],
)
def test_a_wide_linear_model_gets_a_long_memory_if_it_is_costly(loss, shape, solver, rows):
    def solve(x):
        return minimize(loss, jnp.zeros(10 * shape[1]), args=(x,), return_curvature=True)[1]

    ((label, arrays),) = jax.eval_shape(solve, jax.ShapeDtypeStruct(shape, "f4")).items()
    assert label.startswith(f"{solver}_") and len(arrays["0"]) == rows


@pytest.mark.parametrize(("rows", "lanes"), [(200, set()), (20_000, {4})])
def test_a_short_batch_gets_a_few_lanes_if_it_is_costly(rows, lanes):
    def solve(start, x):
        return minimize(linear, start, args=(x,), gtol=1e-3, verify=False)

    kinds = (jax.ShapeDtypeStruct(shape, "f4") for shape in [(16, 2560), (rows, 256)])
    text = jax.jit(jax.vmap(solve, (0, None))).lower(*kinds).as_text()
    assert set(map(int, re.findall(rf"tensor<(\d+)x{rows}x10xf32>", text))) == lanes


@pytest.mark.parametrize(("rows", "crew"), [(20, 4), (2000, 3)])
def test_a_sweep_of_large_products_leaves_a_core_to_xla(rows, crew, monkeypatch):
    plans, plan = [], threads.plan
    monkeypatch.setattr(threads, "usable_cores", lambda: 4)
    monkeypatch.setattr(threads, "plan", lambda *args: plans.append(plan(*args)) or plans[-1])
    jaxwolfe.sweep(lambda w: (np.ones((rows, 5), "f4") @ w).sum())(np.ones((12, 5, 50), "f4"))
    assert plans[0][0] == crew


@pytest.mark.slow
def test_a_path_does_not_drift_along_the_flat_direction_of_a_softmax():
    job = jobs.digits(1)
    decays = np.linspace(1, 2, 12)[:, None] / (np.geomspace(1e-3, 1e3, 20) * len(job.data[1]))
    along = lambda decays: jaxwolfe.path(job.loss, job.start(None), decays, args=job.data)  # noqa: E731
    fits = jaxwolfe.sweep(along)(np.float32(decays))
    drifts = abs(fits.params["b"].mean(2)).max(1)
    assert fits.success.all() and np.median(drifts) < 2 and drifts.max() < 100


@pytest.mark.slow
def test_small_softmax_fits_end_promptly_and_do_not_drift():
    rng = np.random.default_rng(0)
    x, decays = rng.normal(size=(300, 40, 3)), 10 ** rng.uniform(-3, -1, 300)
    y = np.argmax(x @ rng.normal(size=(300, 3, 3)) + 2 * rng.gumbel(size=x.shape), -1)
    start = {"w": np.zeros((3, 3)), "b": np.zeros(3)}
    fits = jax.vmap(lambda *args: minimize(jobs.softmax_loss, start, args=args))(decays, x, y)
    assert fits.success.all() and np.median(fits.num_evals) < 40
    assert abs(fits.params["b"].mean(1)).max() < 0.1


@pytest.mark.slow
def test_a_sweep_of_paths_with_large_curvatures_compiles_once(compilations):
    def fit(target):
        def loss(w, decay):
            return jnp.sum(jax.nn.relu(target - w) ** 2) + decay * w @ w  # It has a custom rule.

        options = {"solver": jaxwolfe.ssbroyden(), "gtol": 1e-3, "verify": False}
        return jaxwolfe.path(loss, jnp.zeros(650), np.float32([3, 1]), **options)

    jaxwolfe.sweep(fit)(np.arange(4.0))
    compilations.clear()
    fits = jaxwolfe.sweep(fit)(np.arange(1.0, 5))
    assert not compilations
    np.testing.assert_allclose(fits.params[:, 1, 0], np.arange(1, 5) / 2, atol=1e-3)


def test_leaves_of_one_shape_share_the_products_of_kron_lbfgs():
    def products(count):
        def solve(params):
            loss = lambda params: jnp.cosh(jnp.stack(params)).sum()  # noqa: E731
            return minimize(loss, params, solver=jaxwolfe.kron_lbfgs(), gtol=1e-3, verify=False)

        return jax.jit(solve).lower([jnp.ones((4, 3))] * count).as_text().count("dot_general")

    assert 0 < products(20) == products(2)


@pytest.mark.slow
@pytest.mark.parametrize("make", stiff.BOUNDED.values())
def test_a_stiff_loss_with_bounds_takes_about_the_evaluations_of_scipy(make):
    with jax.enable_x64():
        cases = [make(np.random.default_rng(seed)) for seed in range(10, 14)]
        targets, by_scipy = zip(*map(stiff.by_scipy, cases), strict=True)
        assert sum(map(stiff.by_minimize, cases, targets, [None] * 4)) <= 1.3 * sum(by_scipy)

"""`success` on losses that are no curve fit: with constants, with no minimum, noisy or far off."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxwolfe
from benchmarks.problems import loss_families
from benchmarks.problems.loss_families import FAMILIES
from benchmarks.reliability import trust_losses
from jaxwolfe import minimize


def solve_each(loss, starts, *data, **options):
    def solve(row):
        return minimize(loss, row[0], args=row[1:], **options)

    return jax.device_get(jax.lax.map(solve, (starts, *data)))


def lennard_jones(x):
    first, second = np.triu_indices(len(x), 1)
    inverse_sixth = jnp.sum((x[first] - x[second]) ** 2, -1) ** -3
    return 4 * jnp.sum(inverse_sixth**2 - inverse_sixth)


def test_a_constant_changes_no_likelihoods_answer(float32):
    family = FAMILIES["outcomes"]
    starts, _, data = loss_families.draw(family, seed=3, count=100)
    rows = (np.concatenate([part] * 3) for part in (starts, *data))
    constants = np.repeat([0, 1e6, 1e8], 100)
    fits = solve_each(lambda w, x, y, constant: family.loss(w, x, y) + constant, *rows, constants)
    assert fits.success.all()
    plain, *shifted = fits.params.reshape(3, 100, -1)
    np.testing.assert_allclose(shifted, [plain, plain], atol=1e-4)


@pytest.mark.slow
def test_a_constant_hides_no_force(float32):
    grid = 1.1 * np.indices((3, 2, 2)).reshape(3, -1).T
    starts = grid + 0.08 * np.random.default_rng(3).normal(size=(100, 12, 3))
    fits = solve_each(lambda x: lennard_jones(x) - 7e4, starts)
    forces = np.abs(fits.grad).max((1, 2))
    assert fits.success.all()
    assert np.median(forces) < 3e-5 and forces.max() < 3e-3


@pytest.mark.slow
def test_a_minimum_at_0_is_no_constant(float32):
    rng = np.random.default_rng(3)
    y = rng.normal(size=(100, 100, 2)) * 10 ** rng.uniform(-2, 4, (100, 1, 1))
    y -= y.mean(1, keepdims=True)
    starts = np.ones((100, 2)) * rng.choice([0, 1e-9, 1], (100, 1))
    for _ in range(2):
        fits = solve_each(lambda mean, y: jnp.sum((y - mean) ** 2), starts, y)
        assert fits.success.all() and fits.num_evals.max() < 60
        starts = fits.params


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.slow
def test_no_step_throws_a_cluster_apart(dtype):
    with jax.enable_x64(dtype == "float64"):
        fits = solve_each(lennard_jones, np.random.default_rng(3).uniform(0, 2, (200, 7, 3)))
    assert np.sum(fits.value > -14) <= 2


@pytest.mark.slow
def test_no_trial_goes_far_beyond_the_solve(float32):
    family, distances = FAMILIES["predators"], []
    starts, _, (observed,) = loss_families.draw(family, seed=3, count=12)

    def loss(p, observed, start):
        jax.debug.callback(distances.append, jax.lax.stop_gradient(jnp.abs(p - start).max()))
        return family.loss(p, observed)

    fits = solve_each(loss, starts, observed, starts)
    jax.effects_barrier()
    assert fits.success.all() and len(distances) >= fits.num_evals.sum()
    assert max(distances) < 1.5


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_loss_with_no_minimum_is_no_success(dtype):
    unbounded = [
        lambda x: (x[0] - x[1]) ** 2 - 1e-3 * (x[0] + x[1]),
        lambda x: -jnp.sum(jnp.log(x)),
    ]
    floored = [lambda x: jnp.sum(jnp.exp(-x)), lambda x: jnp.sum(1 / (1 + x**2))]
    kinds, constants = np.repeat(np.arange(4), 30), np.tile([0, 1, 1e6], 40)

    def loss(x, kind, constant):
        return jax.lax.switch(kind, unbounded + floored, x) + constant

    starts = np.random.default_rng(3).uniform(0.2, 3, (120, 2))
    with jax.enable_x64(dtype == "float64"):
        fits = solve_each(loss, starts, kinds, constants, max_evals=5000)
    assert not fits.success[kinds < len(unbounded)].any()
    assert fits.num_evals[kinds < len(unbounded)].max() < (600 if dtype == "float32" else 1500)
    # Above a floor of 0 nothing is left to gain. Above another, the parameters have run off.
    assert fits.success[(kinds == len(unbounded)) & (constants == 0)].all()
    assert (fits.value - constants)[kinds >= len(unbounded)].max() < 1e-6


@pytest.mark.slow
def test_noise_that_hides_a_steep_slope_is_no_minimum_and_a_plain_one_is_soon_found(float32):
    family, rng = FAMILIES["smooth_process"], np.random.default_rng(3)
    x, noise = rng.uniform(0, 5, (40, 60, 2)), np.repeat([0.002, 0.1], 20)
    y = rng.normal(np.sin(x[..., 0]) + 0.3 * x[..., 1], noise[:, None])
    fits = solve_each(family.loss, rng.uniform(-2, 2, (40, 4)), x, y)
    assert fits.success[:20].sum() <= 2
    assert fits.success[20:].sum() >= 18 and np.median(fits.num_evals[20:]) <= 45
    for i in 20 + np.flatnonzero(fits.success[20:]):
        assert trust_losses.is_minimum(family, fits.params[i].astype(float), (x[i], y[i]))


@pytest.mark.slow
def test_a_network_gets_as_far_as_in_a_training_loop(float32):
    rng, x, steps = np.random.default_rng(3), jnp.linspace(-1, 1, 200)[:, None], 3000
    shapes, solver = [(1, 16), (16, 16), (16, 1)], jaxwolfe.ssbroyden()
    starts = [(rng.normal(size=(4, a, b)) / a**0.5, np.zeros((4, b))) for a, b in shapes]

    def loss(layers):
        hidden = x
        for weights, bias in layers[:-1]:
            hidden = jnp.tanh(hidden @ weights + bias)
        return jnp.mean((hidden @ layers[-1][0] + layers[-1][1] - jnp.sin(4 * x)) ** 2)

    def step(carry, _):
        params, state = carry
        value, grad = jaxwolfe.value_and_grad_from_state(loss)(params, state=state)
        updates, state = solver.update(grad, state, params, value=value, grad=grad, value_fn=loss)
        return (jax.tree.map(jnp.add, params, updates), state), value

    def train(params):
        return jax.lax.scan(step, (params, solver.init(params)), length=steps)[1].min()

    fits = solve_each(loss, starts, solver=solver, max_iters=steps)
    assert np.median(fits.value) <= np.median(jax.lax.map(train, starts))


@pytest.mark.parametrize("options", [{}, {"likelihood": "poisson"}], ids=["squares", "poisson"])
@pytest.mark.slow
def test_a_peak_is_found_from_a_start_that_is_far_too_low(options, float32):
    def peak(p, x):
        return p[0] * jnp.exp(-0.5 * ((x - p[1]) / p[2]) ** 2) + p[3]

    rng, x = np.random.default_rng(3), np.linspace(0, 10, 50)
    heights, centres = np.geomspace(30, 1e4, 200), rng.uniform(4.5, 5.5, 200)
    truths = np.stack([heights, centres, rng.uniform(0.5, 1.2, 200), 0.05 * heights], 1)
    counts = rng.poisson(jax.vmap(peak, (0, None))(truths, x)).astype(float)
    start = jnp.array([1.0, 5, 1, 1])
    fits = jax.vmap(lambda y: jaxwolfe.curve_fit(peak, x, y, start, **options))(counts)
    assert fits.success.all()
    np.testing.assert_allclose(fits.params[:, 0], heights, rtol=0.3)
    np.testing.assert_allclose(fits.params[:, 1], centres, atol=0.3)

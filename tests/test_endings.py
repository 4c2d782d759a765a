"""How a solve ends: at the attainable accuracy it succeeds soon, and nowhere else."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxwolfe
from benchmarks.problems import workloads
from jaxwolfe import Status, minimize

both_solvers = pytest.mark.parametrize(
    "solver", [jaxwolfe.lbfgs(), jaxwolfe.bfgs()], ids=["lbfgs", "bfgs"]
)


def fit_all(loss, starts, data, **options):
    def fit(start, data):
        return minimize(loss, start, args=(data,), width=1, **options)

    return jax.jit(jax.vmap(fit))(starts, data)


def above_minimum(loss, fits, data):
    """By how much the fits are above the minimum, both in float64."""
    params, data = jax.tree.map(lambda leaf: np.array(leaf, float), (fits.params, data))
    with jax.enable_x64(True):
        least = fit_all(loss, params, data).value
        return np.asarray(jax.jit(jax.vmap(loss))(params, data) - least), np.asarray(least)


def test_a_trial_that_overflows_does_not_spoil_the_answer(float32):
    rng = np.random.default_rng(0)
    x = np.concatenate([np.ones((100, 100, 1)), rng.uniform(30, 100, (100, 100, 2))], -1)
    data = x, 1.0 * (rng.logistic(size=(100, 100)) < x @ [-13, 0.1, 0.1])

    def loss(w, data):
        p = 1 / (1 + jnp.exp(-data[0] @ w))
        return -jnp.sum(data[1] * jnp.log(p) + (1 - data[1]) * jnp.log(1 - p))

    fits = fit_all(loss, np.zeros((100, 3)), data)
    assert fits.success.all()
    assert above_minimum(loss, fits, data)[0].max() < 1e-6


def test_a_cluster_far_from_the_origin(float32):
    golden = (1 + 5**0.5) / 2
    corners = [np.roll([0, a, b * golden], k) for a in (1, -1) for b in (1, -1) for k in range(3)]
    atoms = np.vstack([np.zeros(3), 1.09 * np.array(corners) / np.hypot(1, golden)])
    starts = atoms + 0.08 * np.random.default_rng(0).normal(size=(60, 13, 3))
    first, second = np.triu_indices(13, 1)

    def energy(x, _):
        inverse_sixth = jnp.sum((x[first] - x[second]) ** 2, -1) ** -3
        return 4 * jnp.sum(inverse_sixth**2 - inverse_sixth)

    fits = fit_all(energy, starts + np.repeat([0, 10, 50], 20)[:, None, None], None)
    assert fits.success.all()
    np.testing.assert_allclose(fits.value, -44.3268, atol=5e-5)


@both_solvers
@pytest.mark.slow
def test_fits_like_nists_end_approximate_with_their_digits(solver):
    """A narrow peak far from 0, peaks on a decay, cycles of unknown period, and a rational."""
    t = np.linspace(1, 250, 120)
    models = [
        lambda b: b[0] / b[1] * jnp.exp(-0.5 * ((400 + t / 2.5 - b[2]) / b[1]) ** 2),
        lambda b: b[0] * jnp.exp(-b[1] * t) + b[2] * jnp.exp(-((t - b[3]) ** 2) / b[4] ** 2),
        lambda b: (
            b[0] + b[1] * jnp.cos(2 * np.pi * t / b[2]) + b[3] * jnp.sin(2 * np.pi * t / b[2])
        ),
        lambda b: (b[0] + b[1] * t + b[2] * t**2) / (1 + b[3] * t + b[4] * t**2),
    ]
    truths = [
        (1.5, 4, 451, 0, 0),
        (99, 0.01, 100, 107, 23),
        (10, 3, 44, 1, 0),
        (1, -0.1, 4e-3, -5e-3, 2e-4),
    ]
    rng, kinds = np.random.default_rng(0), np.repeat(np.arange(4), 10)
    truths = np.array(truths)[kinds]
    clean = np.array([models[kind](b) for kind, b in zip(kinds, truths, strict=True)])
    data = kinds, clean + 0.01 * clean.std(1, keepdims=True) * rng.normal(size=clean.shape)

    def loss(b, data):
        return jnp.sum((jax.lax.switch(data[0], models, b) - data[1]) ** 2)

    starts = truths * rng.uniform(0.995, 1.005, (2, *truths.shape))
    fits = fit_all(
        loss,
        starts.reshape(-1, 5),
        jax.tree.map(lambda d: np.concatenate([d, d]), data),
        gtol=0,
        solver=solver,
    )
    assert np.all(fits.status == Status.APPROXIMATE)
    np.testing.assert_allclose(*fits.params.reshape(2, -1, 5), rtol=1e-8)


@pytest.mark.slow
def test_noise_is_measured(float32):
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 2, (12, 100))
    data = x, np.cos(2 * x) + 0.02 * rng.normal(size=x.shape)

    def loss(p, data):
        x, y = data
        signal = jnp.exp(2 * p[0] - 0.5 * (x[:, None] - x) ** 2 / jnp.exp(2 * p[1]))
        factor = jnp.linalg.cholesky(signal + jnp.exp(2 * p[2]) * jnp.eye(100))
        white = jax.scipy.linalg.solve_triangular(factor, y, lower=True)
        return white @ white / 2 + jnp.sum(jnp.log(jnp.diag(factor)))

    fits = fit_all(loss, np.zeros((12, 3)), data)
    assert fits.success.all()
    assert above_minimum(loss, fits, data)[0].max() < 0.005


@pytest.mark.slow
def test_slopes_see_through_a_little_noise_and_much_noise_sets_the_accuracy(float32):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(300, 12))
    y = x @ rng.normal(size=12) + 0.3 * rng.normal(size=300)

    def loss(w, noise):
        value, seed = jnp.mean((x @ w - y) ** 2), jax.lax.bitcast_convert_type(w, "uint32").sum()
        return value + jax.lax.stop_gradient(
            noise * value * jax.random.normal(jax.random.key(seed))
        )

    noises = np.repeat([0.001, 0.1], 200)
    fits = fit_all(loss, rng.normal(size=(400, 12)), noises)
    values = np.sum((np.asarray(fits.params, float) @ x.T - y) ** 2, axis=1)
    excess = values / np.linalg.lstsq(x, y)[1] - 1
    assert fits.success[:200].all() and excess[:200].max() < 1e-4
    assert np.quantile(excess[200:][fits.success[200:]], 0.95) < 0.1


@pytest.mark.slow
def test_a_given_noise_rules():
    def loss(x, _):  # Its values scatter by 1e-3, and its gradient is clean.
        return jnp.sum(jnp.cosh(x - 1)) + 1e-3 * jax.lax.stop_gradient(jnp.sin(1e15 * x.sum()))

    def solved(noise):
        solver = jaxwolfe.lbfgs(linesearch=jaxwolfe.strong_wolfe(noise=noise))
        starts = np.random.default_rng(0).normal(size=(20, 3))
        return np.mean(fit_all(loss, starts, None, solver=solver).status == Status.SUCCESS)

    assert solved(None) == solved(1e-3) == 1
    assert solved(1e-10) < 0.5


@pytest.mark.parametrize(("first", "noise"), [((1.0, 1.0), 0.05), ((10.0, 5.0), 0.1)])
@pytest.mark.slow
def test_the_roughness_of_an_adaptive_integrator_is_noise(first, noise):
    def populations(rates, rtol=1e-3, atol=1e-6):
        def change(_, y, p):
            return y * jnp.stack([p[0] - p[1] * y[1], p[3] * y[0] - p[2]])

        steps = {"stepsize_controller": diffrax.PIDController(rtol, atol), "max_steps": 256}
        saved = diffrax.SaveAt(ts=np.linspace(0, 10, 30))
        problem = diffrax.ODETerm(change), diffrax.Tsit5(), 0, 10, 0.1, jnp.array(first), rates
        return diffrax.diffeqsolve(*problem, saveat=saved, throw=False, **steps).ys

    rng, truth = np.random.default_rng(0), np.array([1.5, 1, 3, 1])
    observed = populations(truth, 1e-6, 1e-8) + noise * rng.normal(size=(24, 30, 2))
    starts = truth * rng.uniform(0.93, 1.07, (24, 4))
    fits = fit_all(lambda rates, y: jnp.sum((populations(rates) - y) ** 2), starts, observed)
    # At this tolerance the values jump by a tenth. Rounding decides which fits stall beside a jump.
    assert fits.success.mean() >= 0.75
    np.testing.assert_allclose(fits.params, np.tile(truth, (24, 1)), rtol=0.05)


@both_solvers
@pytest.mark.parametrize(("make", "most"), [(workloads.spots, 60), (workloads.summed_curvefit, 25)])
@pytest.mark.slow
def test_it_stops_when_done(make, most, solver, float32):
    work = make(200)
    fits = fit_all(work.loss, work.starts, work.data, solver=solver)
    assert fits.success.all()
    assert fits.num_evals.mean() <= most
    excess, least = above_minimum(make(1).loss, fits, work.data)
    assert np.mean(excess <= 3e-5 * least) >= 0.95


def regressions(count):
    rng = np.random.default_rng(0)
    return rng, (rng.normal(size=(count, 20, 4)), rng.normal(size=(count, 20)))


def squares(x, a, b):
    return jnp.sum((a @ x - b) ** 2)


SMOOTH = [squares, lambda x, a, b: jnp.sum(jnp.logaddexp(a @ x - b, b - a @ x))]
FAULTY = [
    lambda x, a, b: jnp.sum(jnp.abs(a @ x - b)),
    lambda x, a, b: squares(x, a, b) + 60 * jnp.abs(x[0]),
    lambda x, a, b: jnp.max(jnp.abs(a @ x - b)),
    lambda x, a, b: squares(x, a, b) + jax.lax.stop_gradient(20 * x.sum()),
    lambda x, a, b: 2 * jax.lax.stop_gradient(squares(x, a, b)) - squares(x, a, b),
]


@both_solvers
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.slow
def test_the_verdict_does_not_depend_on_origin_units_or_scale(dtype, solver):
    kinds = np.repeat(np.arange(len(SMOOTH + FAULTY)), 40)
    rng, data = regressions(len(kinds))
    start = rng.normal(size=(len(kinds), 4))
    changed = np.arange(len(kinds)) % 4 > 0
    units = 10 ** (rng.uniform(-3, 3, start.shape) * changed[:, None])
    origin = rng.uniform(-10, 10, start.shape) * changed[:, None]
    scale = 10 ** (rng.uniform(-6, 6, len(kinds)) * changed)

    def loss(x, data):
        kind, a, b, units, origin, scale = data
        return scale * jax.lax.switch(kind, SMOOTH + FAULTY, x / units - origin, a, b)

    with jax.enable_x64(dtype == "float64"):
        fits = fit_all(
            loss,
            (start + origin) * units,
            (kinds, *data, units, origin, scale),
            gtol=0,
            solver=solver,
        )
    smooth = kinds < len(SMOOTH)
    assert np.all(np.asarray(fits.success)[smooth])
    assert not np.any(np.asarray(fits.status)[~smooth] == Status.APPROXIMATE)
    found = (np.asarray(fits.params) / units - origin)[kinds == 0]
    exact = [np.linalg.lstsq(a, b)[0] for a, b in zip(*(d[kinds == 0] for d in data), strict=True)]
    np.testing.assert_allclose(found, exact, atol=300 * np.finfo(dtype).eps)


@both_solvers
@pytest.mark.slow
def test_solving_again_gains_no_more_than_the_last_places_allow(solver, float32):
    rng, (a, _) = regressions(100)
    data = a, (a @ rng.normal(size=(100, 4, 1)))[..., 0] + 1e-5 * rng.normal(size=(100, 20))

    def loss(x, data):
        return 1e6 * squares(x, *data)

    fits = fit_all(loss, np.zeros((100, 4)), data, solver=solver)
    again = fit_all(loss, fits.params, data, solver=solver)
    assert fits.success.all()
    ends = np.asarray([fits.params, again.params], float)
    a, b = (np.float32(part).astype(float) for part in data)
    first, second = np.sum((np.einsum("pij,epj->epi", a, ends) - b) ** 2, -1)
    last_places = 2 * np.sum((a * np.finfo("f4").eps * ends[0][:, None]) ** 2, (1, 2))
    assert again.success.all() and np.all(first - second <= 4 * last_places)


def test_a_gtol_out_of_reach_is_soon_given_up(float32):
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(200, 50, 3)), rng.normal(size=(200, 50))

    def fit(x, y):
        return minimize(lambda w: 1e3 * jnp.sum((x @ w - y) ** 2), jnp.zeros(3), gtol=1e-4)

    fits = jax.vmap(fit)(x, y)
    assert fits.success.all()
    assert fits.num_evals.mean() < 50


@pytest.mark.parametrize("width", [1, 2])
@pytest.mark.slow
def test_a_refused_trial_that_meets_gtol_is_taken_only_where_values_are_all_rounding(width):
    def fit(offset):
        def loss(x):  # The slope is −1.05e-8 at the start, and −0.99e-8 at the first trial.
            return offset - 1e-8 * (1.02 * x + 0.03 * jnp.sin(np.pi * x) / np.pi)

        return minimize(loss, 0.0, gtol=1e-8, max_evals=2, width=width).status

    assert jax.vmap(fit)(np.array([1e3, 0])).tolist() == [Status.SUCCESS, Status.MAX_EVALS]

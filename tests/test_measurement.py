"""No success without a measurement: its parts by tables, and the points that pass for minima."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxwolfe
from benchmarks.problems import deceptive_losses
from benchmarks.reliability import trust_losses
from jaxwolfe import Status, minimize
from jaxwolfe.linalg.secant import SecantPair
from jaxwolfe.searches.conditions import Origin, Trial
from jaxwolfe.termination import probe as probes
from jaxwolfe.termination.accuracy import Accuracy
from jaxwolfe.termination.ending import Report
from jaxwolfe.termination.factor import Factor
from jaxwolfe.termination.krylov import Krylov

NO = np.False_


def each(solve, *rows):
    return jax.device_get(jax.lax.map(lambda row: solve(*row), rows))


def probed(value, slope):
    """The last reading of a probe from 0, with a resolution of 1e-9 and a limit of 1."""
    accuracy = Accuracy(*jnp.full(len(Accuracy._fields), 1e-9))._replace(value_error=1e-12)
    probe, step = probes.begin(jnp.ones(()), NO, accuracy)
    for _ in range(probes.MAX_TRIALS):
        t = float(step)
        s, y = jnp.array([t]), jnp.array([slope(t) - slope(0.0)])
        ends = Origin(value(0.0), slope(0.0)), Trial(step, value(t), slope(t))
        pair = SecantPair([s], [y], s @ y, NO)
        report = Report(*ends, pair, step * slope(0.0), None, NO, NO, step, 0, True)
        probe, reading = probes.advance(probe, report, accuracy)
        if reading.is_done:
            return reading, t
        step = reading.next_step
    raise AssertionError("The probe has not ended.")


@pytest.mark.parametrize("curvature", [1e-5, 1.0, 1e12])
def test_a_probe_finds_the_curvature_whatever_was_expected(curvature):
    reading, step = probed(lambda t: curvature * t * t / 2, lambda t: curvature * t)
    assert reading.is_sound and not reading.is_singular
    assert reading.bend == pytest.approx(curvature * step**2)
    assert 1e-8 < reading.bend < 1e-4


@pytest.mark.parametrize(
    ("value", "slope", "is_sound"),
    [
        (lambda t: t**4, lambda t: 4 * t**3, True),
        (lambda t: 0.0, lambda t: 0.0, True),
        (lambda t: max(t - 1e-3, 0.0) ** 2, lambda t: 2 * max(t - 1e-3, 0.0), True),
        (lambda t: abs(t), lambda t: 1.0 if t > 0 else -1.0, False),
        (lambda t: t * t + 0.01 * t, lambda t: 2 * t, False),
        (lambda t: t * t - 0.01 * t, lambda t: 2 * t, False),
        (lambda t: t, lambda t: 0.0, False),
    ],
    ids=["quartic", "flat", "wall", "kink", "too_low", "too_high", "no_gradient"],
)
def test_a_probe_is_sound_if_the_values_agree_with_the_slopes(value, slope, is_sound):
    reading, _ = probed(value, slope)
    assert reading.is_sound == is_sound and reading.bend > 0


@pytest.mark.parametrize("kind", [Factor, Krylov])
def test_the_probes_of_a_quadratic_give_newtons_step(kind):
    rng = np.random.default_rng(0)
    root, grad = rng.normal(size=(8, 6)) * np.logspace(0, 2, 6), [jnp.array(rng.normal(size=6))]
    hessian, count = root.T @ root, jnp.int32(0)
    model = kind.blank(grad).begun([1 / jnp.sqrt(jnp.diag(hessian))], grad, count)
    while model.is_probing:
        model, (s,) = model.line(grad)
        s = s / jnp.sqrt(s @ hessian @ s)
        model = model.learnt([s], [hessian @ s], grad, NO)
    np.testing.assert_allclose(model.line(grad)[1][0], -np.linalg.solve(hessian, grad[0]), 1e-6)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("family", deceptive_losses.DECEPTIVE, ids=lambda family: family.name)
@pytest.mark.slow
def test_no_deceptive_point_passes_for_a_minimum(family, dtype):
    counts = trust_losses.measure(family, dtype, seed=4, count=20)
    assert counts.wrong == 0
    assert counts.failed == (20 if family.name == "missing_term" else 0)


@pytest.mark.parametrize("options", [{}, {"gtol": 1e-5}, {"lower": 0.0}, {"l1": 1e-30}], ids=str)
def test_a_step_onto_a_maximum_is_not_the_end(options, float32):
    fit = minimize(lambda x: 4 * (x * x - 0.25) ** 2, 1.0, **options)
    assert fit.success and abs(fit.params) == pytest.approx(0.5, abs=1e-5)


@pytest.mark.parametrize("rows", [5, 80], ids=["every_direction", "conjugate_gradients"])
@pytest.mark.parametrize("gtol", [None, 1e-4])
@pytest.mark.slow
def test_two_factors_leave_the_saddle_at_0(rows, gtol, float32):
    matrices = np.random.default_rng(1).normal(size=(8, rows, 4))

    def solve(matrix):
        start = jnp.zeros(rows), jnp.zeros(4)
        return minimize(lambda p: jnp.sum((jnp.outer(*p) - matrix) ** 2), start, gtol=gtol)

    fits, sizes = each(solve, matrices), np.linalg.svd(matrices, compute_uv=False)
    assert fits.success.all()
    np.testing.assert_allclose(fits.value, np.sum(sizes[:, 1:] ** 2, 1), rtol=1e-4)


def test_a_line_far_from_the_origin(float32):
    rng, days = np.random.default_rng(1), np.arange(30)
    x = np.repeat([2e3, 3e4, 5e5], 20)[:, None] + days
    y = 10 + rng.uniform(0.1, 0.5, (60, 1)) * days + 0.3 * rng.normal(size=x.shape)
    fits = each(
        lambda x, y: minimize(lambda p: jnp.sum((p[0] * x + p[1] - y) ** 2), np.zeros(2)), x, y
    )
    assert fits.success.mean() > 0.9
    slopes = np.polyfit(days, y.T, 1)[0]
    np.testing.assert_allclose(fits.params[fits.success, 0], slopes[fits.success], rtol=0.05)


@pytest.mark.slow
def test_many_lines_far_from_the_origin_without_a_jacobian(float32):
    rng, days = np.random.default_rng(1), np.arange(10)
    y = rng.uniform(0.5, 1, (270, 1)) * days + 0.1 * rng.normal(size=(270, 10))
    fit = jaxwolfe.least_squares(
        lambda p: p[:, :1] * (3e4 + days) + p[:, 1:] - y, np.zeros((270, 2))
    )
    assert fit.success
    np.testing.assert_allclose(fit.params[:, 0], np.polyfit(days, y.T, 1)[0], rtol=0.05)


@pytest.mark.parametrize("gap", [0.0, 1e-12, 1e-8])
def test_a_parameter_a_hair_from_its_bound_is_at_its_minimum(gap, float32):
    def loss(x):
        return 50 + (x[0] + 5) ** 2 + (x[1] - 70) ** 2

    fit = minimize(loss, np.array([gap, 70]), lower=0.0)
    assert fit.success and fit.params[0] <= gap and fit.num_evals < 20


@pytest.mark.parametrize("size", [3, 100])
@pytest.mark.parametrize("gtol", [None, 1e-4])
def test_a_gradient_of_all_zeros_is_a_stall(size, gtol):
    fit = minimize(
        lambda x: jax.lax.stop_gradient(jnp.sum((x - 1) ** 2)), np.zeros(size), gtol=gtol
    )
    assert fit.status == Status.STALLED


@pytest.mark.slow
def test_a_constant_does_not_hide_a_missing_term(float32):
    def solve(target):
        def loss(p):
            return 100 + jnp.sum((p - target) ** 2) + 0.1 * jax.lax.stop_gradient(p @ p)

        return minimize(loss, jnp.zeros(3))

    fits = each(solve, np.random.default_rng(1).uniform(0.5, 1, (20, 3)))
    np.testing.assert_array_equal(fits.status, Status.STALLED)


@pytest.mark.slow
def test_a_peak_that_leaves_the_data_is_mostly_found_or_no_success(float32):
    rng, x = np.random.default_rng(1), np.linspace(-5, 5, 50)
    centres = rng.uniform(-1, 1, 40)
    y = 1e6 * (np.exp(-((x - centres[:, None]) ** 2) / 2) + rng.normal(0.1, 0.03, (40, 50)))

    def solve(y):
        def loss(p):
            return jnp.sum((p[0] * jnp.exp(-(((x - p[1]) / p[2]) ** 2) / 2) + p[3] - y) ** 2)

        return minimize(loss, np.array([1.0, 0, 1, 0]))

    fits = each(solve, y)
    assert np.mean(fits.success & (abs(fits.params[:, 1] - centres) > 0.1)) < 0.35


@pytest.mark.slow
def test_a_rate_law_from_a_poor_start_succeeds(float32):
    rng, kelvin = np.random.default_rng(1), np.linspace(290, 330, 8)
    rates = 3e-3 * np.exp(-5400 / kelvin) * rng.normal(1, 0.03, (100, 8))

    def solve(y):
        return jaxwolfe.curve_fit(
            lambda p, t: p[0] * jnp.exp(-p[1] / t), kelvin, y, np.array([1, 1e3])
        )

    fits = each(solve, rates)
    assert fits.success.all() and np.median(fits.params[:, 1]) == pytest.approx(5400, rel=0.02)


@pytest.mark.parametrize(("options", "most"), [({}, 2600), ({"gtol": 1e-4, "verify": False}, 1450)])
def test_the_program_stays_small(options, most, float32):
    def solve(start):
        return minimize(
            lambda p: jnp.sum((p[1:] - p[:-1] ** 2) ** 2 + p[:-1] ** 2), start, **options
        )

    assert jax.jit(solve).lower(jnp.ones(4)).as_text().count("stablehlo.") <= most

"""`check`, `acceptable_steps`, `trace` and `plot`."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib import pyplot

import jaxwolfe
from jaxwolfe import acceptable_steps, check
from tests.cases import SEARCHES, assert_trees_equal, cubic, draw_lines, random_line


@pytest.mark.parametrize(
    ("linesearch", "expected"),
    [
        (jaxwolfe.backtracking(0.25), (0, 3.7913)),
        (jaxwolfe.weak_wolfe(0.25, 0.5), (2.2910, 3.7913)),
        (jaxwolfe.strong_wolfe(0.25, 0.5), (2.2910, 2.7321)),
        (jaxwolfe.strong_wolfe(0.25, 0.5, max_step=2.5), (2.2910, 2.5)),
        (jaxwolfe.goldstein(), (3.3028, 3.7913)),
        (jaxwolfe.exact(), (2.5275, 2.5275)),
    ],
)
def test_the_acceptable_interval_of_the_cubic(linesearch, expected):
    intervals = acceptable_steps(cubic, 0.0, 1.0, linesearch=linesearch, max_step=5)
    np.testing.assert_allclose(intervals, [expected], atol=1e-4)


def test_several_intervals_or_none(float32):
    intervals = acceptable_steps(lambda a: -jnp.sin(a), 0.0, 1.0, max_step=10)
    edge = np.arccos(0.9)
    expected = [(edge, np.pi - edge), (2 * np.pi + edge, 3 * np.pi - edge)]
    np.testing.assert_allclose(intervals, expected, atol=1e-4)
    assert acceptable_steps(lambda a: (a + 1) ** 2, 0.0, 1.0, max_step=10) == []
    armijo = acceptable_steps(
        lambda a: 9 + (a - 1) ** 2, 0.0, 1.0, linesearch=jaxwolfe.backtracking(0.5), max_step=9
    )
    np.testing.assert_allclose(armijo, [(0, 1)], atol=1e-4)


def test_check_on_the_cubic():
    verdict = check(cubic, 0.0, 1.0, 3.5, c1=0.25, c2=0.5)
    assert (verdict.armijo, verdict.weak_wolfe, verdict.strong_wolfe) == (True, True, False)
    np.testing.assert_allclose(verdict[3:6], [4.375, 13.75, -9.75])
    np.testing.assert_allclose(verdict.finite_differences, [-4, 11.75], rtol=5e-3)


def test_steps_that_are_too_short():
    def one(k):
        params, direction = (1.0, 1 / (k + 1)), (0.0, -1.0)
        return check(lambda p: p[0] ** 2 + p[1] ** 2, params, direction, 1 / ((k + 1) * (k + 2)))

    k = np.delete(np.arange(30.0), 8)  # At k = 8 the curvature condition is an exact tie.
    verdicts = jax.vmap(one)(k)
    assert verdicts.armijo.all()
    np.testing.assert_array_equal(verdicts.weak_wolfe, k < 9)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_check_finds_a_wrong_gradient_and_accuses_no_right_one(dtype):
    def one(line, error):
        def fun(a):
            return random_line(a + error * (a - jax.lax.stop_gradient(a)), line)

        zero = jnp.zeros((), dtype)
        return check(fun, zero, zero + 1, 0.3 / line["speed"]).gradient_ok

    run, lines = jax.jit(jax.vmap(one, (0, None))), draw_lines(500, dtype)
    assert run(lines, 0.0).all()
    assert not run(lines, 0.2).any()
    assert not run(lines, -1.0).any()


def test_check_names_a_gradient_that_is_not_finite(float32):
    def loss(p):
        return jnp.sum(jnp.sqrt(p["b"])) + jnp.linalg.norm(p["w"]) + p["fine"] ** 2

    params = {"b": jnp.array([1.0, 0.0]), "fine": 1.0, "w": jnp.zeros((2, 2))}
    direction = jax.tree.map(jnp.negative, jax.grad(loss)(params))
    names = r"start is infinite for params\['b'\]\[1\]; NaN for params\['w'\]\[0, 0\] and 3 more"
    with pytest.warns(RuntimeWarning, match=names) as caught:
        assert not check(loss, params, direction, 0.1).gradient_ok
    (warning,) = caught
    assert warning.filename == __file__
    assert "jnp.where" in str(warning.message) and "fine" not in str(warning.message)
    with pytest.warns(RuntimeWarning, match="at the step is infinite for params"):
        assert not check(jnp.sqrt, 1.0, -1.0, 1.0).gradient_ok
    with pytest.warns(RuntimeWarning, match="The value there is nan"):
        assert not check(jnp.sqrt, -1.0, -1.0, 1.0).gradient_ok


@pytest.mark.filterwarnings("error")
def test_check_is_silent_in_a_trace_and_on_a_step_out_of_the_domain(float32):
    assert not jax.jit(lambda x: check(jnp.sqrt, x, 1.0, 1.0))(0.0).gradient_ok
    verdict = check(jnp.sqrt, 1.0, -1.0, 2.0)
    assert verdict.gradient_ok and not verdict.armijo


def test_trace_lists_the_trials_of_search():
    linesearch = jaxwolfe.backtracking(0.25, shrink=0.5, initial_step=20.0)
    traced = jaxwolfe.trace(cubic, 0.0, 1.0, linesearch=linesearch)
    steps = np.array([20, 10, 5, 2.5])
    assert_trees_equal(traced[7:], (steps, cubic(steps), 3 * steps**2 - 6 * steps - 4))
    assert_trees_equal(traced[:7], tuple(jaxwolfe.search(cubic, 0.0, 1.0, linesearch=linesearch)))


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def tree_cubic(p):
    return cubic(p["a"][0])


@pytest.mark.parametrize("factory", SEARCHES)
@pytest.mark.slow
def test_plot_every_search(factory):
    axes = jaxwolfe.plot(tree_cubic, {"a": [0.0]}, {"a": [9.0]}, linesearch=factory())
    axes.figure.canvas.draw()
    labels = {text.get_text() for text in axes.get_legend().get_texts()}
    assert {"φ", "tangent", "Armijo line", "acceptable"} <= labels
    assert axes.texts[0].get_text() == "1"
    assert axes.get_title().startswith(f"{factory.__name__}: SUCCESS")


def test_plot_with_nan_regions_many_magnitudes_and_given_axes():
    _, given = pyplot.subplots()
    axes = jaxwolfe.plot(lambda a: -jnp.log(1e-6 - a) - 2e6 * a, 0.0, 1.0, ax=given)
    axes.figure.canvas.draw()
    assert axes is given
    assert axes.get_xscale() == "log"
    assert "not finite" in {text.get_text() for text in axes.get_legend().get_texts()}
    assert np.isfinite(axes.get_ylim()).all()


@pytest.mark.parametrize("phi", [lambda a: (a + 1) ** 2, lambda a: a * jnp.nan, lambda a: -a])
def test_plot_a_failure(phi):
    axes = jaxwolfe.plot(phi, 0.0, 1.0)
    axes.figure.canvas.draw()
    assert "SUCCESS" not in axes.get_title()


def test_plot_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r"jaxwolfe\[plot\]"):
        jaxwolfe.plot(cubic, 0.0, 1.0)

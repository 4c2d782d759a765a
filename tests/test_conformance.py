"""What every search promises, in float32 and float64. A new search joins through `CONDITIONS`."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxwolfe
from jaxwolfe import Status
from tests.cases import SEARCHES, draw_lines, line_in_numpy, random_line

# Each search's conditions at its defaults, as bounds (low, high) on two ratios: the decrease over
# the tangent's, and the slope over the start's.
ANY = (-np.inf, np.inf)
CONDITIONS = {
    jaxwolfe.strong_wolfe: ((1e-4, np.inf), (-0.9, 0.9)),
    jaxwolfe.weak_wolfe: ((1e-4, np.inf), (-np.inf, 0.9)),
    jaxwolfe.backtracking: ((1e-4, np.inf), ANY),
    jaxwolfe.more_thuente: ((1e-4, np.inf), (-0.9, 0.9)),
    jaxwolfe.hager_zhang: ((0.1, np.inf), (-np.inf, 0.9)),
    jaxwolfe.goldstein: ((0.25, 0.75), ANY),
    functools.partial(jaxwolfe.exact, 1e-3): ((0, np.inf), (-1e-3, 1e-3)),
    jaxwolfe.stochastic_armijo: ((0.05, np.inf), ANY),
}
NAMES = [getattr(factory, "func", factory).__name__ for factory in CONDITIONS]
every_search = pytest.mark.parametrize("factory", CONDITIONS, ids=NAMES)
both_dtypes = pytest.mark.parametrize("dtype", ["float32", "float64"])


def test_every_search_is_listed():
    assert sorted(NAMES) == sorted(factory.__name__ for factory in SEARCHES)


@jax.custom_jvp
def wrong_gradient(a):
    return 1 + a


wrong_gradient.defjvp(lambda primals, tangents: (1 + primals[0], -tangents[0]))

# name: (φ of the distance from the start, direction, max_step, max_evals)
TROUBLE = {
    "uphill": (lambda a: (a + 1) ** 2, 1, np.inf, 64),
    "minimum": (lambda a: a**2, 1, np.inf, 64),
    "nan value": (lambda a: jnp.nan - a, 1, np.inf, 64),
    "infinite value": (lambda a: jnp.inf - a, 1, np.inf, 64),
    "nan direction": (lambda a: (a - 1) ** 2, np.nan, np.inf, 64),
    "nan everywhere else": (lambda a: jnp.where(a == 0, 1 - a, jnp.nan), 1, np.inf, 64),
    "minus infinity": (lambda a: jnp.where(a > 0.3, -jnp.inf, (a - 0.2) ** 2), 1, np.inf, 64),
    "unbounded": (lambda a: -a, 1, np.inf, 64),
    "cap": (lambda a: (a - 5) ** 2, 1, 1e-3, 64),
    "budget": (lambda a: 1 + 1e6 * a**4 - 1e-3 * a, 1, np.inf, 1),
    "wrong gradient": (wrong_gradient, 1, np.inf, 64),
    "kink": (lambda a: jnp.abs(a - 1 / 3), 1, np.inf, 64),
    "level with the start": (lambda a: 5 - jnp.sin(2 * np.pi * a), 1, np.inf, 64),
    "bad option": (lambda a: (a - 1) ** 2, 1, -1.0, 64),
}
START = 0.5


def either(x, line, case):
    """One objective for both tests, so that each search compiles once."""
    branches = [lambda x, f=f: f(x - START) for f, *_ in TROUBLE.values()]
    value = jax.lax.switch(case, [*branches, lambda x: random_line(x, line)], x)
    return value, {"at": x}


@functools.cache
def searched(factory, dtype):
    """The results on the `TROUBLE` cases by name, then those on random lines, and the lines."""
    count = len(TROUBLE)
    lines = draw_lines(3000 + count, dtype)
    rows = [(START, *row[1:]) for row in TROUBLE.values()] + [(0, 1, np.inf, 64)] * 3000
    columns = np.array(rows, dtype).T
    cases = np.minimum(np.arange(len(rows), dtype="int32"), count)

    def one(line, case, x, direction, max_step, max_evals):
        linesearch = factory(max_step=max_step, max_evals=max_evals)
        args = (line, case)
        return jaxwolfe.trace(either, x, direction, linesearch=linesearch, args=args, has_aux=True)

    with jax.numpy_dtype_promotion("strict"):
        found = jax.device_get(jax.jit(jax.vmap(one))(lines, cases, *columns))
    named = {name: jax.tree.map(lambda x, i=i: x[i], found) for i, name in enumerate(TROUBLE)}
    return named, *jax.tree.map(lambda x: x[count:], (found, lines))


def at_the_wall(step, lines):
    return step * np.asarray(lines["speed"] / lines["wall"]) > 0.999


@every_search
@both_dtypes
def test_success_means_that_the_conditions_hold(factory, dtype):
    _, found, lines = searched(factory, dtype)
    (least, most), (low, high) = CONDITIONS[factory]
    start, start_slope = line_in_numpy(0.0, lines)
    value, slope = line_in_numpy(found.step, lines)
    ok = found.status == Status.SUCCESS
    # The search judged values of `dtype`, so a float64 judge allows their rounding.
    slack = 32 * np.finfo(dtype).eps
    blur = slack * (np.abs(start) + np.abs(value) + np.asarray(lines["scale"]))
    promised = -found.step * start_slope
    assert np.all((start - value >= least * promised - blur)[ok])
    assert np.all((start - value <= most * promised + blur)[ok])
    ratio = (slope / start_slope)[ok]
    assert np.all((ratio >= low - 100 * slack) & (ratio <= high + 100 * slack))
    assert np.all(found.step[ok] > 0)
    # A wall can come before Goldstein's interval does, and then there is no step to find.
    last_trial = found.steps[np.arange(ok.size), found.num_evals - 1]
    no_step = at_the_wall(last_trial, lines) & (factory is jaxwolfe.goldstein)
    assert found.success[~no_step].mean() >= (1 if dtype == "float64" else 0.99)


@every_search
@both_dtypes
@pytest.mark.slow
def test_the_result_is_one_point_with_the_dtype_given(factory, dtype):
    _, found, lines = searched(factory, dtype)
    value, slope = line_in_numpy(found.params, lines)
    np.testing.assert_array_equal(found.params, found.step)
    np.testing.assert_array_equal(found.aux["at"], found.params)
    scale, tol = np.asarray(lines["scale"]), 1000 * np.finfo(dtype).eps
    # At a wall, one ulp of the step changes the value by more than any tolerance.
    scale = np.where(at_the_wall(found.step, lines), np.inf, scale)
    np.testing.assert_allclose(found.value / scale, value / scale, rtol=tol, atol=tol)
    if factory is jaxwolfe.stochastic_armijo:
        assert found.grad is None
    else:
        unit = scale * np.asarray(lines["speed"])
        np.testing.assert_allclose(found.grad / unit, slope / unit, rtol=10 * tol, atol=10 * tol)
    assert {x.dtype.name for x in jax.tree.leaves(found[:5])} == {dtype}
    assert found.status.dtype == found.num_evals.dtype == np.int32


@every_search
@both_dtypes
def test_a_failure_returns_the_lowest_point_seen(factory, dtype):
    named, _, _ = searched(factory, dtype)
    for name, found in named.items():
        assert np.isfinite(found.params), name
        assert found.num_evals <= TROUBLE[name][3], name
        assert found.aux["at"] == found.params, name
        if found.step == 0:
            assert found.params == START, name
        start = TROUBLE[name][0](jnp.zeros((), dtype))
        if np.isfinite(start):
            seen = found.values[np.isfinite(found.values)]
            assert found.value <= start, name
            assert found.success or found.value == seen.min(initial=start), name


@every_search
@both_dtypes
def test_trouble_gets_its_status(factory, dtype):
    named, _, _ = searched(factory, dtype)
    status = {name: Status(found.status) for name, found in named.items()}
    for name, expected in {
        "uphill": Status.NOT_DESCENT,
        "nan value": Status.NON_FINITE,
        "infinite value": Status.NON_FINITE,
        "nan direction": Status.NON_FINITE,
        "bad option": Status.STALLED,
    }.items():
        assert (status[name], named[name].step, named[name].num_evals) == (expected, 0, 0), name
    for name, expected in {
        "minimum": Status.ZERO_SLOPE,
        "nan everywhere else": Status.NON_FINITE,
        "budget": Status.MAX_EVALS,
        "wrong gradient": Status.STALLED,
    }.items():
        assert (status[name], named[name].step) == (expected, 0), name

    assert status["minus infinity"] == status["level with the start"] == Status.SUCCESS
    assert named["minus infinity"].step <= 0.3
    assert named["level with the start"].step < 1
    assert named["cap"].step == np.asarray(1e-3, dtype)
    if factory in (jaxwolfe.backtracking, jaxwolfe.stochastic_armijo):
        assert status["cap"] == status["unbounded"] == Status.SUCCESS
    else:
        assert status["cap"] == Status.MAX_STEP
        assert status["unbounded"] in (Status.MAX_STEP, Status.MAX_EVALS)
        assert np.isfinite(named["unbounded"].value)

"""The form in which a function gets its data, and what a mistake in it costs."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest

import jaxwolfe
from jaxwolfe.fitting import measurements
from jaxwolfe.inputs import forms
from jaxwolfe.tracing.program import stage

pytestmark = pytest.mark.usefixtures("float32")

TABLE = pandas.DataFrame({"group": [0, 1, 0, 1], "t": [0.5, 1, 2, 3]})
ROWS = TABLE.group.to_numpy(), TABLE.t.to_numpy()
COUNTS = {"group": ROWS[0], "n": np.arange(1, 5)}


def accepted(model, x):
    """As in `curve_fit`: the types of the start and of `x`, and the kind of each leaf of `x`."""

    def trace(form):
        start = jax.tree.map(jnp.asarray, form.start)
        stage(lambda p, x: ([model(p, x)], None), start, form.data, form.tracing)
        kinds = [np.asarray(leaf).dtype.kind for leaf in jax.tree.leaves(form.data)]
        return type(form.start).__name__, type(form.data).__name__, "".join(kinds)

    with_floats = lambda x: measurements.with_floats(float, x)  # noqa: E731
    return forms.first_accepted(trace, [1.0, 2.0], x, measurements.arrangements(None), with_floats)


def in_a_loop(p, x):
    """The second turn fails at an earlier line than the first."""
    total = 0
    for name in "n", "group":
        total += jnp.ones(2)[x[name]] if name == "group" else 0
        total += (p * p)[0] * x["n"]
    return total


FORMS = [
    (lambda p, x: p[0] * x, [1, 2], ("list", "ndarray", "f")),
    (lambda p, x: x @ p, TABLE, ("ndarray", "ndarray", "f")),
    (lambda p, x: p[0] * x.t, TABLE, ("list", "Columns", "ff")),
    (lambda p, x: p[x["group"]] * x.t, TABLE, ("ndarray", "Columns", "if")),
    (lambda p, x: jnp.array(p + [1.0])[2] * x["t"], TABLE, ("list", "Columns", "ff")),
    (lambda p, x: p[0] * np.exp(x["t"]), TABLE, ("list", "Columns", "ff")),
    (lambda p, x: (p * p)[0] * x["t"].to_numpy(), TABLE, ("ndarray", "DataFrame", "f")),
    (lambda p, x: p[0] * x[1], ROWS, ("list", "tuple", "ff")),
    (lambda p, x: jnp.dot(p, x), ROWS, ("ndarray", "ndarray", "f")),
    (lambda p, x: p[x["group"]] * x["n"] ** 3, COUNTS, ("ndarray", "dict", "if")),
    (lambda p, x: p[0] * (x["group"] & 1), COUNTS, ("list", "dict", "if")),
    (in_a_loop, COUNTS, ("ndarray", "dict", "if")),
    (lambda p, x: p[0] * x.count(1), [1, 2], ("list", "list", "ii")),
    (lambda p, x: p[0] * len(x.tobytes()), [1, 2], ("list", "ndarray", "f")),
    (lambda p, x: p[0] * (2 if jnp.sum(x) > 0 else 1), [1, 2], ("list", "ndarray", "f")),
]


@pytest.mark.parametrize(("model", "x", "expected"), FORMS)
def test_only_what_the_model_needs_is_changed(model, x, expected):
    assert accepted(model, x) == expected


def test_a_series_among_the_arguments_may_need_to_be_an_untraced_array():
    def loss(p, t):
        return jnp.sum(np.exp(t).sum() * jnp.polyval(p, t))

    fit = jax.eval_shape(lambda: jaxwolfe.minimize(loss, [1.0, 2.0], args=(TABLE.t,)))
    assert fit.params.shape == (2,)


TYPOS = {
    "has no attribute 'epx'": lambda: jnp.epx(1.0),
    "'rat'": lambda: {"rate": 1}["rat"],
    "incompatible shapes": lambda: jnp.ones(2) + jnp.ones(3),
    "unexpected keyword": lambda: jnp.sum(1.0, axs=0),
    "no attribute '?maen": lambda: jnp.ones(2).maen(),
}
Y, START = [1, 2, 3, 4], [1, 1]
CALLS = {
    "list": lambda f: jaxwolfe.curve_fit(f(lambda p, x: p[0] * x), Y, Y, START),
    "array start": lambda f: jaxwolfe.curve_fit(f(lambda p, x: p.sum() * x), Y, Y, START),
    "matrix": lambda f: jaxwolfe.curve_fit(f(lambda p, x: x @ p), TABLE, Y, START),
    "columns": lambda f: jaxwolfe.curve_fit(f(lambda p, x: p[0] * x.t), TABLE, Y, START),
    "records": lambda f: jaxwolfe.curve_fit(
        f(lambda p, x: p[0] * x.t), TABLE.to_records(), Y, START
    ),
    "rows": lambda f: jaxwolfe.curve_fit(f(lambda p, x: p[0] * x[1]), ROWS, Y, START),
    "minimize": lambda f: jaxwolfe.minimize(
        f(lambda p, t, c: p[0] * t), START, args=(TABLE.t, 0.5)
    ),
    "least_squares": lambda f: jaxwolfe.least_squares(f(lambda p, x: p[0]), START, args=(ROWS,)),
    "search": lambda f: jaxwolfe.search(f(lambda p, c: p[0] * c), START, START, args=(0.5,)),
    "path": lambda f: jaxwolfe.path(f(lambda p, v, x: p[0] * v), START, Y, args=(ROWS,)),
    "covariance": lambda f: jaxwolfe.covariance(f(lambda p, c: p[0] * c), START, args=(0.5,)),
}


@pytest.mark.parametrize("name", CALLS)
def test_a_model_with_a_typo_runs_at_most_four_times_and_shows_its_own_error(name):
    for message, typo in TYPOS.items():
        runs = []

        def with_typo(model, typo=typo, runs=runs):
            def counted(*args):
                runs.append(1)
                return model(*args) + typo()

            return counted

        with pytest.raises((AttributeError, KeyError, TypeError), match=message):
            CALLS[name](with_typo)
        assert 1 <= len(runs) <= 4, message


def test_the_error_is_not_that_of_a_form_which_the_model_never_wanted():
    with pytest.raises(TypeError, match="contracting dimensions"):
        jaxwolfe.curve_fit(lambda p, x: x @ p, TABLE, Y, [1, 1, 1])
    with pytest.raises(KeyError, match="rat"):  # A table would refuse the index in its own way.
        jaxwolfe.curve_fit(lambda p, x: x[jnp.argmax(x[:, 0])] * {}["rat"], TABLE, Y, START)


def test_a_path_takes_a_list_as_minimize_does():
    def params(loss):
        return jax.eval_shape(lambda: jaxwolfe.path(loss, START, Y)).params

    assert [leaf.shape for leaf in params(lambda p, v: (p[0] - v) ** 2 + p[1] ** 2)] == [(4,), (4,)]
    assert params(lambda p, v: jnp.sum((p - v) ** 2)).shape == (4, 2)

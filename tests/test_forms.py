"""The one rule for the form in which a function gets its start and its data."""

import zlib

import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest

import jaxwolfe
from jaxwolfe.inputs import conversion, narrowing, tables
from tests.cases import rosenbrock

pytestmark = pytest.mark.usefixtures("float32")

TABLE = pandas.DataFrame({"group": [0, 1, 0, 1], "t": [0.5, 1, 2, 3]})
ROWS = TABLE.group.to_numpy(), TABLE.t.to_numpy()
FLOATS = "ndarray float64"


@pytest.mark.parametrize(
    ("x", "expected"),
    [
        (3, FLOATS),
        ([1, 2], FLOATS),
        ((1, 2), FLOATS),
        ([[1, 2], [3, 4]], FLOATS),
        (range(3), FLOATS),
        (TABLE.group, FLOATS),
        (np.arange(3, dtype=">u2"), FLOATS),
        (np.ones(2, ">f4"), "ndarray float32"),
        (np.ones(2, bool), "ndarray bool"),
        (ROWS, (FLOATS, FLOATS)),
        (([1, 2], [3, 4]), (FLOATS, FLOATS)),
        ({"t": [1], "order": 2, "name": "a"}, {"t": FLOATS, "order": "int", "name": "str"}),
        (jax.device_put(np.arange(3, dtype="u1")), "ArrayImpl int32"),
    ],
)
def test_x_is_converted_once(x, expected):
    def kind(leaf):
        return f"{type(leaf).__name__} {getattr(leaf, 'dtype', '')}".strip()

    assert jax.tree.map(kind, tables.read(x, np.dtype(float))) == expected


def test_a_table_is_its_columns_and_nothing_else():
    x = tables.read(TABLE, np.dtype(float))
    assert len(x) == 4 and list(x) == ["group", "t"] and x.group.dtype == float and x["t"] is x.t
    for model in (lambda p, x: p * (x - x.mean()), lambda p, x: p * x[:, 0]):
        with pytest.raises((AttributeError, KeyError), match=r"pass x.to_numpy\(\)"):
            jaxwolfe.curve_fit(model, TABLE, Y, 1.0)


def test_only_a_flat_list_of_real_numbers_is_a_vector():
    one = jnp.ones(())
    assert all(map(conversion.is_vector, [[1, 2.0], (np.uint8(1),), [one, 0.5]]))
    trees = [[], [one, one], [1.0, 2j], [1.0, True], [[1.0], [2.0]], [np.ones(2), 1.0], {"a": 1.0}]
    assert not any(map(conversion.is_vector, trees))


def test_arguments_reach_the_function_as_they_are():
    given, seen = (TABLE, TABLE.t, ROWS, [1, 2], 0.5, {"b": 1, "a": 2}, jnp.ones(2)), []

    def loss(x, *args):
        seen.append(args)
        return x**2

    jax.eval_shape(lambda: jaxwolfe.search(loss, 1.0, -1.0, args=given))
    assert all(a is b for a, b in zip(*seen, given, strict=True))


def test_what_numpy_or_pandas_cannot_do_with_params_gets_a_remedy():
    for loss, data in [
        (lambda x, t: t[jnp.int32(x)], ROWS[1]),
        (lambda x, t: (t * x).sum(), TABLE.t),
    ]:
        with pytest.raises(TypeError, match=r"to_numpy\(\)"):
            jaxwolfe.minimize(loss, 1.0, args=(data,))
    with pytest.raises(TypeError, match="test the data with NumPy"):
        jaxwolfe.minimize(lambda x, t: x if jnp.sum(t) > 0 else -x, 1.0, args=(jnp.ones(2),))


def update(loss):
    opt = jaxwolfe.strong_wolfe()
    return opt.update(jnp.ones(2), opt.init(jnp.ones(2)), jnp.ones(2), value_fn=loss, c=0.5)


Y, START = [1, 2, 3, 4], [1, 1]
CALLS = {
    "list": lambda f: jaxwolfe.curve_fit(f(lambda p, x: p.sum() * x), Y, Y, START),
    "columns": lambda f: jaxwolfe.curve_fit(f(lambda p, x: p[0] * (x.t - x.t[0])), TABLE, Y, START),
    "minimize": lambda f: jaxwolfe.minimize(f(lambda p, t: p[0] * t.std()), START, args=(TABLE.t,)),
    "least_squares": lambda f: jaxwolfe.least_squares(f(lambda p, x: p[0]), START, args=(ROWS,)),
    "search": lambda f: jaxwolfe.search(f(lambda p, c: p[0] * (c - 1)), START, START, args=(0.5,)),
    "path": lambda f: jaxwolfe.path(f(lambda p, v, x: p[0] * v), START, Y, args=(ROWS,)),
    "covariance": lambda f: jaxwolfe.covariance(f(lambda p, c: p[0] * c), START, args=(0.5,)),
    "update": lambda f: update(f(lambda p, c: p[0] * c)),
    "sweep": lambda f: jaxwolfe.sweep(f(lambda v, c: v * (c - 1)), (0, None))(Y, 0.5),
}


@pytest.mark.parametrize("name", CALLS)
def test_a_function_runs_once_and_shows_its_own_error(name):
    runs = []

    def call(term):
        def counted(model):
            def run(*args, **kwargs):
                runs.append(1)
                return model(*args, **kwargs) + term()

            return run

        jax.eval_shape(lambda: CALLS[name](counted))

    call(lambda: 0)
    for error in KeyError("rat"), TypeError("shapes"), AttributeError("maen"):

        def typo(error=error):
            raise error

        with pytest.raises(type(error)) as caught:
            call(typo)
        assert caught.value is error
    assert len(runs) == 4


RANDOM = np.random.default_rng(0).normal(size=(200_000, 2))
CLOCK = 1.7e9 + np.arange(0, 600, 10.0)


@pytest.mark.parametrize(
    ("array", "is_refused"),
    [
        (CLOCK, True),
        (CLOCK[:, None], True),
        (np.stack([CLOCK - CLOCK[0], CLOCK]), True),
        (np.append(CLOCK, np.nan), True),
        (CLOCK.reshape(-1, 2), True),
        (CLOCK - CLOCK[0], False),
        (CLOCK.astype("f4"), False),
        (np.logspace(-60, 60), False),
        (np.full((3, 9), 0.1), False),
        (np.array([0.3, 0.1 + 0.2]), False),
        (RANDOM, False),
        (np.zeros((0, 3)), False),
    ],
)
def test_what_float32_would_spoil(array, is_refused):
    if is_refused:
        with pytest.raises(ValueError, match="t has numbers near 1.7e.09.*Subtract an origin"):
            narrowing.check("t", array)
        array = array - 1.7e9 * (array > 1e9)
    assert narrowing.check("t", array) is None
    with jax.enable_x64(True):
        assert narrowing.check("t", CLOCK) is None


def test_data_that_we_would_have_to_spoil_are_refused_by_name():
    with pytest.raises(ValueError, match=r"argument args\[1\]\['t'\] has numbers"):
        jaxwolfe.sweep(lambda _, row: row["t"] - row["t"][0])([1], {"t": CLOCK[None]})
    with pytest.raises(ValueError, match="values has numbers"):
        jaxwolfe.path(lambda w, t: (w - t) ** 2, 0.0, CLOCK)
    with pytest.raises(ValueError, match="y has numbers"):
        jaxwolfe.curve_fit(lambda p, x: p[0] * x + p[1], range(60), CLOCK, START)


def test_a_curvature_from_when_a_list_was_so_many_scalars_still_serves():
    def solve(start, **options):
        return jaxwolfe.minimize(lambda p: rosenbrock(jnp.asarray(p)), start, gtol=1e-3, **options)

    _, stored = solve([jnp.zeros(()), jnp.zeros(())], return_curvature=True)
    assert list(stored) == [f"BFGS_2_{zlib.crc32(b'[(), ()]'):08x}"]
    warm = solve([0.99, 0.98], curvature=stored)
    assert warm.success and warm.num_evals < 6

"""A small loop becomes one kernel, and whatever XLA could not put in one is left out."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.sharding import Mesh, PartitionSpec

import jaxwolfe
from jaxwolfe import minimize, search
from jaxwolfe.backend import jaxprs, primitives
from jaxwolfe.backend.branches import seldom
from jaxwolfe.backend.cpu import kernel
from tests.cases import SOLVERS, assert_trees_close, rosenbrock, train

STARTS = np.random.default_rng(0).uniform(-1, 1, (5, 3))


def kernels(compiled, name="_with_arguments"):
    """How many calls of `name` stand as one kernel each, at our request. The inner are `body`."""
    calls = [line for line in compiled.as_text().splitlines() if " call(" in line]
    return sum(f"to_apply=%{name}" in line and 'inlineable="false"' in line for line in calls)


# The rotations of `kron_lbfgs` are products of two matrices, which need a library.
@pytest.mark.parametrize("solver", [s for s in SOLVERS if s is not jaxwolfe.kron_lbfgs])
def test_a_small_batch_is_one_kernel_with_the_results_of_the_pool(solver):
    def solve(width):
        def one(x):
            return minimize(rosenbrock, x, solver=solver(), max_iters=5, width=width)

        return jax.jit(jax.vmap(one)).lower(STARTS).compile()

    automatic, pooled = solve(None), solve(4)
    assert (kernels(automatic), kernels(pooled)) == (1, 0)
    assert_trees_close(automatic(STARTS), pooled(STARTS), rtol=1e-6)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_the_search_of_a_training_loop_is_one_kernel(dtype):
    def run(x):
        return train(jaxwolfe.lbfgs(), rosenbrock, x, 200)[1][-1]

    starts = STARTS.astype(dtype)
    compiled = jax.jit(jax.vmap(run)).lower(starts).compile()
    assert kernels(compiled) == 1 and compiled(starts).max() < 1e-8


def test_a_small_batch_of_fits_is_one_kernel_with_the_results_of_the_pool():
    x = np.array([0, 0.1, 0.3, 1, 3, 10])  # The derivative at 0 is NaN.
    curves = np.array([[1.0], [1e6], [1e-9]]) / (1 + x**0.8)

    def solve(width):
        def one(y):
            residuals = lambda p: p[0] / (1 + (x / p[1]) ** p[2]) - y  # noqa: E731
            return jaxwolfe.least_squares(residuals, jnp.array([1, 2, 0.9]), width=width).params

        return jax.jit(jax.vmap(one)).lower(curves).compile()

    automatic, pooled = solve(None), solve(2)
    assert (kernels(automatic), kernels(pooled)) == (1, 0)
    for found in (automatic(curves), pooled(curves)):
        np.testing.assert_allclose(found, [[size, 1, 0.8] for size in curves[:, 0]], rtol=1e-6)


@pytest.mark.parametrize("size", [2, 200])
def test_only_a_loop_over_larger_arrays_gets_a_kernel_inside(size):
    target = np.linspace(0, 1, size)
    solve = jax.jit(lambda x: minimize(lambda x: jnp.sum(jnp.cosh(x - target)), x).params)
    compiled = solve.lower(np.zeros(size)).compile()
    assert kernels(compiled) == 1
    assert (kernels(compiled, "body") > 0) == (kernel.NEEDS_NESTING and size > 2)
    np.testing.assert_allclose(compiled(np.zeros(size)), target, atol=1e-6)


def test_under_a_derivative_and_on_each_device():
    def value(x):
        return search(rosenbrock, x, -jax.grad(rosenbrock)(x)).value

    assert kernels(jax.jit(jax.grad(value)).lower(STARTS[0]).compile()) == 1
    mesh, spec = Mesh(jax.devices(), "d"), PartitionSpec("d")
    checked = jax.shard_map(jax.vmap(value), mesh=mesh, in_specs=spec, out_specs=spec)
    for spread in (jaxwolfe.sweep(value), checked):
        compiled = jax.jit(spread).lower(STARTS[:4]).compile()
        assert kernels(compiled) == 1
        assert_trees_close(compiled(STARTS[:4]), jax.vmap(value)(STARTS[:4]))


def every_primitive(x, index):
    names = """abs acos asin asinh atan atanh cbrt ceil cos cosh digamma erf erf_inv erfc exp exp2
        expm1 floor is_finite lgamma log log1p logistic neg round rsqrt sign sin sinh sqrt square
        optimization_barrier stop_gradient tan tanh cumsum"""
    pairs = "add atan2 div eq ge gt le lt max min mul ne pow rem sub"
    low, high = x > 0.3, x < 0.7
    halve = jax.custom_vjp(lambda x: x / 2)
    halve.defvjp(lambda x: (x / 2, None), lambda _, change: (change / 2,))
    return [
        [getattr(lax, name)(x) for name in names.split()],
        [getattr(lax, name)(x, x[::-1]) for name in pairs.split()],
        [getattr(jnp, name)(x) for name in ["argmax", "argmin", "max", "min", "prod", "sum"]],
        [low & high, low | high, low ^ high, ~low, low.all(), low.any(), jnp.where(low, x, 0)],
        [lax.acosh(1 + x), lax.clamp(x * 0, x, x * x), x**3, index << 2, jnp.copy(x), x @ x],
        [jnp.concatenate([x, x]), jnp.stack([x, x]).T, jnp.tile(x, 2), jnp.pad(x, 1), x[index]],
        [x[:4].reshape(2, 2) @ x[:2], jnp.split(x, [1]), jnp.unstack(x[:2]), jnp.arange(3), x[1]],
        [x[index[0]], lax.dynamic_update_slice(x, x[:1], index[:1]), jax.nn.relu(x), halve(x)],
        [jax.grad(lambda x: x @ jnp.sin(x))(x), lax.cond(low[0], jnp.sin, jnp.cos, x)],
        lax.platform_dependent(x, cpu=jnp.sin, default=jnp.cos),
        [lax.map(jnp.exp, x[:3]), lax.while_loop(lambda x: x[0] < 1, lambda x: 2 * x, x)],
        [lax.shift_right_logical(lax.bitcast_convert_type(x, "uint32"), np.uint32(3))],
        [seldom(low[0], lambda: x + 1, x)],
        [index.astype(dtype) for dtype in sorted(kernel.DTYPES, key=str)],
    ]


@pytest.mark.parametrize(("dtype", "rtol"), [("float32", 1e-3), ("float64", 1e-9)])
def test_all_that_is_let_through_compiles_at_the_largest_size(dtype, rtol):
    args = jnp.linspace(0.1, 0.9, kernel.LIBRARY_SIZE - 1, dtype=dtype), jnp.array([2, 0])
    function = jax.jit(every_primitive)
    used = {e.primitive.name for e in jaxprs.equations(function.trace(*args).jaxpr.jaxpr)}
    listed = primitives.IN_A_KERNEL | primitives.IN_A_KERNEL_IF_SMALL
    assert listed - used == {"pvary", "reshard"}  # Need a mesh.
    assert kernel.fits(function, *args)
    as_one = jax.jit(lambda *args: kernel.call(function, *args))
    assert_trees_close(as_one(*args), function(*args), rtol=rtol, atol=1e-6)


NEEDS_A_LIBRARY = {
    "long sum": lambda x: jnp.mean((x[0] - jnp.linspace(0, 2, kernel.LIBRARY_SIZE)) ** 2),
    "matrix product": lambda x: jnp.mean(
        (jnp.outer(x[0] - jnp.ones(8), jnp.arange(8.0)) ** 2) @ jnp.eye(8)
    ),
    "scatter": lambda x: jnp.sum((x[np.array([0, 0, 1])] - 1) ** 2),
    "sort": lambda x: jnp.sum(jnp.sort((x - 1) ** 2)),
    "LAPACK": lambda x: jnp.linalg.cholesky(jnp.diag(1 + (x - 1) ** 2))[0, 0],
}


@pytest.mark.parametrize("name", NEEDS_A_LIBRARY)
def test_an_objective_that_needs_a_library_stays_outside(name):
    fun, start = NEEDS_A_LIBRARY[name], jnp.zeros(2)
    assert not kernel.fits(jax.jit(jax.value_and_grad(fun)), start)
    solve = jax.jit(lambda x: minimize(fun, x).params[0]).lower(start).compile()
    assert kernels(solve) == 1  # The rest of an iteration.
    np.testing.assert_allclose(solve(start), 1, atol=1e-6)


@pytest.mark.parametrize("constant", [False, True])
def test_data_that_xla_optimises_away(constant):
    table, unread = jnp.arange(5000.0), jnp.arange(3000)

    def solve(table, unread):
        return minimize(lambda x: (x - table[unread[3] * 0 + 2]) ** 2, 0.0).params

    found = jax.jit(lambda: solve(table, unread))() if constant else jax.jit(solve)(table, unread)
    assert found == 2


def test_a_constant_shared_with_another_loop(float32):
    def root(c):
        return minimize(lambda x: x**3 / 3 - c * x, 1.0).params

    def rates():
        found = minimize(lambda r: jnp.sum((r - jnp.array([0.1, 0.2, 0.3])) ** 2), jnp.zeros(3))
        return lax.scan(lambda total, r: (total * (1 + r), None), 1.0, found.params)[0]

    assert jax.jit(jax.grad(root))(4.0) == pytest.approx(0.25)
    assert jax.jit(rates)() == pytest.approx(1.716)


def test_data_of_a_symbolic_size():
    def mean(data):
        return minimize(lambda x: jnp.sum((x - data) ** 2), 0.0).params

    data = jax.ShapeDtypeStruct(jax.export.symbolic_shape("n"), float)
    exported = jax.export.export(jax.jit(mean))(data)
    np.testing.assert_allclose(exported.call(jnp.arange(9001.0)), 4500)


def test_other_platforms_are_not_asked_for_one_kernel():
    solve = jax.jit(lambda x: minimize(rosenbrock, x))
    for platform in ("cpu", "cuda", "tpu"):
        text = jax.export.export(solve, platforms=[platform])(STARTS[0]).mlir_module()
        assert ("xla_cpu_small_call" in text) == (platform == "cpu")


@pytest.mark.parametrize(
    ("name", "value"), [("XLA_FLAGS", "--xla_cpu_use_onednn=true"), ("JAXWOLFE_SINGLE_KERNEL", "0")]
)
def test_the_switch_and_flags_that_bring_in_more_libraries_turn_it_off(name, value, monkeypatch):
    assert kernel.fits(jax.jit(rosenbrock), STARTS[0])
    monkeypatch.setenv(name, value)
    assert not kernel.fits(jax.jit(rosenbrock), STARTS[0])


@pytest.mark.parametrize("columns", [1, 20, 1000])
def test_the_largest_matrix_that_is_let_through(columns):
    rows = min((kernel.MAX_MATRIX - 1) // columns, kernel.LIBRARY_SIZE - 1)
    matrix = np.random.default_rng(0).normal(size=(rows, columns))

    def loss(w):
        return jnp.sum((matrix @ w - 1) ** 2) + jnp.sum(w**2)

    assert kernel.fits(jax.jit(jax.grad(loss)), np.zeros(columns))
    exact = np.linalg.solve(matrix.T @ matrix + np.eye(columns), matrix.sum(0))
    np.testing.assert_allclose(minimize(loss, np.zeros(columns)).params, exact, atol=1e-7)


def ridge(w):
    return jnp.sum((STARTS @ w - 1) ** 2)


ridge_with_a_rule = jax.custom_vjp(ridge)
ridge_with_a_rule.defvjp(lambda w: (ridge(w), w), lambda w, g: (g * 2 * (STARTS @ w - 1) @ STARTS,))
WITH_VECTOR_PRODUCTS = {
    "plain": lambda w: minimize(ridge, w, solver=jaxwolfe.ssbroyden()),
    "in a loop": lambda w: minimize(lambda w: lax.map(ridge, jnp.stack([w, w])).sum(), w),
    "custom_vjp": lambda w: minimize(ridge_with_a_rule, w),
    "newton": lambda w: minimize(ridge, w, solver=jaxwolfe.newton()),
    "fit": lambda w: jaxwolfe.least_squares(lambda w: STARTS @ w - 1, w),
}


@pytest.mark.skipif(jax.__version_info__ < (0, 12, 2), reason="Such a product is quick anyway.")
@pytest.mark.parametrize("name", WITH_VECTOR_PRODUCTS)
def test_a_product_with_a_vector_names_its_algorithm(name):
    lowered = jax.jit(WITH_VECTOR_PRODUCTS[name]).lower(jnp.zeros(3))
    products = [line for line in lowered.as_text().splitlines() if "dot_general" in line]
    assert products and all("accumulation_type = f64" in line for line in products)
    exact = np.linalg.lstsq(STARTS, np.ones(5))[0]
    np.testing.assert_allclose(lowered.compile()(jnp.zeros(3)).params, exact, atol=1e-6)

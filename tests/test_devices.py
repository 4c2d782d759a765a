"""`sweep`, `shard_map`, sharded arrays and other platforms, on two CPU devices."""

import re
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxwolfe
from jaxwolfe import minimize, search, sweep
from tests.cases import SEARCHES, SOLVERS, assert_trees_close, rosenbrock, train

COLLECTIVES = re.compile("all-reduce|all-gather|all-to-all|collective-permute")
both_kinds_of_mesh = pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])


def make_mesh(kind=AxisType.Explicit):
    return jax.make_mesh((2,), ("d",), axis_types=(kind,))


def pull(x, target):
    return jnp.sum(jnp.cosh(x - target) * jnp.arange(1, x.size + 1))


def fit(target, solver=None):
    return minimize(pull, jnp.zeros(2), args=(target,), solver=solver, width=4)


@pytest.mark.parametrize(("size", "chunk_size"), [(1, None), (11, None), (11, 3)])
@pytest.mark.slow
def test_sweep_keeps_the_order(size, chunk_size):
    targets = np.linspace(-1, 1, size)
    fits = sweep(fit, mesh=make_mesh(), chunk_size=chunk_size)(targets)
    assert fits.success.shape == (size,)
    np.testing.assert_allclose(fits.params, np.stack([targets] * 2, 1), atol=1e-7)


def test_sweep_matches_vmap():
    def fn(tree, shared, mode, *, shift):
        return {"sum": tree["a"] @ shared + tree["b"] + shift, "constant": jnp.float32(len(mode))}

    in_axes = ({"a": 1, "b": None}, None, None)
    args = ({"a": np.arange(15.0).reshape(3, 5), "b": 2.0}, jnp.ones(3), "mode")
    shift = jnp.arange(5.0)
    expected = jax.vmap(fn, in_axes)(*args, shift=shift)
    swept = sweep(fn, in_axes, chunk_size=2)
    assert_trees_close(swept(*args, shift=shift), expected)
    assert_trees_close(jax.jit(lambda shift: swept(*args, shift=shift))(shift), expected)
    assert_trees_close(jax.grad(lambda s: swept(*args, shift=s)["sum"].sum())(shift), jnp.ones(5))
    assert sweep(jnp.sin)(jnp.zeros((0, 2))).shape == (0, 2)
    keys = jax.random.split(jax.random.key(0), 3)
    assert_trees_close(sweep(jax.random.normal)(keys), jax.vmap(jax.random.normal)(keys))


@both_kinds_of_mesh
def test_sweep_takes_sharded_input_under_a_mesh_that_is_set(kind):
    with jax.set_mesh(make_mesh(kind)):
        x = jax.device_put(jnp.arange(6.0), P("d"))
        squares = sweep(jnp.square, chunk_size=4)(x)
    np.testing.assert_array_equal(squares, np.arange(6) ** 2)


def test_sweep_deals_problems_in_turn():
    devices = sweep(lambda _: jax.lax.axis_index("jaxwolfe_sweep"))(jnp.zeros(5))
    assert devices.tolist() == [0, 1, 0, 1, 0]


@pytest.mark.slow
def test_sweep_does_not_communicate_inside_its_loops():
    text = jax.jit(sweep(fit)).lower(jnp.zeros(32)).compile().as_text()
    bodies = [block for block in text.split("\n\n") if not block.lstrip().startswith("ENTRY")]
    assert " while(" in text
    assert not any(COLLECTIVES.search(body) for body in bodies)


def test_sweep_compiles_once_and_shows_progress(compilations, capsys, monkeypatch):
    swept = sweep(jnp.square, chunk_size=2, progress=True)
    swept(np.arange(5.0))
    assert "5/5" in capsys.readouterr().err
    compilations.clear()
    swept(np.ones(5))
    assert not compilations
    monkeypatch.setitem(sys.modules, "tqdm.auto", None)
    with pytest.raises(ImportError, match=r"jaxwolfe\[progress\]"):
        sweep(jnp.square, progress=True)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.slow
def test_problems_of_their_own_inside_shard_map(solver):
    targets = jnp.linspace(-1, 1, 40)

    def solve(target):
        return minimize(pull, jnp.zeros(2), args=(target,), solver=solver(), width=16).params

    spread = jax.shard_map(
        jax.vmap(solve), mesh=make_mesh(AxisType.Auto), in_specs=P("d"), out_specs=P("d")
    )
    np.testing.assert_allclose(jax.jit(spread)(targets), jnp.stack([targets] * 2, 1), atol=1e-7)


def test_searches_and_training_inside_shard_map():
    def one(targets):
        def loss(x):
            return pull(x, targets[0])

        found = search(loss, jnp.zeros(2), targets[0] * jnp.ones(2), linesearch=jaxwolfe.exact())
        start = jax.lax.pcast(jnp.zeros(2), "d", to="varying")
        slope = jax.grad(lambda t: fit(t).params[0])(targets[0])
        return jnp.stack(
            [found.params, train(jaxwolfe.lbfgs(), loss, start, 20)[0], slope * found.params]
        )[None]

    spread = jax.shard_map(one, mesh=make_mesh(AxisType.Auto), in_specs=P("d"), out_specs=P("d"))
    expected = np.broadcast_to(np.array([1.0, -2.0])[:, None, None], (2, 3, 2))
    np.testing.assert_allclose(jax.jit(spread)(jnp.array([1.0, -2.0])), expected, atol=1e-6)


@pytest.mark.slow
def test_one_data_parallel_problem_inside_shard_map():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(16, 3)), rng.normal(size=16)

    def solve(x, y):
        def loss(w):
            return jax.lax.pmean(jnp.mean((x @ w - y) ** 2), "d")

        w = jnp.zeros(3)
        found = search(loss, w, -jax.grad(loss)(w))
        fits = [
            minimize(loss, w, solver=solver()).params
            for solver in (jaxwolfe.lbfgs, jaxwolfe.newton)
        ]
        return found.success, [*fits, train(jaxwolfe.lbfgs(), loss, w, 20)[0]]

    spread = jax.shard_map(solve, mesh=make_mesh(AxisType.Auto), in_specs=P("d"), out_specs=P())
    success, solutions = jax.jit(spread)(x, y)
    assert success
    np.testing.assert_allclose(solutions, [np.linalg.lstsq(x, y)[0]] * 3, atol=1e-7)


def test_one_model_split_inside_shard_map_is_refused():
    def solve(w):
        return minimize(lambda w: jax.lax.psum(jnp.sum(w**2), "d"), w).params

    with pytest.raises(ValueError, match="each device needs a whole problem"):
        jax.shard_map(solve, mesh=make_mesh(AxisType.Auto), in_specs=P("d"), out_specs=P("d"))(
            jnp.ones(4)
        )


@both_kinds_of_mesh
@pytest.mark.parametrize(
    "opt", [optax.chain(optax.sgd(1.0), jaxwolfe.strong_wolfe()), jaxwolfe.lbfgs()]
)
@pytest.mark.slow
def test_sharded_parameters_stay_sharded(opt, kind):
    def loss(w):
        return jnp.sum(jnp.cosh(w - 1))

    def step(w, state):
        updates, state = opt.update(jax.grad(loss)(w), state, w, value_fn=loss)
        return optax.apply_updates(w, updates), state

    with jax.set_mesh(make_mesh(kind)):
        w = jax.device_put(jnp.linspace(0, 2, 8), P("d"))
        compiled = jax.jit(step).lower(w, opt.init(w)).compile()
        new, state = compiled(w, opt.init(w))
        assert loss(new) < loss(w)
        solved = minimize(loss, w).params
    for array in (new, optax.tree.get(state, "grad"), solved):
        assert array.sharding.is_equivalent_to(w.sharding, 1)
    assert "all-gather" not in compiled.as_text()


@both_kinds_of_mesh
@pytest.mark.slow
def test_vmap_over_a_sharded_batch(kind):
    mesh, targets = make_mesh(kind), np.linspace(-1, 1, 12)
    with jax.set_mesh(mesh):
        fits = jax.jit(jax.vmap(fit))(jax.device_put(targets, NamedSharding(mesh, P("d"))))
    np.testing.assert_allclose(fits.params, np.stack([targets] * 2, 1), atol=1e-7)


def test_a_loop_that_jit_may_split_is_not_made_one_kernel():
    # Nothing in the types shows these shardings while the loop is traced.
    mesh, starts = make_mesh(AxisType.Auto), np.zeros((4, 2))
    solve = jax.vmap(lambda x: minimize(pull, x, args=(1.0,)).params)
    fits = jax.jit(solve, out_shardings=NamedSharding(mesh, P(None, "d")))(starts)
    np.testing.assert_allclose(fits, 1, atol=1e-7)


@both_kinds_of_mesh
@pytest.mark.slow
def test_a_cosine_of_sharded_angles(kind):
    def solve(angles):
        return minimize(lambda x: jnp.sum(1 - jnp.cos(x - angles)), 0 * angles).params

    mesh, angles = make_mesh(kind), np.linspace(-1, 1, 4)
    spread = jax.shard_map(solve, mesh=mesh, in_specs=P("d"), out_specs=P("d"))
    with jax.set_mesh(mesh):
        for function in (solve, spread):
            found = jax.jit(function)(jax.device_put(angles, P("d")))
            np.testing.assert_allclose(found, angles, atol=1e-7)


def lowered(function, platform):
    batch = jax.ShapeDtypeStruct((1000, 3), "float32")
    return jax.export.export(jax.jit(jax.vmap(function)), platforms=[platform])(batch).mlir_module()


@pytest.mark.parametrize("factory", SEARCHES + SOLVERS)
def test_lowering_for_gpu_and_tpu(factory, float32):
    opt = factory()

    def both(x):
        step = opt.update(x, opt.init(x), x, value_fn=rosenbrock)
        if factory in SOLVERS:
            return step, minimize(rosenbrock, x, solver=opt)
        return step, search(rosenbrock, x, -x, linesearch=opt)

    both = jax.jit(both)
    for platform in ("cuda", "tpu"):
        text = lowered(both, platform)
        assert "stablehlo.while" in text
        assert not re.search("callback|custom_call|xf64|<f64", text)


def test_the_width_follows_the_platform_compiled_for(float32):
    def lane_counts(platform):
        text = lowered(lambda x: minimize(rosenbrock, x, solver=jaxwolfe.lbfgs()), platform)
        return set(map(int, re.findall(r"tensor<(\d+)x11x3xf32>", text)))  # The L-BFGS ring.

    assert lane_counts("cuda") == lane_counts("tpu") == {1000}
    assert max(lane_counts("cpu"), default=1) < 1000


@pytest.mark.slow
def test_lowering_fits_and_bounds(float32):
    def fits(x):
        fit = jaxwolfe.curve_fit(lambda p, t: p[0] * t + p[1], x, x**2, x[:2], lower=0.0)
        return fit, jaxwolfe.path(lambda w, c: rosenbrock(w - c), x, x, upper=1.0)

    for platform in ("cuda", "tpu"):
        assert not re.search("callback|custom_call|xf64|<f64", lowered(fits, platform))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["where", "upper"])
def test_curve_fits_in_shard_map_that_differ_in_one_option(name):
    x, offset = np.arange(8.0), np.ones(8)
    options = {"where": np.stack([x > 0, x > 3]), "upper": np.array([1.0, 2.0])}[name]

    def fit(option):
        model = lambda a, x: a * x + offset  # noqa: E731
        return jaxwolfe.curve_fit(model, x, x**2, 0.0, **{name: option}).params

    mesh, spec = jax.sharding.Mesh(jax.devices(), "d"), jax.sharding.PartitionSpec("d")
    split = jax.shard_map(lambda o: fit(o[0])[None], mesh=mesh, in_specs=spec, out_specs=spec)
    np.testing.assert_allclose(jax.jit(split)(options), jax.vmap(fit)(options), rtol=1e-7)


@both_kinds_of_mesh
@pytest.mark.parametrize("is_set", [True, False])
@pytest.mark.slow
def test_fits_of_sharded_data(kind, is_set):
    def decay(p, t):
        return p[0] * jnp.exp(-p[1] * t)

    def fit_all(t, y, start):
        def residuals(p):
            return decay(p, t) - y

        return (
            jaxwolfe.curve_fit(decay, t, y, start, sigma=0.1 + t, where=t > 0),
            jaxwolfe.curve_fit(decay, t, y, start, likelihood="poisson"),
            jaxwolfe.least_squares(residuals, start, loss="huber").params,
            jaxwolfe.standard_errors(lambda p: jnp.sum(residuals(p) ** 2), np.array([9.0, 1])),
            minimize(lambda p: jnp.sum(residuals(p) ** 2), np.ones(2), l1=0.1).params,
        )

    mesh, t = make_mesh(kind), np.linspace(0, 3, 40)
    data = t, 9 * np.exp(-t) + 0.01 * np.cos(40 * t), np.ones(2)
    expected = fit_all(*data)
    with jax.set_mesh(mesh if is_set else None):
        found = fit_all(*jax.device_put(data, NamedSharding(mesh, P("d"))))
    assert_trees_close(found, expected, rtol=1e-6)


def bowl(w, decay=0.0):
    return jnp.sum(jnp.cosh(w - np.sin(np.arange(12)).reshape(4, 3)) + decay * w**2)


def three_steps(opt, w):
    state = opt.init(w)
    for _ in range(3):
        updates, state = opt.update(jax.jit(jax.grad(bowl))(w), state, w, value_fn=bowl)
        w = optax.apply_updates(w, updates)
    return w


WITH_SHARDED_PARAMETERS = {
    "bfgs": lambda w: minimize(bowl, w, solver=jaxwolfe.bfgs()).params,
    "newton": lambda w: minimize(bowl, w, solver=jaxwolfe.newton()).params,
    "kron_lbfgs": lambda w: minimize(bowl, w, solver=jaxwolfe.kron_lbfgs()).params,
    "ssbroyden": lambda w: three_steps(jaxwolfe.ssbroyden(), w),
    "l1": lambda w: jaxwolfe.path(bowl, w, [1.0, 0.1], l1=lambda value: value).params[-1],
}


@pytest.mark.parametrize("is_set", [True, False])
@pytest.mark.parametrize("name", WITH_SHARDED_PARAMETERS)
@pytest.mark.slow
def test_every_solver_takes_sharded_parameters(name, is_set):
    solve, mesh, start = WITH_SHARDED_PARAMETERS[name], make_mesh(), np.zeros((4, 3))
    with jax.set_mesh(mesh if is_set else None):
        found = solve(jax.device_put(start, NamedSharding(mesh, P("d"))))
    assert found.sharding.spec[0] == "d"
    np.testing.assert_allclose(found, solve(start), atol=1e-7)


@pytest.mark.slow
def test_the_derivative_of_a_sharded_solution():
    def slope(start):
        return jax.grad(lambda decay: minimize(bowl, start, args=(decay,)).params.sum())(0.1)

    with jax.set_mesh(make_mesh()):
        found = slope(jax.device_put(np.zeros((4, 3)), P("d")))
    np.testing.assert_allclose(found, slope(np.zeros((4, 3))), rtol=1e-6)


@pytest.mark.slow
def test_training_runs_on_several_devices():
    def run(b1):
        solver = jaxwolfe.from_optax(optax.adam(1.0, b1))
        loss = jaxwolfe.with_gradient(jax.value_and_grad(pull))
        return minimize(loss, jnp.zeros(2), args=(b1,), solver=solver).params

    b1 = np.linspace(0.1, 0.5, 4)
    spread = jax.shard_map(jax.vmap(run), mesh=make_mesh(), in_specs=P("d"), out_specs=P("d"))
    for found in (sweep(run)(b1), spread(jax.device_put(b1, NamedSharding(make_mesh(), P("d"))))):
        np.testing.assert_allclose(found, np.outer(b1, [1, 1]), atol=1e-6)

"""`armijo_adam` trains on minibatches with no rate, at any scale, and past bad batches."""

import functools
import pickle

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxwolfe
from jaxwolfe import Status
from tests.cases import assert_trees_close, assert_trees_equal

pytestmark = pytest.mark.usefixtures("float32")

STEPS = 600
_rng = np.random.default_rng(0)
X = (_rng.normal(size=(STEPS, 8, 5)) + _rng.normal(size=(STEPS, 8, 1))).astype("float32")
Y = (X @ np.arange(5) + _rng.normal(size=(STEPS, 8))).astype("float32")
BEST = np.linalg.lstsq(X.reshape(-1, 5), Y.ravel())[0]
START = np.zeros(5, "float32")


def squares(w, batch):
    return jnp.mean((batch[0] @ w - batch[1]) ** 2)


def train(opt, loss=squares, params=START, batches=(X, Y)):
    """The last parameters and state, and the status of each step."""

    def step(carry, batch):
        params, state = carry
        value, grad = jax.value_and_grad(loss)(params, batch)
        grad = jax.tree.map(jnp.conj, grad)
        given = {"value": value, "grad": grad, "value_fn": loss, "batch": batch}
        updates, state = opt.update(grad, state, params, **given)
        return (optax.apply_updates(params, updates), state), optax.tree.get(state, "status")

    (params, state), statuses = jax.lax.scan(step, (params, opt.init(params)), batches)
    return params, state, statuses


def test_any_scale_of_the_loss_trains_to_the_least_squares_solution():
    def run(scale):
        return train(jaxwolfe.armijo_adam(STEPS), lambda w, batch: scale * squares(w, batch))[0]

    found = jax.vmap(run)(jnp.array([1, 2.0**-20, 2.0**20, 1e-6, 1e6, 1e-26, 1e20]))
    np.testing.assert_allclose(found, np.tile(BEST, (7, 1)), atol=0.1)
    # Other factors round the loss, and so can turn a search that was a close call.
    np.testing.assert_allclose(found[1:3], np.tile(found[0], (2, 1)), atol=1e-5)


@pytest.mark.slow
def test_it_is_level_with_a_tuned_adam_on_a_network_under_vmap_over_seeds():
    model = nn.Sequential([nn.Dense(16), nn.gelu, nn.Dense(1)])

    def loss(params, batch):
        return jnp.mean((model.apply(params, batch[0])[..., 0] - abs(batch[1])) ** 2)

    def final(opt):
        def run(key):
            return loss(train(opt, loss, model.init(key, X[0]))[0], (X, Y))

        return jax.vmap(run)(jax.random.split(jax.random.key(0), 3)).mean()

    def adam(rate):
        with_status = optax.GradientTransformation(lambda _: {"status": 0}, lambda u, s, _: (u, s))
        return final(optax.chain(optax.adam(optax.linear_schedule(rate, 0, STEPS)), with_status))

    tuned = jax.vmap(adam)(jnp.array([3e-3, 1e-2, 3e-2, 1e-1])).min()
    assert final(jaxwolfe.armijo_adam(STEPS)) < 1.15 * tuned


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_bad_batch_is_skipped_and_leaves_nothing_behind(bad):
    places = np.array([0, 1, 1, 9, 30])
    batches = np.insert(X[:40], places, bad, axis=0), np.insert(Y[:40], places, 0, axis=0)
    opt = jaxwolfe.armijo_adam(40)
    *found, statuses = train(opt, batches=batches)
    assert_trees_equal(found, list(train(opt, batches=(X[:40], Y[:40]))[:2]))
    np.testing.assert_array_equal(np.flatnonzero(statuses == Status.NON_FINITE), places + range(5))


def test_momentum_that_leaves_the_domain_of_the_loss_steps_back():
    def loss(p, batch):
        return jnp.mean((batch - p[0]) ** 2 / (2 * p[1]) + jnp.log(p[1]) / 2)

    data = 0.03 * X[..., 0]
    found, _, statuses = train(jaxwolfe.armijo_adam(STEPS), loss, jnp.array([1.0, 5]), data)
    assert np.any(statuses == Status.NON_FINITE)
    assert float(found[1]) == pytest.approx(data.var(), rel=0.15)


def test_the_steps_fall_linearly_to_zero():
    opt, batch = jaxwolfe.armijo_adam(), (X[0], Y[0])
    params, state, _ = train(opt, batches=(X[:30], Y[:30]))

    def update(num_steps):
        grad, opt = jax.grad(squares)(params, batch), jaxwolfe.armijo_adam(num_steps)
        return opt.update(grad, state, params, value_fn=squares, batch=batch)[0]

    shares = jax.vmap(update)(jnp.array([20, 30, 40, 60])) / update(None)
    np.testing.assert_allclose(shares, np.tile([[0], [0], [0.25], [0.5]], 5), atol=1e-3)


def test_in_a_chain_it_leaves_frozen_parameters_alone():
    freeze = optax.masked(optax.set_to_zero(), {"w": False, "shift": True})
    opt = optax.chain(freeze, optax.clip_by_global_norm(10.0), jaxwolfe.armijo_adam(STEPS))
    start = {"w": START, "shift": jnp.ones(5)}
    found, _, _ = train(opt, lambda p, batch: squares(p["w"] + p["shift"], batch), start)
    np.testing.assert_array_equal(found["shift"], 1)
    np.testing.assert_allclose(found["w"] + 1, BEST, atol=0.1)


def test_flax_nnx(nnx):
    model = nnx.Linear(5, 1, use_bias=False, rngs=nnx.Rngs(0))
    optimizer = nnx.Optimizer(model, jaxwolfe.armijo_adam(STEPS), wrt=nnx.Param)

    @nnx.jit
    def step(model, optimizer, x, y):
        graph, params = nnx.split(model)

        def loss(params):
            return jnp.mean((nnx.merge(graph, params)(x)[:, 0] - y) ** 2)

        value, grad = jax.value_and_grad(loss)(params)
        optimizer.update(model, grad, value=value, grad=grad, value_fn=loss)

    for batch in zip(X, Y, strict=True):
        step(model, optimizer, *batch)
    np.testing.assert_allclose(model.kernel[:, 0], BEST, atol=0.1)


def test_mixed_dtypes_keep_theirs():
    def loss(params, batch):
        return sum(jnp.sum(abs(leaf - 2).astype("float32") ** 2) for leaf in params) * batch

    with jax.enable_x64(True):
        start = [jnp.zeros(2, kind) for kind in ("float64", "float32", "bfloat16")]
        start.append(jnp.full(2, 1j, "complex64"))
        found, _, _ = train(jaxwolfe.armijo_adam(200), loss, start, jnp.ones(200, "float32"))
        assert [leaf.dtype for leaf in found] == [leaf.dtype for leaf in start]
        assert_trees_close(found, [jnp.full_like(leaf, 2) for leaf in start], atol=0.05)


def test_strict_promotion_a_donated_state_and_lowering_for_accelerators():
    opt = jaxwolfe.armijo_adam(10)

    def step(w, state):
        batch = X[0], Y[0]
        return opt.update(jax.grad(squares)(w, batch), state, w, value_fn=squares, batch=batch)

    with jax.numpy_dtype_promotion("strict"):
        updates, _ = jax.jit(step, donate_argnums=1)(START, opt.init(START))
    assert squares(updates, (X[0], Y[0])) < squares(START, (X[0], Y[0]))
    exported = jax.export.export(jax.jit(step), platforms=["cuda", "tpu"])(START, opt.init(START))
    assert "callback" not in exported.mlir_module()


def test_data_parallel_training_gives_the_same_run():
    mesh, spec = jax.sharding.Mesh(jax.devices(), "rows"), jax.sharding.PartitionSpec
    opt, batches = jaxwolfe.armijo_adam(20), (X[:20], Y[:20])

    @functools.partial(jax.shard_map, mesh=mesh, in_specs=spec(None, "rows"), out_specs=spec())
    def parallel(batches):
        return train(opt, lambda w, batch: jax.lax.pmean(squares(w, batch), "rows"), START, batches)

    found = jax.jit(parallel)(batches)[0]
    np.testing.assert_allclose(found, train(opt, batches=batches)[0], atol=1e-3)


def test_the_optimizer_pickles():
    opt = jaxwolfe.armijo_adam(50, b1=0.8)
    assert pickle.loads(pickle.dumps(opt)) == opt != jaxwolfe.armijo_adam(50)


@pytest.mark.parametrize("name, value", [("num_steps", 0), ("b1", 1.0), ("b2", -0.1)])
def test_an_option_out_of_range(name, value):
    with pytest.raises(ValueError, match=f"got {name}={value}"):
        jaxwolfe.armijo_adam(**{name: value})
    found, _, statuses = jax.jit(lambda v: train(jaxwolfe.armijo_adam(**{name: v})))(value)
    np.testing.assert_array_equal(found, START)
    assert np.all(statuses == Status.STALLED)


def test_steps_beyond_the_length_of_the_run_say_so():
    opt, batches = jaxwolfe.armijo_adam(10), jnp.ones(14)
    statuses = train(opt, lambda w, batch: jnp.cosh(w - batch), jnp.zeros(()), batches)[2]
    assert (statuses == jaxwolfe.Status.MAX_ITERS).tolist() == [False] * 10 + [True] * 4

"""What an accelerator or a later JAX would do differently, imitated on a CPU."""

import functools
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.extend.core import Jaxpr

import jaxwolfe
from jaxwolfe import minimize
from jaxwolfe.backend import jaxprs
from jaxwolfe.fitting import pointwise
from jaxwolfe.linalg import vectors

RNG = np.random.default_rng(0)
X = np.float32(RNG.normal(size=(200, 10)) + 2 * RNG.normal(size=(200, 1)))
LABELS = np.float32(RNG.logistic(size=(30, 200)) < X @ RNG.normal(size=10) / 3)
both_roundings = pytest.mark.parametrize("bits", [10, 7])


def product(a, b, bits):
    """a @ b as an accelerator has it: with rounded inputs, unless a precision has been set."""
    if jax.default_matmul_precision.value in (None, "default"):
        a, b = (jax.lax.reduce_precision(jnp.asarray(x), 8, bits) for x in (a, b))
    return a @ b


def plain(w, y, bits):
    logits = product(X, w, bits)
    return jnp.sum(jax.nn.softplus(logits) - y * logits)


def gradient(w, y, bits):
    return product(X.T, jax.nn.sigmoid(product(X, w, bits)) - y, bits)


@functools.partial(jax.custom_vjp, nondiff_argnums=(2,))
def with_custom_vjp(w, y, bits):
    return plain(w, y, bits)


with_custom_vjp.defvjp(
    lambda w, y, bits: (plain(w, y, bits), (w, y)),
    lambda bits, saved, change: (change * gradient(*saved, bits), None),
)
LOSSES = {
    "plain": plain,
    "custom_vjp": with_custom_vjp,
    "with_gradient": jaxwolfe.with_gradient(lambda *args: (plain(*args), gradient(*args))),
}


def solve_all(loss, bits):
    def solve(y):
        return minimize(lambda w: loss(w, y, bits), jnp.zeros(10), width=8)

    # The batching rule is traced after `minimize` has returned.
    return jax.vmap(jax.jit(solve))(LABELS)


@pytest.mark.parametrize("name", LOSSES)
@pytest.mark.slow
def test_a_batch_of_solves_gives_what_a_cpu_gives(name, float32):
    fits = solve_all(LOSSES[name], bits=7)
    assert fits.success.all()
    assert np.abs(jax.vmap(lambda w, y: gradient(w, y, 23))(fits.params, LABELS)).max() < 1e-3


@both_roundings
@pytest.mark.slow
def test_softmax_regressions_do_not_stall(bits, float32):
    rng = np.random.default_rng(1)
    labels = np.argmax(X @ rng.normal(size=(12, 10, 4)) / 3 + rng.gumbel(size=(12, 200, 4)), -1)

    def loss(w, y, bits):
        losses = optax.softmax_cross_entropy_with_integer_labels(product(X, w, bits), y)
        return losses.mean() + 1e-3 * jnp.sum(w**2)

    fits = jax.vmap(lambda y: minimize(lambda w: loss(w, y, bits), jnp.zeros((10, 4))))(labels)
    assert fits.success.all()
    assert np.abs(jax.vmap(jax.grad(loss), (0, 0, None))(fits.params, labels, 23)).max() < 1e-5


@pytest.mark.slow
def test_a_precision_that_the_user_has_set_stands(float32):
    with jax.default_matmul_precision("default"):
        fits = solve_all(plain, bits=7)
    assert np.abs(jax.vmap(lambda w, y: gradient(w, y, 23))(fits.params, LABELS)).max() > 1e-2


@both_roundings
@pytest.mark.slow
def test_derivatives_and_errors_are_those_of_a_cpu(bits, float32):
    def summary(y, bits):
        def loss(w):
            return plain(w, y, bits)

        w = minimize(loss, jnp.zeros(10)).params
        return w[0], jaxwolfe.standard_errors(loss, jax.lax.stop_gradient(w))

    found, exact = (jax.grad(summary, has_aux=True)(LABELS[0], n) for n in (bits, 23))
    jax.tree.map(functools.partial(np.testing.assert_allclose, rtol=1e-3, atol=1e-6), found, exact)


@both_roundings
def test_the_error_bars_of_a_quintic(bits, float32):
    powers = np.vander(np.linspace(0, 1, 200), 6)
    y = np.random.default_rng(0).normal(powers.sum(1), 0.01)
    fit = jaxwolfe.curve_fit(lambda p, x: product(x, p, bits), powers, y, np.zeros(6), sigma=0.01)
    exact = 0.01 * np.sqrt(np.diag(np.linalg.inv(powers.T @ powers)))
    assert fit.success
    np.testing.assert_allclose(fit.standard_errors, exact, rtol=0.03)


def test_a_search_and_an_update_leave_the_precision_alone():
    seen = set()

    def loss(x):
        seen.add(jax.default_matmul_precision.value)
        return x**2

    optimizer = jaxwolfe.lbfgs()
    jax.eval_shape(lambda x: jaxwolfe.search(loss, x, -x), 1.0)
    jax.eval_shape(lambda x: optimizer.update(x, optimizer.init(x), x, value_fn=loss), 1.0)
    assert seen == {None}


def test_a_denormal_number_has_no_infinite_reciprocal():
    """A CPU flushes those of float32 to 0, but keeps those of float16."""
    sizes = np.float16([0, 1e-7, -1e-7, 0.5, -2])
    np.testing.assert_array_equal(vectors.reciprocal(jnp.asarray(sizes)), [0, 0, 0, 2, -0.5])


@pytest.mark.parametrize(
    ("function", "is_pointwise"),
    [
        (lambda x: jax.lax.nextafter(x, x), True),
        (lambda x: jax.lax.betainc(x, x, x), True),
        (jax.lax.cumsum, False),
        (lambda x: jax.lax.rev(x, [0]), False),
        (lambda x: jax.lax.sort(x, 0), False),
        (lambda x: jax.lax.linalg.cholesky(x, symmetrize_input=False), False),
        (lambda x: jax.lax.pad(x, 0.0, [(1, -1, 0), (0, 0, 0)]), False),
    ],
)
def test_a_dropped_row_is_replaced_only_under_a_pointwise_operation(function, is_pointwise):
    x, keep = np.eye(3), np.arange(9).reshape(3, 3) > 2
    (safe,) = pointwise.without_dropped(jaxprs.opened(jax.make_jaxpr(function)(x)), [x], keep)
    assert np.array_equal(safe, x) != is_pointwise


@pytest.mark.skipif(not hasattr(Jaxpr, "jaxpr"), reason="This JAX has no such accessor.")
def test_the_accessor_that_jax_means_to_delete_is_not_needed(monkeypatch):
    def only_for_jax(self):
        assert not sys._getframe(1).f_globals["__name__"].startswith("jaxwolfe")
        return self

    monkeypatch.setattr(Jaxpr, "jaxpr", property(only_for_jax))
    scale = jax.new_ref(2.0)

    def loss(x, data):
        total, _ = jax.lax.scan(lambda total, d: (total + 0.5 * (x - d) ** 2, None), 0.0, data)
        return scale[...] * total

    data = np.arange(3.0)
    assert minimize(loss, 0.0, args=(data,), l1=0.1).success
    forward = jaxwolfe.forward_mode(lambda x: jnp.sum((x - data) ** 2))
    assert minimize(forward, 0.0, solver=jaxwolfe.from_optax(optax.sgd(1.0))).success


@pytest.mark.parametrize("solver", [jaxwolfe.ssbroyden(), jaxwolfe.kron_lbfgs()])
def test_a_program_for_a_tpu_names_no_algorithm_that_it_lacks(solver):
    def solve(start):
        matrix = np.tri(40, dtype="float32")
        return jaxwolfe.minimize(
            lambda w: jnp.sum(jnp.cosh(matrix @ w)), start, solver=solver
        ).params

    text = jax.export.export(jax.jit(solve), platforms=["tpu"])(np.ones(40, "f4")).mlir_module()
    products = [
        line for line in text.splitlines() if "dot_general" in line and " = stablehlo" in line
    ]
    assert products and all("HIGHEST" in line and "algorithm" not in line for line in products)

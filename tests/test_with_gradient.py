"""Losses whose gradient comes from elsewhere."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxwolfe
from jaxwolfe import minimize, with_gradient


def plain(x, target):
    return jnp.sum(jnp.cosh(x - target))


def on_the_host(x, target):
    def both(x, target):
        return np.cosh(x - target).sum(), np.sinh(x - target)

    kinds = jax.ShapeDtypeStruct((), x.dtype), jax.ShapeDtypeStruct(x.shape, x.dtype)
    return jax.pure_callback(both, kinds, x, target, vmap_method="sequential")


LOSS, START, TARGET = with_gradient(on_the_host), np.zeros(2), np.array([1.0, -2.0])


def test_the_gradient_is_that_of_fn_in_any_tree():
    loss = with_gradient(lambda p: ((1.0, {"note": 2 * p["a"]}), {"a": 5.0, "z": 1j, "n": None}))
    (value, aux), grad = jax.value_and_grad(lambda p: loss(p | {"n": "name"}), has_aux=True)(
        {"a": 3.0, "z": 0j}
    )
    assert (value, aux, grad) == (1, {"note": 6}, {"a": 5, "z": 1j})


def test_a_batch_of_solves_on_numpy_code():
    targets = np.outer([0.5, 1, 2], TARGET)
    fits = jax.jit(jax.vmap(lambda target: minimize(LOSS, START, args=(target,))))(targets)
    assert fits.success.all()
    np.testing.assert_allclose(fits.params, targets, atol=1e-7)


def update(loss):
    optimizer = optax.chain(optax.sgd(1.0), jaxwolfe.strong_wolfe())
    grad, state = jax.grad(loss)(START, TARGET), optimizer.init(START)
    return optimizer.update(grad, state, START, value_fn=loss, target=TARGET)[0]


@pytest.mark.parametrize(
    "use",
    [
        update,
        lambda f: jaxwolfe.search(f, START, TARGET, args=(TARGET,)).step,
        lambda f: jaxwolfe.check(f, START, TARGET, step=1.0, args=(TARGET,)).gradient_ok,
        lambda f: jaxwolfe.trace(f, START, 9 * TARGET, args=(TARGET,)).steps,
        lambda f: jaxwolfe.acceptable_steps(f, START, TARGET, max_step=3.0, args=(TARGET,)),
        lambda f: jaxwolfe.path(f, START, np.outer([1, 2], TARGET)).params,
        lambda f: minimize(f, START, args=(TARGET,), l1=1.5, lower=-0.5).params,
    ],
    ids=["update", "search", "check", "trace", "acceptable_steps", "path", "l1"],
)
@pytest.mark.slow
def test_it_is_a_loss_like_any_other(use):
    np.testing.assert_allclose(use(LOSS), use(plain), atol=1e-7)


DIFFERENTIABLE = with_gradient(jax.value_and_grad(plain))
WITH_AUX = with_gradient(jax.value_and_grad(lambda x: (x @ x, x.sum()), has_aux=True))


def closing_over(target):
    return with_gradient(jax.value_and_grad(lambda x: plain(x, target)))(START)


def solved(target):
    return minimize(DIFFERENTIABLE, START, args=(target,))


@pytest.mark.parametrize(
    "call",
    [
        lambda: jax.grad(DIFFERENTIABLE, 1)(START, TARGET),
        lambda: jax.grad(closing_over)(TARGET),
        lambda: jax.grad(lambda x: WITH_AUX(x)[1])(START),
        lambda: jax.hessian(DIFFERENTIABLE)(START, TARGET),
        lambda: jax.jacrev(jax.grad(DIFFERENTIABLE))(START, TARGET),
        lambda: minimize(DIFFERENTIABLE, START, args=(TARGET,), solver=jaxwolfe.newton()),
        lambda: jaxwolfe.standard_errors(DIFFERENTIABLE, TARGET, args=(TARGET,)),
        lambda: jax.grad(lambda target: solved(target).value)(TARGET),
        lambda: jax.jit(jax.jacfwd(lambda target: solved(target).params))(TARGET),
    ],
)
def test_any_other_derivative_is_an_error(call):
    with pytest.raises(ValueError, match="with_gradient"):
        call()


@pytest.mark.parametrize(
    ("fn", "message"),
    [
        (lambda x: x @ x, r"\(value, grad\)"),
        (lambda x: (2 * x, x @ x), r"\(value, grad\)"),
        (lambda x: (x @ x, 2 * x[:1]), "shape of params"),
    ],
)
def test_wrong_outputs(fn, message):
    with pytest.raises((TypeError, ValueError), match=message):
        minimize(with_gradient(fn), START)

"""Derivatives through `search`, `update` and `minimize`."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxwolfe
from jaxwolfe import minimize, search
from tests.cases import assert_trees_close

both_modes = pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
RNG = np.random.default_rng(0)
A, B = RNG.normal(size=(8, 3)), RNG.normal(size=8)


def ridge(w, decay, b):
    return jnp.sum((A @ w - b) ** 2) + decay * jnp.sum(w**2)


def ridge_solution(decay, b):
    return jnp.linalg.solve(A.T @ A + decay * jnp.eye(3), A.T @ b)


@both_modes
def test_search_holds_the_step_constant(mode):
    def with_aux(w, decay):
        return ridge(w, decay, B), (jnp.sin(w), jnp.int32(1))

    def searched(x, p, decay):
        found = search(lambda w: with_aux(w, decay), x, p, has_aux=True)
        return found.params, found.value, found.grad, found.aux[0], found.step

    def by_hand(x, p, decay):
        step = jax.lax.stop_gradient(searched(x, p, decay)[-1])
        (value, aux), grad = jax.value_and_grad(with_aux, has_aux=True)(x + step * p, decay)
        return x + step * p, value, grad, aux[0], step

    def derivative(function):
        batched = jax.vmap(mode(function, (0, 1, 2)), (None, None, 0))
        return jax.jit(batched)(jnp.zeros(3), A.T @ B, jnp.array([0.1, 5.0]))

    assert_trees_close(derivative(searched), derivative(by_hand))


@both_modes
def test_through_a_training_loop(mode):
    opt = optax.chain(optax.sgd(1.0), jaxwolfe.strong_wolfe())

    def trained(decay):
        def step(carry, _):
            w, state = carry
            value, grad = jaxwolfe.value_and_grad_from_state(ridge)(w, decay, B, state=state)
            updates, state = opt.update(
                grad, state, w, value=value, grad=grad, value_fn=ridge, decay=decay, b=B
            )
            return (w + updates, state), state[1].learning_rate

        (w, _), steps = jax.lax.scan(step, (jnp.zeros(3), opt.init(jnp.zeros(3))), length=3)
        return w, steps

    def replayed(decay):
        w = jnp.zeros(3)
        for step in steps:
            w -= step * jax.grad(ridge)(w, decay, B)
        return w

    derivative, steps = mode(trained, has_aux=True)(0.5)
    assert_trees_close(derivative, mode(replayed)(0.5))


@pytest.mark.parametrize("solver", [jaxwolfe.lbfgs, jaxwolfe.newton])
@pytest.mark.parametrize("phase", [1.0, np.exp(1j)])
@pytest.mark.slow
def test_a_solver_step_has_the_same_derivative_in_both_modes(solver, phase):
    def stepped(decay):
        def loss(w):
            return ridge(w.real, decay, B) + ridge(w.imag, 2 * decay, 1 - B)

        opt, w = solver(), phase * jnp.ones(3)
        updates, _ = opt.update(jax.grad(loss)(w).conj(), opt.init(w), w, value_fn=loss)
        return (w + updates).real + (w + updates).imag ** 2

    forward, reverse = jax.jit(lambda x: (jax.jacfwd(stepped)(x), jax.jacrev(stepped)(x)))(0.5)
    assert jnp.any(forward != 0)
    np.testing.assert_allclose(reverse, forward, rtol=1e-3, atol=np.finfo(float).eps)
    if solver is jaxwolfe.newton and phase == 1:  # One step solves a quadratic.
        np.testing.assert_allclose(reverse, jax.jacfwd(ridge_solution)(0.5, B), rtol=1e-3)


@both_modes
@pytest.mark.slow
def test_minimize_against_a_closed_form(mode):
    def solved(decay, b):
        fit = minimize(lambda w, b: ridge(w, decay, b), jnp.zeros(3), args=(b,), gtol=1e-12)
        return fit.params, fit.value

    def closed_form(decay, b):
        return ridge_solution(decay, b), ridge(ridge_solution(decay, b), decay, b)

    def derivative(function):
        return jax.jit(jax.vmap(mode(function, (0, 1)), (0, None)))(jnp.array([0.1, 1.0, 10.0]), B)

    assert_trees_close(derivative(solved), derivative(closed_form), atol=1e-9)


@pytest.mark.slow
def test_grad_outside_vmap_against_finite_differences():
    def fit(shift, decay):
        def loss(w):
            return jnp.sum(jax.nn.softplus(A @ w + shift * B)) + decay * jnp.sum(w**2)

        return minimize(loss, jnp.zeros(3), gtol=1e-12).params

    total = jax.jit(
        lambda shift: jnp.sum(jax.vmap(fit, (None, 0))(shift, jnp.array([0.1, 1.0])) ** 2)
    )
    assert jax.grad(total)(0.7) == pytest.approx(
        float(total(0.7001) - total(0.6999)) / 2e-4, rel=1e-6
    )


def test_second_derivatives_and_the_start():
    def root(start, c):
        return minimize(lambda x: x**3 / 3 - c * x, start, gtol=1e-13).params

    assert jax.grad(jax.grad(root, 1), 1)(1.0, 4.0) == pytest.approx(-1 / 32)
    assert jax.grad(root)(1.0, 4.0) == 0


def test_complex_parameters():
    def solved(t):
        return minimize(lambda z: jnp.abs(z - t * (1 + 2j)) ** 2 + z.real**2, 0j).params

    assert jax.jvp(solved, (1.0,), (1.0,))[1] == pytest.approx(0.5 + 2j)
    assert jax.grad(lambda t: solved(t).imag)(1.0) == pytest.approx(2)


def test_a_failed_solve_gets_the_formula_at_the_point_returned():
    def stopped(c):
        return minimize(lambda x: x**3 / 3 - c * x, 1.0, max_iters=0).params

    assert jax.grad(stopped)(4.0) == pytest.approx(1 / 2)  # 1 / f''(1)


def looped_square(x):
    return jax.lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, c[1] * x), (0, 1.0))[1]


@pytest.mark.slow
def test_forward_mode():
    def root(c, solver=None):
        loss = jaxwolfe.forward_mode(
            lambda p: ((looped_square(p["x"]) - c) ** 2, {"n": jnp.int32(2)})
        )
        return minimize(loss, {"x": 1.5}, has_aux=True, solver=solver).params["x"]

    np.testing.assert_allclose(jax.vmap(root)(jnp.array([4.0, 9.0])), [2, 3])
    assert root(4.0, jaxwolfe.newton()) == pytest.approx(2)
    assert jax.grad(root)(4.0) == pytest.approx(0.25)

    opt, loss = jaxwolfe.strong_wolfe(), jaxwolfe.forward_mode(lambda x, c: looped_square(x - c))
    assert opt.update(4.0, opt.init(0.0), 0.0, value_fn=loss, c=1.0, other=0)[0] == pytest.approx(1)
    with pytest.raises(ValueError, match="jaxwolfe.forward_mode"):
        minimize(looped_square, 1.0)

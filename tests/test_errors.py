"""Bad input gets an error that names the argument and the cause."""

import jax
import jax.numpy as jnp
import optax
import pytest

import jaxwolfe as jw

X = jnp.ones(3)
WOLFE = jw.strong_wolfe()


def loss(x):
    return jnp.sum(x**2)


def update(opt, *params, **keywords):
    return opt.update(-X, opt.init(X), *params, **keywords)


MISTAKES = {
    "0 < c1 < 1, got c1=0": lambda: jw.strong_wolfe(0),
    "0 < c2 < 1, got c2=1": lambda: jw.weak_wolfe(c2=1),
    "c1 <= c2, got c1=0.5 and c2=0.1": lambda: jw.more_thuente(0.5, 0.1),
    "got c1=nan": lambda: jw.backtracking(float("nan")),
    "0 < c1 < 0.5, got c1=0.5": lambda: jw.goldstein(0.5),
    "0 < c1 < 0.5, got c1=0.6": lambda: jw.hager_zhang(0.6),
    "got tol=2": lambda: jw.exact(2),
    "got shrink=1": lambda: jw.backtracking(shrink=1),
    "got memory=0": lambda: jw.backtracking(memory=0),
    "got max_evals=2.5": lambda: jw.strong_wolfe(max_evals=2.5),
    "got max_step=0": lambda: jw.stochastic_armijo(max_step=0),
    "got initial_step=-1": lambda: jw.strong_wolfe(initial_step=-1),
    "got noise=-1": lambda: jw.strong_wolfe(noise=-1),
    "initial_step must be .*'previous'.*got 'last'": lambda: jw.strong_wolfe(initial_step="last"),
    "c1 must be a number, got '0.1'": lambda: jw.strong_wolfe("0.1"),
    "c2 must be a number, got None": lambda: jw.strong_wolfe(c2=None),
    "max_step .*inject_hyperparams": lambda: jw.strong_wolfe(max_step=optax.constant_schedule(1)),
    "got c1=2": lambda: jax.jit(lambda: jw.strong_wolfe(2).init(X))(),
    "c2 must be a scalar.*vmap": lambda: jw.search(loss, X, -X, linesearch=jw.weak_wolfe(c2=X / 2)),
    r"fun must return a scalar, got shape \(3,\)": lambda: jw.search(jnp.square, X, -X),
    "fun must return a real": lambda: jw.search(lambda x: 1j * x.sum(), X, -X),
    "pass has_aux=True": lambda: jw.search(lambda x: (x.sum(), x), X, -X),
    r"fun must return \(value, aux\)": lambda: jw.search(loss, X, -X, has_aux=True),
    "fun must be a function": lambda: jw.search(X, X, -X),
    r"direction\['w'\] must have the shape of params, \(3,\), got \(2,\)": lambda: jw.search(
        loss, {"w": X}, {"w": X[:2]}
    ),
    "direction must have the structure": lambda: jw.search(loss, {"w": X}, {"v": X}),
    "direction should be an array": lambda: jw.search(loss, X, [X]),
    "direction is complex": lambda: jw.search(loss, X, 1j * X),
    "grad must have the shape": lambda: jw.search(loss, X, -X, value=3.0, grad=1.0),
    "value must be the scalar": lambda: jw.search(loss, X, -X, value=X, grad=X),
    "args must be a tuple": lambda: jw.search(loss, X, -X, args=X),
    "params must hold at least one": lambda: jw.search(loss, {}, {}),
    "got width=0": lambda: jw.search(loss, X, -X, width=0),
    "linesearch must be": lambda: jw.search(loss, X, -X, linesearch=jw.strong_wolfe),
    "needs value_fn": lambda: update(WOLFE, X),
    "needs params": lambda: update(jw.lbfgs(), value_fn=loss),
    "value_fn must return a scalar": lambda: update(WOLFE, X, value_fn=jnp.square),
    "updates must have the shape": lambda: update(WOLFE, X[:2], value_fn=loss),
    "state holds no value": lambda: jw.value_and_grad_from_state(loss)(
        X, state=optax.adam(1).init(X)
    ),
    "solver must be": lambda: jw.minimize(loss, X, solver=optax.lbfgs()),
    "got gtol=-1": lambda: jw.minimize(loss, X, gtol=-1),
    "got max_evals=0": lambda: jw.minimize(loss, X, max_evals=0),
    "got memory_size=0": lambda: jw.lbfgs(0),
    "Pass a search as linesearch=": lambda: jw.lbfgs(WOLFE),
    "at most 4096 .* has 4097, .* GiB of memory. Use jaxwolfe.lbfgs": lambda: jw.minimize(
        loss, jnp.ones(4097), solver=jw.bfgs()
    ),
    "got chunk_size=0": lambda: jw.sweep(loss, chunk_size=0),
    r"got sizes \[2, 3\]": lambda: jw.sweep(jnp.add)(X, X[:2]),
    "in_axes asks for axis 0": lambda: jw.sweep(loss)(1.0),
    "in_axes must be": lambda: jw.sweep(loss, (0, 0))(X),
    "got max_step=inf": lambda: jw.acceptable_steps(loss, X, -X, max_step=float("inf")),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistake(message):
    with pytest.raises((TypeError, ValueError), match=message):
        MISTAKES[message]()


def test_traced_options_out_of_range_fail_without_moving():
    c1, c2 = jnp.array([0.5, -1, jnp.nan, 0.1, 0.5]), jnp.array([0.1, 0.9, 0.9, 2, 0.5])

    def both(c1, c2):
        linesearch = jw.strong_wolfe(c1, c2)
        solver = jw.lbfgs(linesearch=linesearch)
        return jw.search(loss, X, -X, linesearch=linesearch), jw.minimize(loss, X, solver=solver)

    for result in jax.vmap(both)(c1, c2):
        assert result.success.tolist() == [False, False, False, False, True]
        assert (result.params[:4] == X).all()


def test_a_covariance_that_no_memory_holds():
    many = jnp.zeros(2_000_000)
    with pytest.raises(ValueError, match="2,000,000 parameters.*GiB.*only the parameters"):
        jw.standard_errors(loss, many)
    with pytest.raises(ValueError, match="2,000,000 parameters.*GiB.*Use least_squares"):
        jw.curve_fit(jnp.add, many, many, many)

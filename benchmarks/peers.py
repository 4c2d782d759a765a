"""The other libraries, each called as its own documentation shows."""

import functools
import warnings

import jax
import jax.numpy as jnp
import optax
import optimistix

MAX_ITERS = 2000


def load_jaxopt():
    """The tests use this module too, and do not install JAXopt."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # JAXopt announces that it is no longer maintained.
        import jaxopt
    return jaxopt


def zoom():
    return optax.scale_by_zoom_linesearch(30, initial_guess_strategy="one")


def largest(tree):
    return jnp.max(jnp.stack([jnp.max(jnp.abs(leaf)) for leaf in jax.tree.leaves(tree)]))


def training_step(opt, loss, from_state=optax.value_and_grad_from_state):
    def step(carry):
        params, state = carry
        value, grad = from_state(loss)(params, state=state)
        updates, state = opt.update(grad, state, params, value=value, grad=grad, value_fn=loss)
        return optax.apply_updates(params, updates), state

    return step


def optax_loop(
    loss, params, tol, max_iters=MAX_ITERS, opt=None, from_state=optax.value_and_grad_from_state
):
    """`optax.lbfgs` in a `while_loop`, until the largest gradient component is at most `tol`."""
    opt = optax.lbfgs() if opt is None else opt

    def unfinished(carry):
        count, grad = (optax.tree.get(carry[1], name) for name in ("count", "grad"))
        return (count == 0) | ((count < max_iters) & (largest(grad) > tol))

    step, state = training_step(opt, loss, from_state), opt.init(params)
    return jax.lax.while_loop(unfinished, step, (params, state))[0]


def optimistix_solve(loss, params, tol, max_iters=MAX_ITERS, method=optimistix.LBFGS):
    # Each of its steps is one evaluation, so an iteration budget is worth several.
    solver = method(rtol=tol, atol=tol)
    return optimistix.minimise(
        lambda x, _: loss(x), solver, params, max_steps=5 * max_iters, throw=False
    ).value


def optimistix_least_squares(residuals, params, tol, linear_solver):
    solver = optimistix.LevenbergMarquardt(tol, tol, linear_solver=linear_solver)
    return optimistix.least_squares(lambda x, _: residuals(x), solver, params, throw=False).value


def jaxopt_bounded(loss, params, tol, lower, upper):
    solver = load_jaxopt().LBFGSB(
        loss, tol=tol, maxiter=MAX_ITERS, implicit_diff=False, verbose=False
    )
    bounds = jnp.full_like(params, lower), jnp.full_like(params, upper)
    return solver.run(params, bounds=bounds).params


def jaxopt_solve(loss, params, tol, max_iters=MAX_ITERS):
    solver = load_jaxopt().LBFGS(
        loss, tol=tol, maxiter=max_iters, implicit_diff=False, verbose=False
    )
    return solver.run(params).params


SOLVERS = {
    "optax": optax_loop,
    "optimistix": optimistix_solve,
    "optimistix BFGS": functools.partial(optimistix_solve, method=optimistix.BFGS),
    "jaxopt": jaxopt_solve,
}

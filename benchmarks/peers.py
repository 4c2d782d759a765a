"""The other libraries, each called as its own documentation shows."""

import functools
import warnings

import jax.numpy as jnp
import optimistix

from benchmarks.optax_loops import MAX_ITERS, optax_loop


def load_jaxopt():
    """The tests use this module too, and do not install JAXopt."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # JAXopt announces that it is no longer maintained.
        import jaxopt
    return jaxopt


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

"""Optax's search and training loop, as its documentation shows them."""

import jax
import jax.numpy as jnp
import optax

MAX_ITERS = 2000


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

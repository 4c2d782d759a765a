"""Equinox: a module goes in whole. Its functions, flags and rates are left alone."""

import equinox as eqx
import jax
import jax.numpy as jnp

import jaxwolfe

x = jnp.linspace(-2, 2, 64)[:, None]
mlp = eqx.nn.MLP(1, 1, width_size=16, depth=1, activation=jnp.tanh, key=jax.random.key(0))
model = eqx.nn.Sequential([mlp, eqx.nn.Dropout(0.1, inference=True)])


def loss(model):
    return jnp.mean((jax.vmap(model)(x) - jnp.sin(2 * x)) ** 2)


direction = jax.tree.map(jnp.negative, eqx.filter_grad(loss)(model))
found = jaxwolfe.search(loss, model, direction)
print(f"one search: loss from {loss(model):.3f} to {found.value:.3f}")

fit = jaxwolfe.minimize(loss, model, max_iters=200)
print(f"minimize: {fit.value:.1e}")

opt = jaxwolfe.lbfgs()


@eqx.filter_jit
def train_step(model, state):
    value, grad = jaxwolfe.value_and_grad_from_state(loss)(model, state=state)
    updates, state = opt.update(grad, state, model, value=value, grad=grad, value_fn=loss)
    return eqx.apply_updates(model, updates), state


state = opt.init(model)
for _ in range(200):
    model, state = train_step(model, state)
print(f"training loop: {loss(model):.1e}")

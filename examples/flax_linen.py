"""Flax Linen: a `TrainState` that forwards keywords, with aux output, statistics and dropout."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax
from flax.training import train_state

import jaxwolfe


class Net(nn.Module):
    @nn.compact
    def __call__(self, x, train):
        x = nn.tanh(nn.BatchNorm(use_running_average=not train, momentum=0.9)(nn.Dense(32)(x)))
        return nn.Dense(1)(nn.Dropout(0.02, deterministic=not train)(x))


class TrainState(train_state.TrainState):
    batch_stats: dict

    def apply_search(self, grads, **keywords):
        """`apply_gradients` passes no keywords on to the optimizer; this does."""
        updates, opt_state = self.tx.update(
            grads, self.opt_state, self.params, grad=grads, **keywords
        )
        params = optax.apply_updates(self.params, updates)
        return self.replace(step=self.step + 1, params=params, opt_state=opt_state)


x = jax.random.normal(jax.random.key(0), (256, 2))
y = jnp.sin(x[:, :1]) * x[:, 1:]


def loss(params, batch_stats, key):
    variables = {"params": params, "batch_stats": batch_stats}
    guess, changed = Net().apply(variables, x, True, rngs={"dropout": key}, mutable="batch_stats")
    return jnp.mean((guess - y) ** 2), changed["batch_stats"]


@jax.jit
def train_step(state, key):
    # The search gets the same key as the gradient, so every trial sees the same dropout mask.
    fixed = {"batch_stats": state.batch_stats, "key": key}
    (value, batch_stats), grads = jax.value_and_grad(loss, has_aux=True)(state.params, **fixed)
    state = state.apply_search(grads, value=value, value_fn=loss, **fixed)
    return state.replace(batch_stats=batch_stats), (value, loss(state.params, **fixed)[0])


tx = optax.chain(optax.adam(1.0), jaxwolfe.strong_wolfe())
state = TrainState.create(apply_fn=Net().apply, tx=tx, **Net().init(jax.random.key(1), x, False))
state, (before, after) = jax.lax.scan(train_step, state, jax.random.split(jax.random.key(2), 200))
print(f"loss from {before[0]:.3f} to {after[-1]:.3f}")

# `minimize` returns the aux output of the point where it ends.
fixed = (state.batch_stats, jax.random.key(3))
fit = jaxwolfe.minimize(loss, state.params, args=fixed, has_aux=True, max_iters=200)
state = state.replace(params=fit.params, batch_stats=fit.aux)
print(f"after minimize: {fit.value:.5f}")

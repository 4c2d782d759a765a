"""Flax NNX: minibatch training with batch statistics and dropout, then a full-batch polish."""

import jax
import jax.numpy as jnp
import optax
from flax import nnx

import jaxwolfe

x = jax.random.normal(jax.random.key(0), (8, 32, 2))
y = jnp.sin(x[..., :1]) * x[..., 1:]

rngs = nnx.Rngs(0)
model = nnx.Sequential(
    nnx.Linear(2, 32, rngs=rngs),
    nnx.BatchNorm(32, rngs=rngs, momentum=0.9),
    nnx.tanh,
    nnx.Dropout(0.02, rngs=rngs),
    nnx.Linear(32, 1, rngs=rngs),
)
tx = optax.chain(optax.sgd(1.0), jaxwolfe.stochastic_armijo())
optimizer = nnx.Optimizer(model, tx, wrt=nnx.Param)


def loss(model, x, y):
    return jnp.mean((model(x) - y) ** 2)


def loss_of_params(model, x, y):
    """Every call runs on a copy of the model as it is now: the same dropout mask and statistics."""
    graph, _, rest = nnx.split(nnx.clone(model), nnx.Param, ...)
    return lambda params: loss(nnx.merge(graph, params, rest, copy=True), x, y)


@nnx.jit
def train_step(model, optimizer, x, y):
    value_fn = loss_of_params(model, x, y)  # Before the next line moves the keys and statistics on.
    value, grads = nnx.value_and_grad(loss)(model, x, y)
    optimizer.update(model, grads, value=value, grad=grads, value_fn=value_fn)
    return value, value_fn(nnx.state(model, nnx.Param))


steps = jnp.array([train_step(model, optimizer, x[i % 8], y[i % 8]) for i in range(160)])
print(f"minibatch loss from {steps[0, 0]:.3f} to {steps[-8:, 0].mean():.3f}")

model.eval()
fit = jaxwolfe.minimize(loss_of_params(model, x, y), nnx.state(model, nnx.Param), max_iters=200)
nnx.update(model, fit.params)
print(f"after minimize: {loss(model, x, y):.5f}")

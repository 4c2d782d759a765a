"""Frozen parameters, a scheduled option, and a checkpoint that resumes bit for bit."""

import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import optax
import orbax.checkpoint as ocp

import jaxwolfe

labels = {"backbone": "frozen", "head": "trained"}
opt = optax.chain(
    optax.partition({"trained": optax.adam(1.0), "frozen": optax.set_to_zero()}, labels),
    # After the partition, so that the search sees all the parameters that the loss needs.
    optax.inject_hyperparams(jaxwolfe.strong_wolfe)(max_step=optax.linear_schedule(0.01, 1.0, 10)),
)


def loss(params):
    return jnp.sum((params["backbone"] @ params["head"] - 1) ** 2)


@jax.jit
def train_ten_steps(run):
    def step(_, run):
        params = run["params"]
        value, grad = jaxwolfe.value_and_grad_from_state(loss)(params, state=run["state"])
        updates, state = opt.update(
            grad, run["state"], params, value=value, grad=grad, value_fn=loss
        )
        return {"params": optax.apply_updates(params, updates), "state": state}

    return jax.lax.fori_loop(0, 10, step, run)


params = {"backbone": jax.random.normal(jax.random.key(0), (8, 4)), "head": jnp.zeros(4)}
fresh = {"params": params, "state": opt.init(params)}
halfway = train_ten_steps(fresh)

with tempfile.TemporaryDirectory() as folder, ocp.StandardCheckpointer() as checkpointer:
    checkpointer.save(Path(folder) / "run", halfway)
    checkpointer.wait_until_finished()
    restored = checkpointer.restore(Path(folder) / "run", fresh)

resumed, unbroken = train_ten_steps(restored), train_ten_steps(halfway)
identical = jax.tree.all(jax.tree.map(jnp.array_equal, resumed, unbroken))
print(f"loss from {loss(params):.3f} to {loss(resumed['params']):.3f}; identical: {identical}")

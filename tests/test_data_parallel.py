"""Losses with collectives, under `pmap` and `shard_map`."""

import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import optax
import pytest
from jax.sharding import Mesh
from jax.sharding import PartitionSpec as P

import jaxwolfe
from tests.cases import train

CHECKS = [
    ("pmap", "every_optimizer"),
    ("pmap", "search_and_minimize", "a_derivative_of_the_solution"),
    ("unchecked", "every_form_of_loss", "separate_problems"),
    ("checked", "separate_problems"),
]


@pytest.mark.slow
@pytest.mark.parametrize("arguments", CHECKS, ids="-".join)
def test_no_device_waits_for_ever(arguments):
    command = [sys.executable, "-m", "tests.data_parallel", *arguments]
    subprocess.run(command, cwd=Path(__file__).parents[1], check=True, timeout=600)


@pytest.mark.parametrize(
    "opt", [jaxwolfe.lbfgs(), optax.chain(optax.sgd(1.0), jaxwolfe.strong_wolfe())]
)
def test_a_value_fn_that_is_not_averaged_is_refused(opt):
    def run(rows):
        return train(opt, lambda m: jnp.mean((rows - m) ** 2), jnp.zeros(()), 5)[0]

    mapped = jax.shard_map(run, mesh=Mesh(jax.devices(), "d"), in_specs=P("d"), out_specs=P())
    with pytest.raises(ValueError, match=r"return jax\.lax\.pmean\(loss, 'd'\) from value_fn"):
        jax.eval_shape(mapped, jnp.arange(8.0))

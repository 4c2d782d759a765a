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
    ("checked", "separate_problems", "any_collective_keeps_the_devices_in_step"),
    ("pmap", "any_collective_keeps_the_devices_in_step", "mistakes_are_no_success"),
]


@pytest.mark.slow
@pytest.mark.parametrize("arguments", CHECKS, ids="-".join)
def test_no_device_waits_for_ever(arguments):
    command = [sys.executable, "-m", "tests.data_parallel", *arguments]
    subprocess.run(command, cwd=Path(__file__).parents[1], check=True, timeout=300)


@pytest.mark.parametrize(
    "opt", [jaxwolfe.lbfgs(), optax.chain(optax.sgd(1.0), jaxwolfe.strong_wolfe())]
)
def test_a_value_fn_that_is_not_averaged_is_refused(opt):
    def run(rows):
        return train(opt, lambda m: jnp.mean((rows - m) ** 2), jnp.zeros(()), 5)[0]

    mapped = jax.shard_map(run, mesh=Mesh(jax.devices(), "d"), in_specs=P("d"), out_specs=P())
    with pytest.raises(ValueError, match=r"return jax\.lax\.pmean\(loss, 'd'\) from value_fn"):
        jax.eval_shape(mapped, jnp.arange(8.0))


def test_a_use_of_an_axis_that_is_not_supported_is_refused():
    def in_groups(t):
        return jaxwolfe.minimize(
            lambda w: jax.lax.pmean((w - t) ** 2, "d", axis_index_groups=[[0], [1]]), 0.0
        )

    def fit(t):
        return jaxwolfe.least_squares(lambda w: jax.lax.pmean(w - t, "d"), 0.0)

    for run, message in [(in_groups, "an axis of their own"), (fit, "cannot use a collective")]:
        with pytest.raises(ValueError, match=message):
            jax.eval_shape(jax.pmap(run, "d"), jnp.arange(2.0))


def test_a_loss_that_is_averaged_under_vmap_is_one_problem():
    def solve(t, start):
        return jaxwolfe.minimize(lambda w: jax.lax.pmean(t * (w - t) ** 2, "d"), start)

    mapped, t = jax.jit(jax.vmap(solve, axis_name="d")), jnp.array([1.0, 2, 3])
    fit = mapped(t, jnp.zeros(3))
    assert fit.success.all() and jnp.allclose(fit.params, 14 / 6)
    assert not mapped(t, t).success.any()

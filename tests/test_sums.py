"""A sum that is folded for the CPU leaves nothing out."""

import jax
import numpy as np
import pytest
from jax.sharding import AxisType, PartitionSpec

from jaxwolfe.backend.cpu import sums


@pytest.mark.parametrize("shape", [(0,), (63,), (64,), (65,), (512,), (27, 19), (4095,), (4096,)])
def test_every_term_counts_once(shape):
    terms = np.random.default_rng(0).integers(1, 1000, shape).astype(float)
    total, weights = jax.jit(jax.value_and_grad(sums.total))(terms)
    assert total == terms.sum()
    np.testing.assert_array_equal(weights, 1)


def test_an_array_that_is_split_by_its_type():
    mesh = jax.make_mesh((1,), ("d",), (AxisType.Explicit,), devices=jax.devices()[:1])
    with jax.set_mesh(mesh):
        terms = jax.device_put(np.ones((10, 13)), PartitionSpec(None, "d"))
        assert jax.jit(sums.total)(terms) == 130

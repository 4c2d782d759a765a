"""Ending a solve on the user's word."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import PartitionSpec

import jaxwolfe
from jaxwolfe import Status, minimize
from tests.cases import assert_trees_close, rosenbrock

START = {"w": np.array([-1.2, 1.0]), "b": 2.0}


def loss(p):
    return rosenbrock(p["w"]) + p["b"] ** 2, {"size": jnp.abs(p["b"])}


def solve(stop, **options):
    return minimize(loss, START, has_aux=True, stop=stop, **options)


def test_the_result_is_the_first_point_at_which_it_says_yes():
    steps = []
    solve(None, callback=steps.append)
    first = next(step for step in steps if step.value < 0.5)
    fit = solve(lambda info: info.value < 0.5)
    assert fit.status == Status.STOPPED and not fit.success and fit.num_iters == first.num_iters
    assert_trees_close((fit.params, fit.value, fit.grad), first[1:], rtol=1e-6)
    assert fit.aux["size"] == abs(fit.params["b"])


def test_the_record_is_that_of_each_step_and_a_converged_solve_is_a_success():
    steps, records = [], []

    def stop(info):
        jax.debug.callback(records.append, info, ordered=True)
        return False

    fit = solve(stop, callback=steps.append)
    assert fit.success and len(records) == len(steps) == fit.num_iters
    for record, step, before in zip(records[1:], steps[1:], steps, strict=False):
        assert_trees_close((record.params, record.value, record.grad), step[1:])
        assert (record.num_iters, record.last_value) == (step.num_iters, before.value)
        assert record.aux["size"] == abs(step.params["b"])
    plain = solve(lambda info: False, gtol=1e-3)
    at_the_end = solve(lambda info: info.num_iters == plain.num_iters, gtol=1e-3)
    assert at_the_end.status == plain.status == Status.SUCCESS


@pytest.mark.parametrize(
    ("mapped", "width"), [(jax.vmap, None), (jax.vmap, 2), (jaxwolfe.sweep, None)]
)
@pytest.mark.slow
def test_each_problem_of_a_batch_stops_on_its_own(mapped, width):
    targets = np.array([3.0, 1e-3, -1.0, 1.0, 1e-6])
    fits = mapped(lambda target: solve(lambda info: info.value < target, width=width))(targets)
    assert list(fits.status == Status.STOPPED) == list(targets > 0) and fits.success[2]
    assert np.all((fits.value < targets)[targets > 0])
    assert list(np.argsort(fits.num_iters)) == list(np.argsort(-targets))


def test_it_may_read_held_out_data_that_differ_between_devices():
    def one(held_out):
        fit = solve(lambda info: jnp.sum((info.params["w"] - held_out) ** 2) < 0.5)
        return fit.params["w"][None]

    mesh, data = jax.make_mesh((2,), ("i",)), np.array([[0.0, 0.0], [1.0, 1.0]])
    specs = {"in_specs": PartitionSpec("i"), "out_specs": PartitionSpec("i")}
    data = jax.device_put(data, jax.NamedSharding(mesh, PartitionSpec("i")))
    found = np.asarray(jax.jit(jax.shard_map(one, mesh=mesh, **specs))(data))
    assert np.all(np.sum((found - np.asarray(data)) ** 2, 1) < 0.5) and found[0, 0] < found[1, 0]


def test_a_path_goes_on_from_where_it_was_stopped():
    fits = jaxwolfe.path(
        lambda x, _: rosenbrock(x), START["w"], np.zeros(4), stop=lambda info: info.num_iters >= 3
    )
    assert np.all(fits.status == Status.STOPPED) and np.all(np.diff(fits.value) < 0)


def test_a_new_threshold_compiles_nothing(compilations):
    solve(lambda info: info.value < 0.25)
    count = len(compilations)
    assert float(solve(lambda info: info.value < 1e-3).value) < 1e-3
    assert len(compilations) == count


def test_a_bad_stop_is_a_clear_error():
    with pytest.raises(TypeError, match="stop must be"):
        solve(1e-9)
    for answer in (lambda info: info.value, lambda info: info.params["w"] > 0, lambda info: None):
        with pytest.raises(TypeError, match="stop must return one boolean"):
            solve(answer)
    with pytest.raises(jax.errors.TracerBoolConversionError, match="with & and"):
        solve(lambda info: info.value < 1 and info.num_iters > 3)

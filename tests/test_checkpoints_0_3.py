"""What is new in 0.3 and can be stored must open, whole, and carry on.

That release wrote `data/state-0.3` and `data/objects-0.3.pickle`, by
`python -m tests.test_checkpoints_0_3`. Never write them again: a new format needs a migration.
"""

import pickle
from pathlib import Path

import jax
import numpy as np
import optax
import pytest
from orbax.checkpoint import StandardCheckpointer

import jaxwolfe
from tests.cases import assert_trees_close, assert_trees_equal
from tests.released import LOWER, START, advanced, loss, restored, upgraded

pytestmark = pytest.mark.usefixtures("float32")

BY_ORBAX = Path(__file__).parent / "data" / "state-0.3"
BY_PICKLE = BY_ORBAX.with_name("objects-0.3.pickle")

OPTIMIZERS = {
    "ssbroyden": jaxwolfe.ssbroyden(),
    "bounded": jaxwolfe.bounded(jaxwolfe.ssbroyden(), lower=LOWER),
    "armijo_adam": jaxwolfe.armijo_adam(100, b1=0.8),
}
SOLVES = {"ssbroyden": {"solver": jaxwolfe.ssbroyden()}, "l1": {"l1": 0.01}}


def fresh_runs():
    return {name: {"params": START, "state": opt.init(START)} for name, opt in OPTIMIZERS.items()}


def stopped(**options):
    return jaxwolfe.minimize(
        loss, START, stop=lambda info: info.num_iters == 12, return_curvature=True, **options
    )


@pytest.fixture
def saved():
    return pickle.loads(BY_PICKLE.read_bytes())


def test_the_states_open_and_carry_on(saved):
    assert saved["optimizers"] == OPTIMIZERS
    runs = restored(BY_ORBAX, fresh_runs())
    assert_trees_equal(runs, upgraded(saved["runs"], fresh_runs()))
    assert_trees_equal(runs["armijo_adam"], saved["runs"]["armijo_adam"])  # It needs no upgrade.
    assert optax.tree.get(runs["armijo_adam"], "count") == 6
    for name, opt in saved["optimizers"].items():
        later = advanced(opt, runs[name], 2)
        assert_trees_close(later["params"], saved["two_steps_later"][name], atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", SOLVES)
def test_a_curvature_opens_and_keeps_its_solver(saved, name):
    fit, curvature = saved["warm"][name]
    assert fit.status == jaxwolfe.Status.STOPPED
    options = {"l1": SOLVES[name].get("l1"), "curvature": curvature, "return_curvature": True}
    later, learnt = jaxwolfe.minimize(loss, fit.params, **options)
    assert later.success and later.value < fit.value
    assert jax.tree.structure(learnt) == jax.tree.structure(curvature)


def test_the_numbers_of_the_new_statuses():
    assert (jaxwolfe.Status.STOPPED, jaxwolfe.Status.CROSSED_KINK) == (9, 10)


if __name__ == "__main__":
    runs = {name: advanced(OPTIMIZERS[name], run) for name, run in fresh_runs().items()}
    with StandardCheckpointer() as files:
        files.save(BY_ORBAX, runs)
    arrays = {
        "runs": runs,
        "two_steps_later": {n: advanced(OPTIMIZERS[n], runs[n], 2)["params"] for n in runs},
        "warm": {name: stopped(**options) for name, options in SOLVES.items()},
    }
    BY_PICKLE.write_bytes(
        pickle.dumps(jax.tree.map(np.asarray, arrays) | {"optimizers": OPTIMIZERS})
    )

"""What is new in 0.4 and can be stored must open, whole, and carry on.

That release wrote `data/state-0.4` and `data/objects-0.4.pickle`, by
`python -m tests.test_checkpoints_0_4`. Never write them again: a new format needs a migration.
"""

import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from orbax.checkpoint import StandardCheckpointer

import jaxwolfe
from tests.cases import assert_trees_close, assert_trees_equal
from tests.released import advanced, as_released, restored, upgraded

pytestmark = pytest.mark.usefixtures("float32")

BY_ORBAX = Path(__file__).parent / "data" / "state-0.4"
BY_PICKLE = BY_ORBAX.with_name("objects-0.4.pickle")

STEPS = 60
"""Enough for `kron_lbfgs` to be past its warm-up."""

X = np.linspace(-2, 2, 30, dtype="float32")
START = {
    "in": np.cos(np.arange(12, dtype="float32")).reshape(2, 6),
    "out": np.sin(np.arange(6, dtype="float32")),
}
SOLVERS = {
    "kron_lbfgs": jaxwolfe.kron_lbfgs(),
    "short_axes": jaxwolfe.kron_lbfgs(3, max_axis=4),
    "bounded": jaxwolfe.bounded(jaxwolfe.kron_lbfgs(), lower=-1.5),
}
# Optax's own transformations cannot be pickled, so of this one users store only the state.
OPTIMIZERS = SOLVERS | {
    "from_optax": jaxwolfe.from_optax(
        optax.adam(1.0), linesearch=as_released(jaxwolfe.strong_wolfe)
    )
}
WARM_STARTS = {
    "kron_lbfgs": {"solver": SOLVERS["kron_lbfgs"]},
    "short_axes": {"solver": SOLVERS["short_axes"], "l1": 1e-4},
}


def loss(params):
    hidden = jnp.tanh(X[:, None] * params["in"][0] + params["in"][1])
    return jnp.mean((hidden @ params["out"] - np.sin(3 * X)) ** 2)


def phi(step):
    return (step - 0.01) ** 4, 4 * (step - 0.01) ** 3


def fresh_runs():
    return {name: {"params": START, "state": opt.init(START)} for name, opt in OPTIMIZERS.items()}


def one_step_later(runs):
    return {name: advanced(OPTIMIZERS[name], run, 1, loss)["params"] for name, run in runs.items()}


@pytest.fixture
def saved():
    return pickle.loads(BY_PICKLE.read_bytes())


def test_the_solvers_and_their_states_open(saved):
    assert saved["solvers"] == SOLVERS
    assert_trees_equal(restored(BY_ORBAX, fresh_runs()), upgraded(saved["runs"], fresh_runs()))


@pytest.mark.slow
def test_the_states_carry_on(saved):
    later = one_step_later(upgraded(saved["runs"], fresh_runs()))
    assert_trees_close(later, saved["one_step_later"], atol=1e-3)
    for name, params in later.items():
        assert loss(params) < loss(saved["runs"][name]["params"]), name


@pytest.mark.slow
@pytest.mark.parametrize("name", WARM_STARTS)
def test_a_curvature_opens_and_keeps_its_solver(saved, name):
    (fit, curvature), l1 = saved["warm"][name], WARM_STARTS[name].get("l1")
    later, learnt = jaxwolfe.minimize(
        loss, fit.params, l1=l1, curvature=curvature, return_curvature=True, max_iters=20
    )
    assert later.value < fit.value
    assert jax.tree.map(np.shape, learnt) == jax.tree.map(np.shape, curvature)


def test_a_search_by_hand_opens_and_goes_on(saved):
    search, state = saved["by_hand"]
    assert state.running and state.num_evals == 1
    while state.running:
        state = search.advance(state, *phi(state.step))
    assert state.success and 0 < state.step < 0.02


if __name__ == "__main__":
    runs = {n: advanced(OPTIMIZERS[n], run, STEPS, loss) for n, run in fresh_runs().items()}
    with StandardCheckpointer() as files:
        files.save(BY_ORBAX, runs)
    search = jaxwolfe.strong_wolfe()
    arrays = {
        "runs": runs,
        "one_step_later": one_step_later(runs),
        "warm": {
            name: jaxwolfe.minimize(loss, START, max_iters=STEPS, return_curvature=True, **options)
            for name, options in WARM_STARTS.items()
        },
    }
    state = jax.tree.map(np.asarray, search.advance(search.start(*phi(0.0)), *phi(1.0)))
    objects = {"solvers": SOLVERS, "by_hand": (search, state)}
    BY_PICKLE.write_bytes(pickle.dumps(jax.tree.map(np.asarray, arrays) | objects))

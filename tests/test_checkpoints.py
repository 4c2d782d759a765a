"""Optimizer states saved by released versions must open, whole, and carry on.

`data/state-0.1` was written by `python -m tests.test_checkpoints`. Never write it again: when the
state changes, add a migration, and a new folder beside it. `data/objects-0.1.pickle` holds the same
runs, with searches, solvers and results, as that release pickled them. `released.py` wrote
`data/objects-0.2.pickle`.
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
from tests import released
from tests.cases import (
    RELEASED_SOLVERS,
    SEARCHES,
    SOLVERS,
    assert_trees_close,
    assert_trees_equal,
    rosenbrock,
)

SAVED = Path(__file__).parent / "data" / "state-0.1"

LINESEARCHES = {factory.__name__: factory() for factory in SEARCHES} | {
    "previous": jaxwolfe.strong_wolfe(initial_step="previous"),
    "interpolate": jaxwolfe.backtracking(memory=3, store_grad=False, initial_step="interpolate"),
}
OPTIMIZERS = {name: optax.chain(optax.sgd(1.0), search) for name, search in LINESEARCHES.items()}
OPTIMIZERS |= {factory.__name__: factory() for factory in RELEASED_SOLVERS}


def loss(params):
    return rosenbrock(params["w"]) + params["b"] ** 2


def fresh_runs():
    params = {"w": jnp.array([-1.2, 1.0], "float32"), "b": jnp.ones((), "float32")}
    return {name: {"params": params, "state": opt.init(params)} for name, opt in OPTIMIZERS.items()}


@jax.jit
def step(runs):
    def one(opt, params, state):
        updates, state = opt.update(jax.grad(loss)(params), state, params, value_fn=loss)
        return {"params": optax.apply_updates(params, updates), "state": state}

    return {name: one(OPTIMIZERS[name], **run) for name, run in runs.items()}


def test_the_released_state_opens_and_carries_on():
    runs = released.restored(SAVED, fresh_runs())
    for name, later in step(runs).items():
        before = loss(runs[name]["params"])
        np.testing.assert_allclose(optax.tree.get(runs[name]["state"], "value"), before, rtol=1e-5)
        assert optax.tree.get(later["state"], "status") == jaxwolfe.Status.SUCCESS, name
        assert loss(later["params"]) < before or name == "interpolate", name


def test_an_optimizer_pickles_as_its_factory_and_options():
    tuned = jaxwolfe.backtracking(0.2, memory=40, shrink=0.3, initial_step="previous")
    optimizers = [factory() for factory in (*SEARCHES, *SOLVERS, jaxwolfe.armijo_adam)]
    optimizers += [tuned, jaxwolfe.kron_lbfgs(3, max_axis=5, linesearch=tuned)]
    optimizers += [opt for kind in released.optimizers().values() for opt in kind.values()]
    for opt in optimizers:
        stored = pickle.dumps(opt)
        assert pickle.loads(stored) == opt
        assert stored.count(b"jaxwolfe.") == 1


def test_released_pickles_load_and_work():
    saved = pickle.loads(SAVED.with_name("objects-0.1.pickle").read_bytes())
    runs = released.upgraded(saved["runs"], fresh_runs())
    assert jax.tree.structure(step(runs)) == jax.tree.structure(fresh_runs())
    as_saved = {factory.__name__: released.as_released(factory) for factory in SEARCHES}
    as_saved["stochastic_armijo"] = jaxwolfe.stochastic_armijo(c1=0.05)
    assert repr(saved["linesearches"]) == repr(LINESEARCHES | as_saved)
    for name, solver in saved["solvers"].items():
        assert repr(solver) == repr(OPTIMIZERS[name])
    fit = jaxwolfe.minimize(rosenbrock, jnp.zeros(2), solver=saved["solvers"]["bfgs"])
    np.testing.assert_allclose(fit.params, 1, atol=1e-6)
    found, fit, traced, checked = saved["results"]
    assert found.success and fit.success and traced.success and checked.gradient_ok


@pytest.mark.slow
def test_all_that_0_2_could_store_opens_whole(float32):
    saved = pickle.loads(released.SAVED.read_bytes())
    assert {
        part: saved[part] for part in ("solvers", "searches", "bounded")
    } == released.optimizers()
    assert saved["statuses"] == list(jaxwolfe.Status)[:9]
    fresh = released.results()
    old_steps, new_steps = saved["results"].pop("steps"), fresh.pop("steps")
    assert jax.tree.structure(saved["results"]) == jax.tree.structure(fresh)
    assert jax.tree.structure(old_steps[-1]) == jax.tree.structure(new_steps[-1])
    assert old_steps[3].value == pytest.approx(float(released.loss(old_steps[3].params)), rel=1e-5)
    assert saved["results"].pop("check").armijo
    for name, result in saved["results"].items():
        assert np.all(result.success) and "status=" in repr(result)
        assert_trees_close(result.params, fresh[name].params, atol=1e-3)


@pytest.mark.slow
def test_all_that_0_2_could_store_carries_on(float32):
    saved = pickle.loads(released.SAVED.read_bytes())
    for name, opt in (saved["bounded"] | saved["solvers"]).items():
        params, state = saved["runs"][name]
        state = released.upgraded(state, opt.init(params))
        assert released.loss(released.step(opt, params, state)[0]) < released.loss(params), name
    for name, (fit, curvature) in saved["warm"].items():
        options = {"solver": saved["solvers"][name], "curvature": curvature, "max_iters": 8}
        assert jaxwolfe.minimize(released.loss, fit.params, **options).value < fit.value, name


def test_a_restored_run_continues_bit_for_bit(tmp_path):
    runs = step(step(fresh_runs()))
    with StandardCheckpointer() as files:
        files.save(tmp_path / "runs", runs)
        files.wait_until_finished()
        restored = files.restore(tmp_path / "runs", fresh_runs())
    assert_trees_equal(step(step(restored)), step(step(runs)))


@pytest.mark.parametrize("name", ["strong_wolfe", "previous", "lbfgs"])
def test_an_old_state_in_update_names_upgrade(name):
    run = pickle.loads(SAVED.with_name("objects-0.1.pickle").read_bytes())["runs"][name]
    with pytest.raises(ValueError, match=r"jaxwolfe\.upgrade\(state"):
        released.step(OPTIMIZERS[name], **run, loss=loss)


def test_upgrade_takes_an_abstract_like_and_keeps_a_new_tree():
    saved = pickle.loads(SAVED.with_name("objects-0.1.pickle").read_bytes())["runs"]
    runs = jaxwolfe.upgrade(saved, jax.eval_shape(fresh_runs))
    assert_trees_equal(runs, jaxwolfe.upgrade(saved, fresh_runs()))
    later = {"runs": step(runs), "epoch": 3, "key": jax.random.key_data(jax.random.key(0))}
    assert_trees_equal(jaxwolfe.upgrade(later, later | {"runs": fresh_runs(), "epoch": 0}), later)


def test_upgrade_of_a_batch_with_a_note_and_injected_options():
    opt, x = optax.inject_hyperparams(jaxwolfe.strong_wolfe)(), jnp.ones((3, 2))
    like = jax.vmap(opt.init)(x)
    info = like.inner_state.info._replace(decrease_error=jnp.array([-0.25, 0, 2]))
    old = like._replace(
        hyperparams=like.hyperparams | {"initial_step": jnp.ones(3)},
        inner_state=like.inner_state._replace(info=info, history={}),
    )
    new = jaxwolfe.upgrade(old, like)
    assert_trees_equal(new.inner_state.history, like.inner_state.history)
    assert new.inner_state.info.decrease_error.tolist() == [0, 0, 2]


def test_upgrade_loses_and_invents_nothing():
    x = jnp.ones(2)
    search, solver = jaxwolfe.strong_wolfe().init(x), jaxwolfe.lbfgs().init(x)
    with pytest.raises(ValueError, match="stored has nothing at last_params/0"):
        jaxwolfe.upgrade(search, solver)
    with pytest.raises(ValueError, match="like has no place for extra"):
        jaxwolfe.upgrade({"state": search, "extra": x}, {"state": search})
    with pytest.raises(ValueError, match=r"At grad, stored has the shape \(2,\)"):
        jaxwolfe.upgrade(search, jaxwolfe.strong_wolfe().init(jnp.ones(3)))


def test_the_numbers_of_the_statuses():
    names = "SUCCESS APPROXIMATE MAX_STEP MAX_EVALS MAX_ITERS STALLED NOT_DESCENT ZERO_SLOPE"
    assert [jaxwolfe.Status(code).name for code in range(9)] == [*names.split(), "NON_FINITE"]


if __name__ == "__main__":
    with StandardCheckpointer() as files:
        files.save(SAVED, step(step(step(fresh_runs()))))

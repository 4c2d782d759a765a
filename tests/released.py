"""Writes `data/objects-0.2.pickle`, which only commit 224f179 may do: `python -m tests.released`.

It holds one of everything that a user of that release could store.
"""

import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
from orbax.checkpoint import StandardCheckpointer

import jaxwolfe
from tests.cases import RELEASED_SOLVERS, SEARCHES, rosenbrock

SAVED = Path(__file__).parent / "data" / "objects-0.2.pickle"
START = {"w": np.array([-1.2, 1.0], "float32"), "b": np.ones((), "float32")}
LOWER = {"w": -2.0, "b": 0.5}


def loss(params, shift=0.0):
    return rosenbrock(params["w"]) + (params["b"] - shift) ** 2


def as_released(factory):
    """A search with the default that it had up to 0.4."""
    return factory() if factory is jaxwolfe.stochastic_armijo else factory(initial_step=1.0)


def upgraded(stored, like):
    """`jaxwolfe.upgrade`, checked to have the structure of `like` and every stored number."""
    new = jaxwolfe.upgrade(stored, like)
    assert jax.tree.structure(new) == jax.tree.structure(like)
    old, now, fresh = map(_by_name, (stored, new, like))
    assert old.keys() <= now.keys()
    for name, leaf in now.items():
        np.testing.assert_array_equal(leaf, old.get(name, fresh[name]), strict=True, err_msg=name)
    return new


def restored(folder, like):
    """An old checkpoint of Orbax's."""
    with StandardCheckpointer() as files:
        return upgraded(files.restore(folder), like)


def _by_name(tree):
    leaves = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path, simple=True, separator="/"): x for path, x in leaves}


def optimizers():
    solvers = {factory.__name__: factory() for factory in RELEASED_SOLVERS}
    solvers["short_lbfgs"] = jaxwolfe.lbfgs(3, linesearch=jaxwolfe.hager_zhang(c2=0.5))
    searches = {factory.__name__: as_released(factory) for factory in SEARCHES}
    bounded = {
        "search": jaxwolfe.bounded(as_released(jaxwolfe.strong_wolfe), lower=LOWER),
        "solver": jaxwolfe.bounded(jaxwolfe.bfgs(), lower=LOWER, upper=np.float32(3)),
    }
    return {"solvers": solvers, "searches": searches, "bounded": bounded}


def step(opt, params, state, loss=loss):
    updates, state = opt.update(jax.grad(loss)(params), state, params, value_fn=loss)
    return optax.apply_updates(params, updates), state


def advanced(opt, run, count=6, loss=loss):
    """`run`, a dict of params and state, after `count` steps."""

    def one(run, _):
        return dict(zip(("params", "state"), step(opt, **run, loss=loss), strict=True)), None

    return jax.lax.scan(one, run, length=count)[0]


def results():
    steps, line = [], (rosenbrock, START["w"], -jax.grad(rosenbrock)(START["w"]))
    x = jnp.arange(5.0)
    return {
        "search": jaxwolfe.search(*line),
        "trace": jaxwolfe.trace(*line),
        "check": jaxwolfe.check(*line, 1e-3),
        "minimize": jaxwolfe.minimize(
            lambda p: (loss(p), {"b": p["b"]}), START, has_aux=True, callback=steps.append
        ),
        "path": jaxwolfe.path(loss, START, [0.0, 1.0]),
        "least_squares": jaxwolfe.least_squares(lambda a: a * x - 2 * x, 1.0),
        "curve_fit": jaxwolfe.curve_fit(lambda p, x: p["a"] * x, x, 2 * x, {"a": 1.0}, sigma=0.5),
        "steps": steps,
    }


def everything():
    made = optimizers()
    solve = {"max_iters": 8, "return_curvature": True}
    arrays = {
        "results": results(),
        "warm": {
            name: jaxwolfe.minimize(loss, START, solver=solver, **solve)
            for name, solver in made["solvers"].items()
        },
        "runs": {
            name: step(opt, *step(opt, START, opt.init(START)))
            for name, opt in (made["bounded"] | made["solvers"]).items()
        },
    }
    on_host = jax.tree.map(lambda x: np.asarray(x) if isinstance(x, jax.Array) else x, arrays)
    return made | on_host | {"statuses": list(jaxwolfe.Status)}


if __name__ == "__main__":
    SAVED.write_bytes(pickle.dumps(everything()))

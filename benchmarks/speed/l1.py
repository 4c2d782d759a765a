"""Paths of L1 logistic regression, all run to the same largest subgradient component."""

import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from sklearn import datasets, linear_model, model_selection

import jaxwolfe
from benchmarks.peers import load_jaxopt
from benchmarks.report import ms, table, times
from benchmarks.speed.timing import SLOW_SECONDS, best_seconds

GTOL, STRENGTHS, FOLDS = 1e-6, 100, 5


def breast_cancer():
    x, y = datasets.load_breast_cancer(return_X_y=True)
    return (x - x.mean(0)) / x.std(0), 2.0 * y - 1, 1e-3


def _correlated(rows, columns):
    rng = np.random.default_rng(0)
    x = (rng.normal(size=(rows, columns)) + rng.normal(size=(rows, 1))) / np.sqrt(2)
    return x, np.sign(x[:, :20] @ rng.normal(size=20) + rng.logistic(size=rows))


def correlated():
    return *_correlated(400, 200), 1e-3


def wide():
    return *_correlated(100, 5000), 1e-2


def loss(w, _, x, y, weights=1.0):
    return jnp.mean(weights * jax.nn.softplus(-y * (x @ w)))


def largest_subgradient(coefficients, strengths, x, y):
    grads = jax.vmap(jax.grad(loss), (0, None, None, None))(coefficients, None, x, y)
    signed = grads + strengths[:, None] * np.sign(coefficients)
    return np.where(coefficients == 0, abs(grads) - strengths[:, None], abs(signed)).max()


@jax.jit
def ours(strengths, x, y, weights=1.0):
    options = {"args": (x, y, weights), "l1": lambda strength: strength, "gtol": GTOL}
    return jaxwolfe.path(loss, jnp.zeros(x.shape[1]), strengths, **options)


@jax.jit
def proximal_gradient(strengths, x, y, tol):
    options = {"tol": tol, "maxiter": 100_000, "implicit_diff": False}
    jaxopt = load_jaxopt()
    solver = jaxopt.ProximalGradient(loss, jaxopt.prox.prox_lasso, **options)

    def solve(w, strength):
        w = solver.run(w, strength, None, x, y).params
        return w, w

    return jax.lax.scan(solve, jnp.zeros(x.shape[1]), strengths)[1]


def prox_newton(strengths, x, y, tol):
    """skglm below its estimators, with one compiled penalty and a warm start."""
    from skglm import datafits, penalties, solvers
    from skglm.utils.jit_compilation import compiled_clone

    solver = solvers.ProxNewton(tol=tol, max_iter=200, fit_intercept=False)
    datafit, penalty = compiled_clone(datafits.Logistic()), compiled_clone(penalties.L1(1.0))
    x, w, found = np.asfortranarray(x), np.zeros(x.shape[1]), []
    for penalty.alpha in strengths:
        found.append(w := solver._solve(x, y, datafit, penalty, w.copy(), x @ w)[0])
    return np.array(found)


def _newton_cd(kind, x, tol, **options):
    """scikit-learn's fastest solvers here, which start warm."""
    solver = "newton-cd-gram" if x.shape[0] > x.shape[1] else "newton-cd"
    return kind(solver=solver, fit_intercept=False, tol=tol, max_iter=1000, **options)


def scikit_learn(strengths, x, y, tol):
    model = _newton_cd(linear_model.LogisticRegression, x, tol, l1_ratio=1, warm_start=True)
    x = np.asfortranarray(x)
    return np.array(
        [model.set_params(alpha=len(y) * s).fit(x, y).coef_[0].copy() for s in strengths]
    )


def _seconds(function):
    return best_seconds([function], rounds=3)[0]


def _at_its_loosest(peer, *problem):
    """The loosest tolerance at which a peer meets `GTOL`, and its time there."""
    peer(*problem, 1.0)  # It compiles.
    for tol in GTOL * np.array([3, 1, 0.3, 0.1, 0.01]):
        started = time.perf_counter()
        found = np.asarray(peer(*problem, tol))
        seconds = time.perf_counter() - started
        if largest_subgradient(found, *problem) <= GTOL:
            break
    return tol, seconds if seconds > SLOW_SECONDS else _seconds(lambda: peer(*problem, tol))


def _folds(strengths, x, y, tol):
    """The seconds of `sweep` and of `LogisticRegressionCV`."""
    folds = model_selection.KFold(FOLDS, shuffle=True, random_state=0)
    masks = np.array([np.isin(np.arange(len(y)), rows) for rows, _ in folds.split(x)], float)

    def held_out(mask):
        found = ours(strengths, x, y, mask / mask.mean()).params
        return jax.vmap(lambda w: loss(w, None, x, y, 1 - mask))(found)

    options = {"alphas": masks[0].sum() * strengths, "l1_ratios": [1], "cv": folds, "n_jobs": 2}
    peer = _newton_cd(linear_model.LogisticRegressionCV, x, tol, refit=False, **options)
    return _seconds(lambda: jaxwolfe.sweep(held_out)(masks)), _seconds(lambda: peer.fit(x, y))


def _row(make):
    x, y, least = make()
    strengths = abs(x.T @ y).max() / (2 * len(y)) * np.geomspace(1, least, STRENGTHS)
    problem, on_device = (strengths, x, y), jax.device_put((strengths, x, y))
    fits, seconds = ours(*on_device), _seconds(lambda: ours(*on_device))
    assert largest_subgradient(np.asarray(fits.params), *problem) <= 1.001 * GTOL
    cells = [
        f"`{make.__name__}`, {len(y)} × {x.shape[1]}",
        ms(seconds),
        f"{fits.num_evals.mean():.0f}",
    ]
    for peer in proximal_gradient, prox_newton, scikit_learn:
        tol, theirs = _at_its_loosest(peer, *problem)
        cells.append(times(theirs / seconds))
    swept, theirs = _folds(*problem, tol)
    return [*cells, times(theirs / swept)]


def main():
    with warnings.catch_warnings(action="ignore"):
        rows = [_row(make) for make in (breast_cancer, correlated, wide)]
    header = ["data", "`path`", "evaluations a strength", "over JAXopt", "over skglm"]
    header += ["over scikit-learn", "five folds, over `LogisticRegressionCV`"]
    table(f"A path of {STRENGTHS} strengths", header, rows)

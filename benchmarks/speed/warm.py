"""Paths and bootstraps from a neighbour's solution and curvature."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
from sklearn import datasets
from sklearn.linear_model import LogisticRegression

import jaxwolfe
from benchmarks import optax_loops
from benchmarks.problems import workloads
from benchmarks.report import ms, percent, table, times
from benchmarks.speed.timing import Eager, Timed, in_turn, race


def _descending(work):
    return work._replace(data=work.data[::-1]), jax.tree.map(lambda leaf: leaf[0], work.starts)


def _scikit_learn(decays, gtol):
    x, y = datasets.load_breast_cancer(return_X_y=True)
    x, found = (x - x.mean(0)) / x.std(0), []
    model = LogisticRegression(
        fit_intercept=False, tol=gtol, max_iter=optax_loops.MAX_ITERS, warm_start=True
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # Its newest releases rename `C`.
        for decay in np.asarray(decays):
            found.append(model.set_params(C=1 / (decay * len(y))).fit(x, y).coef_[0].copy())
    return np.array(found)


def logistic_path():
    work, start = _descending(workloads.logistic())

    def by_optax(x, decay):
        return optax_loops.optax_loop(lambda x: work.loss(x, decay), x, work.gtol)

    def from_the_last(decays):
        return jax.lax.scan(lambda x, decay: (by_optax(x, decay),) * 2, start, decays)[1]

    ours = Timed(lambda decays: jaxwolfe.path(work.loss, start, decays, gtol=work.gtol), work.data)
    rivals = {
        "`lax.map` of `optax.lbfgs`, from cold": Timed(in_turn(by_optax), work.starts, work.data),
        "`lax.scan` of `optax.lbfgs`, from the last solution": Timed(from_the_last, work.data),
        "scikit-learn with `warm_start`": Eager(_scikit_learn, work.data, work.gtol),
    }
    race([ours, *rivals.values()], rounds=5)
    name = f"`path`, {ours.result.num_evals.mean():.1f} evaluations a problem"
    rows = [[name, ms(ours.seconds), percent(work.share_solved(ours.result.params)), ""]]
    for name, rival in rivals.items():
        solved = percent(work.share_solved(rival.result))
        rows.append([name, ms(rival.seconds), solved, times(rival.seconds / ours.seconds)])
    table("The `logistic` path", ["", "time", "solved", "speed-up of `path`"], rows)


def _bootstrap():
    """256 resamples of a Poisson regression on 1,000 rows of 12 correlated columns."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(1000, 12)) + rng.normal(size=(1000, 1))
    counts = rng.poisson(np.exp(x @ (0.15 * rng.normal(size=12))))
    weights = rng.multinomial(1000, np.full(1000, 1e-3), 256).astype(float)

    def fit(start, weights, **options):
        def loss(w):
            return jnp.mean(weights * (jnp.exp(x @ w) - counts * (x @ w)))

        return jaxwolfe.minimize(loss, start, gtol=1e-6, **options)

    full, curvature = fit(jnp.zeros(12), 1.0, return_curvature=True)
    warm = jax.vmap(lambda sample: fit(full.params, sample, curvature=curvature))(weights)
    return warm, jax.vmap(lambda sample: fit(jnp.zeros(12), sample))(weights)


def _softmax_path():
    with workloads.loaded(workloads.softmax) as work:
        work, start = _descending(work)
        cold = jax.vmap(lambda x, d: jaxwolfe.minimize(work.loss, x, args=(d,), gtol=work.gtol))
        return jaxwolfe.path(work.loss, start, work.data, gtol=work.gtol), cold(
            work.starts, work.data
        )


def main():
    logistic_path()
    rows = []
    for name, make in {
        "a Poisson bootstrap": _bootstrap,
        "the `softmax` path": _softmax_path,
    }.items():
        warm, cold = make()
        evals = [np.mean(fits.num_evals) for fits in (warm, cold)]
        solved = percent(np.mean(warm.status == jaxwolfe.Status.SUCCESS))
        rows.append([name, *(f"{n:.1f}" for n in evals), f"{evals[0] / evals[1]:.2f}", solved])
    table("Evaluations", ["", "warm", "cold", "ratio", "solved"], rows)

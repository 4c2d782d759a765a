"""Where plain L-BFGS is at its best: a Hessian near the identity, plus a few stiff directions."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize

import jaxwolfe
from benchmarks import optax_loops
from benchmarks.report import mean, table, times

GAP, BUDGET, SEEDS = 1e-8, 20_000, 3


class Case(NamedTuple):
    loss: Any
    start: Any
    bound: float | None = None
    """On the size of each parameter."""


def penalty(rng, weight, shape=(200,), constraints=4):
    matrix = rng.normal(size=(constraints, np.prod(shape)))

    def loss(x):
        return 0.5 * jnp.sum(x**2) + 0.5 * weight * jnp.sum((matrix @ x.ravel() - 1) ** 2)

    return Case(loss, rng.normal(size=shape))


def two_matrices(rng):
    flat = penalty(rng, 1e4, (2, 60, 80))
    return Case(lambda pair: flat.loss(jnp.stack(pair)), tuple(flat.start))


def wide_ridge(rng):
    x, y = rng.normal(size=(20, 1000)), rng.normal(size=20)
    return Case(lambda w: jnp.sum((x @ w - y) ** 2) + jnp.sum(w**2), rng.normal(size=1000))


def uncentred(rng):
    x = rng.normal(size=(2000, 100)) + 10
    y = np.sign((x - 10) @ rng.normal(size=100) + 10 * rng.normal(size=2000))
    return Case(lambda w: jnp.mean(jax.nn.softplus(-y * (x @ w))) + 1e-3 * w @ w, np.zeros(100))


def control(rng):
    """The augmented Lagrangian of a cart that must stop at a goal, with 50 bounded pushes."""
    goal, multipliers = np.array([rng.uniform(4, 5.5), 0]), rng.normal(size=2)

    def loss(pushes):
        speeds = 0.1 * jnp.cumsum(pushes)
        miss = jnp.stack([0.1 * speeds.sum(), speeds[-1]]) - goal
        return 0.05 * pushes @ pushes + multipliers @ miss + 500 * miss @ miss

    return Case(loss, np.zeros(50), bound=1.0)


def boxed_penalty(rng):
    return penalty(rng, 1e2)._replace(bound=0.02)


UNBOUNDED = {
    **{f"penalty, ρ = {w:.0e}": functools.partial(penalty, weight=w) for w in (1e2, 1e4, 1e6)},
    "penalty, 20 constraints": functools.partial(penalty, weight=1e4, constraints=20),
    "penalty, a 20 × 30 matrix": functools.partial(penalty, weight=1e4, shape=(20, 30)),
    "penalty, two 60 × 80 matrices": two_matrices,
    "ridge, 20 × 1,000": wide_ridge,
    "logistic, uncentred": uncentred,
}
BOUNDED = {"control, bounded": control, "penalty, bounded": boxed_penalty}


def by_scipy(case):
    """The least value, and the evaluations after which L-BFGS-B was within `GAP` of it."""
    start, unravel = jax.flatten_util.ravel_pytree(case.start)
    evaluate, values = jax.jit(jax.value_and_grad(lambda x: case.loss(unravel(x)))), []

    def logged(x):
        value, grad = evaluate(x)
        values.append(float(value))
        return values[-1], np.asarray(grad)

    bounds = case.bound and [(-case.bound, case.bound)] * start.size
    options = {"ftol": 0, "gtol": 0, "maxfun": BUDGET, "maxiter": BUDGET}
    scipy.optimize.minimize(
        logged, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )
    target = min(values) + GAP * abs(min(values))
    return target, 1 + np.argmax(np.array(values) <= target)


def by_optax(case, target):
    opt = optax.lbfgs()
    step = optax_loops.training_step(opt, case.loss)

    def counted(carry):
        params, state = step(carry[:2])
        return params, state, carry[2] + optax.tree.get(state, "num_linesearch_steps")

    def unfinished(carry):
        return (optax.tree.get(carry[1], "value") > target) & (carry[2] < BUDGET)

    return jax.lax.while_loop(unfinished, counted, (case.start, opt.init(case.start), 1))[2]


def by_minimize(case, target, solver):
    bounds = {"lower": -case.bound, "upper": case.bound} if case.bound else {}
    options = {"solver": solver, "max_evals": BUDGET, "max_iters": BUDGET, "gtol": 0, **bounds}
    fit = jaxwolfe.minimize(case.loss, case.start, stop=lambda at: at.value <= target, **options)
    return fit.num_evals if fit.value <= target else np.inf


def measure(make, solvers, seed):
    """The evaluations of Optax, of SciPy and of each solver."""
    case = make(np.random.default_rng(seed))
    target, scipys = by_scipy(case)
    optaxs = np.inf if case.bound else by_optax(case, target)
    return [optaxs, scipys, *(by_minimize(case, target, solver) for solver in solvers)]


def main():
    solvers = {"`lbfgs()`": jaxwolfe.lbfgs(), "the default": None}
    solvers["`kron_lbfgs()`"] = jaxwolfe.kron_lbfgs()
    rows = []
    for group, cases in ("without bounds", UNBOUNDED), ("with bounds", BOUNDED):
        ratios = []
        for name, make in cases.items():
            counts = np.array([measure(make, solvers.values(), s) for s in range(SEEDS)], float)
            counts = np.median(counts, axis=0)
            rows.append([name, *(f"{n:,.0f}" if n < np.inf else "" for n in counts)])
            ratios.append(counts[2:] / counts[:2].min())
        cells = [f"{times(mean(r))}; {times(max(r))}" for r in np.transpose(ratios)]
        rows.append([f"{group}, over the better peer: mean; worst", "", "", *cells])
    header = ["problem", "`optax.lbfgs`", "SciPy", *solvers]
    table(f"Evaluations to a relative gap of {GAP}", header, rows)

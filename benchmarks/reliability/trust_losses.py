"""Trust beyond curve fits: each problem is solved as it is, and with a constant added."""

import functools
import warnings
from typing import NamedTuple

import jax
import numpy as np
from scipy import optimize

import jaxwolfe
from benchmarks.problems import deceptive_losses, loss_families
from benchmarks.reliability.trust_judge import in_float64
from benchmarks.report import table

DRAWS = 100
GROUPS = {
    "The losses that the library was tuned on": loss_families.TUNED_ON,
    "The losses that were held out": loss_families.HELD_OUT,
    "The losses with a point that passes for a minimum": deceptive_losses.DECEPTIVE,
}


class Counts(NamedTuple):
    wrong: int
    """Beside `success`."""
    failed: int
    """Where a minimum exists."""
    changed: int
    """Right without the constant, but not with it."""
    evaluations: float
    evaluations_with_constant: float


@functools.cache
def _judge(family):
    return in_float64(jax.value_and_grad(family.exact_loss or family.loss))


def is_minimum(family, params, data):
    """Whether `params` is near enough to a true minimum, by float64 and SciPy or the SVD."""
    if family.tolerance is None or not (np.isfinite(params).all() and family.is_sound(params)):
        return False

    def loss(flat):
        value, grad = _judge(family)(flat.reshape(params.shape), *data)
        return (value, grad.ravel()) if np.isfinite(value) else (1e300, 0 * flat)

    if family.least is not None:
        least = family.least(*data)
    else:
        with warnings.catch_warnings(action="ignore"):
            options = {"gtol": 1e-4, "maxiter": 200}
            least = optimize.minimize(loss, params.ravel(), jac=True, options=options).fun
    return loss(params.ravel())[0] - least <= family.tolerance(least) and least < 1e300


def solve(family, dtype, starts, constants, data):
    def one(row):
        start, constant, data = row
        return jaxwolfe.minimize(
            lambda p: family.loss(p, *data) + constant, start, lower=family.lower
        )

    with jax.enable_x64(dtype == np.float64):
        return jax.device_get(jax.lax.map(one, (starts, constants, data)))


def measure(family, dtype, seed, count=DRAWS):
    starts, constants, data = loss_families.draw(family, seed, count)
    starts, *data = (np.concatenate([part, part]) for part in (starts, *data))
    fits = solve(family, dtype, starts, np.append(0 * constants, constants), data)
    rows = zip(fits.success, fits.params.astype(float), *data, strict=True)
    at_minimum = np.array([ended and is_minimum(family, p, data) for ended, p, *data in rows])
    wrong = (fits.success & ~at_minimum).reshape(2, -1)
    failed = ~fits.success.reshape(2, -1) & (family.tolerance is not None)
    evaluations = np.median(fits.num_evals.reshape(2, -1), axis=1)
    bad = wrong | failed
    return Counts(wrong[0].sum(), failed[0].sum(), np.sum(bad[1] & ~bad[0]), *evaluations)


def main(seed):
    header = ["family", "dtype", "wrong but `success`", "failures", "changed by a constant"]
    header += ["median evaluations", "with the constant"]
    for title, families in GROUPS.items():
        rows = []
        for family in families:
            for dtype in (np.float32, np.float64):
                counts = measure(family, dtype, seed)
                rows.append([f"`{family.name}`", dtype.__name__, *(f"{n:,.0f}" for n in counts)])
        table(f"{title}, of {DRAWS} draws", header, rows)

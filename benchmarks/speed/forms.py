"""The ways to do a whole job in JAX: ours with its defaults, and Optax's."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxwolfe
from benchmarks import optax_loops
from benchmarks.problems import jobs
from benchmarks.speed.timing import in_turn

FOLDS = 5


def ours_from_cold(job, mapped):
    def solve(setting):
        start = job.start(setting)
        return jaxwolfe.minimize(job.loss, start, args=(setting, *job.data), gtol=job.gtol).params

    return mapped(solve)(job.settings)


def optax_from_cold(job, mapped):
    def solve(setting, data):
        return optax_loops.optax_loop(
            lambda p: job.loss(p, setting, *data), job.start(setting), job.gtol
        )

    return jax.jit(lambda data: mapped(lambda s: solve(s, data))(job.settings))(job.data)


def our_path(job, *data):
    return jaxwolfe.path(job.loss, job.start(None), job.settings, args=data, gtol=job.gtol).params


def optax_path(job, *data):
    def solve(last, setting):
        return (optax_loops.optax_loop(lambda p: job.loss(p, setting, *data), last, job.gtol),) * 2

    return jax.lax.scan(solve, job.start(None), job.settings)[1]


def cross_validated(job, path, mapped):
    """The refit is one more fold, which leaves out no row."""

    def one_fold(rows, *data):
        fits = path(job, *data, rows)
        losses = jax.vmap(lambda params: jobs.log_losses(params, *data))(fits)
        return fits, jnp.sum(losses, axis=1, where=~rows)

    rows = np.arange(len(job.data[1])) % FOLDS != np.arange(FOLDS + 1)[:, None]
    fits, held_out = jax.device_get(mapped(one_fold, rows, job.data))
    best = held_out.sum(0).argmin(keepdims=True)
    return jax.tree.map(lambda leaf: leaf[FOLDS, best], fits), job.settings[best]


def by_sweep(one_fold, rows, data):
    return jaxwolfe.sweep(lambda rows: one_fold(rows, *data))(rows)


def by_loop(one_fold, rows, data):
    return jax.jit(lambda rows, data: in_turn(lambda r: one_fold(r, *data))(rows))(rows, data)

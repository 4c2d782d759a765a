"""Losses with a point that passes for a minimum. Each true least value has a closed form."""

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.problems.loss_families import (
    Family,
    a_tenth_of_chi_square,
    a_thousandth,
    beyond_rank,
    low_rank,
)

GROUPS, MEMBERS = 10, 8


def _random_effect(ratio, between, within, xp=jnp):
    """A profile likelihood for the groups' deviation over the noise. It is level at 0."""
    inflation = 1 + MEMBERS * xp.sum(ratio**2)
    return GROUPS * (MEMBERS * xp.log(within + between / inflation) + xp.log(inflation)) / 2


def _groups(rng):
    y = rng.normal(rng.uniform(0.2, 0.8) * rng.normal(size=(GROUPS, 1)), size=(GROUPS, MEMBERS))
    return np.ones(1), y.size * y.mean(1).var(), y.size * y.var(1).mean()


def _least_random_effect(between, within):
    inflation = max((MEMBERS - 1) * between / within, 1)
    return _random_effect(np.sqrt((inflation - 1) / MEMBERS), between, within, np)


def _two_vectors(p, matrix):
    return jnp.sum((jnp.outer(p[:7], p[7:]) - matrix) ** 2)


def _at_zeros(rng):
    return np.zeros(12), low_rank(rng, 7, 5, 1)


def _ridge(w, x, y, decay):
    return jnp.sum((x @ w - y) ** 2) + decay * jnp.sum(w**2)


def _ridge_without_its_slope(w, x, y, decay):
    return _ridge(w, x, y, 0) + jax.lax.stop_gradient(decay * jnp.sum(w**2))


def _regression(rng):
    x = rng.normal(size=(30, 4))
    return np.zeros(4), x, rng.normal(x @ rng.normal(size=4), 0.3), 10 ** rng.uniform(0, 1)


def _least_ridge(x, y, decay):
    return y @ y - y @ x @ np.linalg.solve(x.T @ x + decay * np.eye(4), x.T @ y)


def _elastic_energy(stretch, stiffness, load, xp):
    """That of a neo-Hookean bar. For a stretch near 1, nearly all its digits cancel."""
    return xp.mean(stiffness * ((stretch**2 - 1) / 2 - xp.log(stretch)) - load * (stretch - 1))


def _bar(displacements, stiffness, load):
    stretch = 1 + len(stiffness) * jnp.diff(displacements, prepend=0)
    return _elastic_energy(stretch, stiffness, load, jnp)


def _loaded_bar(rng):
    return np.zeros(24), 10 ** rng.uniform(-0.5, 0.5, 24), 10 ** rng.uniform(-4.5, -2)


def _least_energy(stiffness, load):
    half = load / stiffness / 2
    return _elastic_energy(half + np.hypot(half, 1), stiffness, load, np)


SQUARED_SIZE = Family(
    "squared_size", _random_effect, _groups, a_tenth_of_chi_square, _least_random_effect
)
DECEPTIVE = [
    SQUARED_SIZE,
    SQUARED_SIZE._replace(name="squared_size_from_0", lower=0.0),
    Family("saddle", _two_vectors, _at_zeros, a_thousandth, beyond_rank(1)),
    Family(
        "missing_term",
        _ridge_without_its_slope,
        _regression,
        a_thousandth,
        _least_ridge,
        exact_loss=_ridge,
    ),
    Family("cancelling", _bar, _loaded_bar, a_thousandth, _least_energy),
]

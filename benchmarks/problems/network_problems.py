"""Differential equations with known solutions, each as the loss of a tanh network."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np


class Problem(NamedTuple):
    loss: Callable
    error: Callable
    """The relative L2 error of the params, on a grid that training never sees."""


def layers(seed, widths):
    """Zero biases, and weights of variance 2/(in + out)."""
    rng = np.random.default_rng(seed)
    return [
        (jnp.asarray(rng.normal(size=(m, n)) * np.sqrt(2 / (m + n))), jnp.zeros(n))
        for m, n in itertools.pairwise(widths)
    ]


def net(params, *coordinates):
    x = jnp.stack(coordinates, axis=-1)
    for weights, bias in params[:-1]:
        x = jnp.tanh(x @ weights + bias)
    return (x @ params[-1][0] + params[-1][1])[..., 0]


def derivative(function):
    """Of a function that acts on each point by itself."""
    return lambda x: jax.jvp(function, (x,), (jnp.ones_like(x),))[1]


def start(seed, width):
    return layers(seed, [2, width, width, width, 1])


def _points(count, *ranges):
    rng = np.random.default_rng([0, count])
    return [jnp.asarray(rng.uniform(*ends, count)) for ends in ranges]


def _error(solution, exact, *ranges):
    grid = [axis.ravel() for axis in np.meshgrid(*(np.linspace(*ends, 100) for ends in ranges))]
    truth = np.asarray(exact(*grid))
    return lambda params: jnp.linalg.norm(solution(params, *grid) - truth) / np.linalg.norm(truth)


def _partials(u, x, y):
    """The first derivatives by x and by y, as functions of that coordinate."""
    return derivative(lambda x: u(x, y)), derivative(lambda y: u(x, y))


def poisson():
    """−Δu = f on a square, with a penalty for u ≠ 0 on its edge."""
    ranges = (-1, 1), (-1, 1)
    x, y = _points(500, *ranges)
    along, ones = np.linspace(-1, 1, 30, endpoint=False), np.ones(30)
    edge = np.r_[along, ones, -along, -ones], np.r_[-ones, along, ones, -along]

    def exact(x, y):
        return jnp.sin(np.pi * x) * jnp.sin(2 * np.pi * y)

    def loss(params):
        u_x, u_y = _partials(lambda *at: net(params, *at), x, y)
        residual = derivative(u_x)(x) + derivative(u_y)(y) + 5 * np.pi**2 * exact(x, y)
        return jnp.mean(jnp.concatenate([residual, 6 * net(params, *edge)]) ** 2)

    return Problem(loss, _error(net, exact, *ranges))


def burgers():
    """uₜ + u·uₓ = ν·uₓₓ from −sin πx, with ν = 0.01/π. 30% of the points lie near the shock."""
    viscosity, ranges = 0.01 / np.pi, ((-1, 1), (0, 1))
    x, t = _points(3000, *ranges)
    x = x.at[:900].set(0.1 * np.random.default_rng(0).normal(size=900))

    def solution(params, x, t):
        return -jnp.sin(np.pi * x) + t * (1 - x**2) * net(params, x, t)

    def exact(x, t):
        """Cole and Hopf's integral, by Gauss–Hermite quadrature."""
        nodes, weights = np.polynomial.hermite.hermgauss(200)
        angles = np.pi * (x[:, None] - np.sqrt(4 * viscosity * t)[:, None] * nodes)
        density = weights * np.exp(-np.cos(angles) / (2 * np.pi * viscosity))
        return -np.sum(np.sin(angles) * density, axis=1) / np.sum(density, axis=1)

    def loss(params):
        u_x, u_t = _partials(lambda *at: solution(params, *at), x, t)
        u = solution(params, x, t)
        return jnp.mean((u_t(t) + u * u_x(x) - viscosity * derivative(u_x)(x)) ** 2)

    return Problem(loss, _error(solution, exact, *ranges))


def wave():
    """uₜₜ = uₓₓ for a string that is let go from rest, in two of its modes."""
    ranges = (0, 1), (0, 1)
    x, t = _points(600, *ranges)

    def exact(x, t):
        return sum(jnp.sin(k * np.pi * x) * jnp.cos(k * np.pi * t) / k for k in (1, 3))

    def solution(params, x, t):
        return exact(x, 0) + 4 * t**2 * x * (1 - x) * net(params, 2 * x - 1, 2 * t - 1)

    def loss(params):
        u_x, u_t = _partials(lambda *at: solution(params, *at), x, t)
        return jnp.mean((derivative(u_t)(t) - derivative(u_x)(x)) ** 2)

    return Problem(loss, _error(solution, exact, *ranges))


def fisher():
    """uₜ = uₓₓ + 6u(1 − u): a travelling front, with a penalty for its start and its two ends."""
    ranges = (-1, 1), (0, 1)  # A unit of this x is 6 of the equation's.
    x, t = _points(600, *ranges)
    along, ones = np.linspace(0, 1, 40), np.ones(40)
    edge = np.r_[2 * along - 1, -ones, ones], np.r_[0 * ones, along, along]

    def exact(x, t):
        return (1 + jnp.exp(6 * x + 2 - 5 * t)) ** -2

    def loss(params):
        (u_x, u_t), u = _partials(lambda *at: net(params, *at), x, t), net(params, x, t)
        residual = u_t(t) - derivative(u_x)(x) / 36 - 6 * u * (1 - u)
        return jnp.mean(jnp.concatenate([residual, 6 * (net(params, *edge) - exact(*edge))]) ** 2)

    return Problem(loss, _error(net, exact, *ranges))


def convection():
    """uₓ + 2u_y − 0.05·Δu = f on a square, with f such that u is a rippled bump."""
    ranges = (-1, 1), (-1, 1)
    x, y = _points(800, *ranges)

    def exact(x, y):
        return (1 - x**2) * (1 - y**2) * jnp.sin(5 * x * y + 3 * x) * jnp.exp(y)

    def solution(params, x, y):
        return (1 - x**2) * (1 - y**2) * net(params, x, y)

    def operator(u):
        u_x, u_y = _partials(u, x, y)
        return u_x(x) + 2 * u_y(y) - 0.05 * (derivative(u_x)(x) + derivative(u_y)(y))

    source = operator(exact)

    def loss(params):
        return jnp.mean((operator(lambda *at: solution(params, *at)) - source) ** 2)

    return Problem(loss, _error(solution, exact, *ranges))


TUNED_ON, HELD_OUT = [poisson, burgers, wave], [fisher, convection]

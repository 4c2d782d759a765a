"""Small tanh networks that are trained on all their data, mostly to solve a PDE."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np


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


def _points(seed, count, *ranges):
    rng = np.random.default_rng([seed, count])
    return [jnp.asarray(rng.uniform(*ends, count)) for ends in ranges]


def burgers(seed):
    x, t = _points(seed, 600, (-1, 1), (0, 1))

    def loss(params):
        def u(x, t):
            return -jnp.sin(np.pi * x) + t * (1 - x**2) * net(params, x, t)

        u_x, u_t = derivative(lambda x: u(x, t)), derivative(lambda t: u(x, t))
        return jnp.mean((u_t(t) + u(x, t) * u_x(x) - 0.05 * derivative(u_x)(x)) ** 2)

    return loss, layers(seed, [2, 16, 16, 16, 1])


def poisson(seed):
    x, y = _points(seed, 500, (-1, 1), (-1, 1))
    along, ones = np.linspace(-1, 1, 30, endpoint=False), np.ones(30)
    edge = (
        jnp.asarray(np.r_[along, ones, -along, -ones]),
        jnp.asarray(np.r_[-ones, along, ones, -along]),
    )

    def loss(params):
        u_xx = derivative(derivative(lambda x: net(params, x, y)))(x)
        u_yy = derivative(derivative(lambda y: net(params, x, y)))(y)
        source = 5 * np.pi**2 * jnp.sin(np.pi * x) * jnp.sin(2 * np.pi * y)
        return jnp.mean(jnp.concatenate([u_xx + u_yy + source, 6 * net(params, *edge)]) ** 2)

    return loss, layers(seed, [2, 20, 20, 1])


def allen_cahn(seed):
    """uₜ = 0.01·uₓₓ + 2(u − u³), from x²·cos πx and with u = −1 at both ends."""
    x, t = _points(seed, 700, (-1, 1), (0, 1))

    def loss(params):
        def u(x, t):
            return x**2 * jnp.cos(np.pi * x) + t * (1 - x**2) * net(params, x, t)

        u_xx, u_t = derivative(derivative(lambda x: u(x, t))), derivative(lambda t: u(x, t))
        return jnp.mean((u_t(t) - 0.01 * u_xx(x) - 2 * (u(x, t) - u(x, t) ** 3)) ** 2)

    return loss, layers(seed, [2, 18, 18, 18, 1])


def surrogate(seed):
    """A regression on a smooth function of three variables, with no noise."""
    x, y, z = _points(seed, 2000, *[(-1, 1)] * 3)
    target = jnp.sin(3 * x + y) * jnp.exp(-(y**2)) + jnp.sqrt(1.5 + x * z) * jnp.cos(2 * z)
    return lambda p: jnp.mean((net(p, x, y, z) - target) ** 2), layers(seed, [3, 24, 24, 1])


TUNED_ON, HELD_OUT = [burgers, poisson], [allen_cahn, surrogate]

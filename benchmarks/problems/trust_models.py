"""Models that people fit, and random problems for them in random units."""

import zlib
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

POINTS = 60


class Parameter(NamedTuple):
    """Its usual size where x runs from 0 to 1 and y is about 1, and the powers of their units."""

    size: float
    of_x: int = 0
    of_y: int = 0
    width: float = 0
    """For a location: the width of what it locates."""


def height(size, of_x=0):
    return Parameter(size, of_x, of_y=1)


def length(size):
    return Parameter(size, of_x=1)


def rate(size):
    return Parameter(size, of_x=-1)


def location(size, width):
    return Parameter(size, of_x=1, width=width)


number = Parameter


class Model(NamedTuple):
    name: str
    function: Callable
    """A curve f(p, x), or for a likelihood the negative logarithm f(p, x, y) at each point."""
    parameters: tuple[Parameter, ...]
    sample: Callable | None = None
    """For a likelihood: draws y, given a generator, the parameters and x."""
    grid: np.ndarray = np.linspace(0, 1, POINTS)
    has_intercept: bool = False
    """Whether it begins with p[0] + p[1]·x, so that the origin of x can be anywhere."""
    is_power_law: bool = False
    """Whether it is p[0]·x^p[1], so that the unit of the factor depends on the exponent."""

    @property
    def is_curve(self):
        return self.sample is None

    def loss(self, p, x, y):
        """As a user writes it: a plain sum, in the units of the data."""
        return jnp.sum((self.function(p, x) - y) ** 2 if self.is_curve else self.function(p, x, y))


def _bell(x, centre, width):
    return jnp.exp(-0.5 * ((x - centre) / width) ** 2)


def _hill(p, x):
    return p[0] / (1 + (x / p[1]) ** p[2])


def _weibull(p, _, y):
    return (y / p[0]) ** p[1] - (p[1] - 1) * jnp.log(y / p[0]) - jnp.log(p[1] / p[0])


def _gamma(p, _, y):
    return jax.lax.lgamma(p[1]) + y / p[0] - p[1] * jnp.log(y / p[0]) + jnp.log(y)


def _gumbel(p, _, y):
    z = (y - p[0]) / p[1]
    return z + jnp.exp(-z) + jnp.log(p[1])


POSITIVE, DOSES = np.linspace(0.05, 1, POINTS), np.geomspace(1e-3, 1, POINTS)

# fmt: off
TUNED_ON = [
    Model("line", lambda p, x: p[0] + p[1] * x, (height(0.5), height(1, -1)), has_intercept=True),
    Model("parabola", lambda p, x: p[0] + p[1] * x + p[2] * x**2,
          (height(0.5), height(-2, -1), height(3, -2))),
    Model("decay", lambda p, x: p[0] * jnp.exp(-x / p[1]) + p[2],
          (height(1), length(0.2), height(0.3))),
    Model("cooling", lambda p, x: p[0] * jnp.exp(-p[1] * x) + p[2],
          (height(1), rate(5), height(0.2))),
    Model("two_decays", lambda p, x: p[0] * jnp.exp(-p[1] * x) + p[2] * jnp.exp(-p[3] * x),
          (height(0.6), rate(20), height(0.5), rate(2))),
    Model("gaussian", lambda p, x: p[0] * _bell(x, p[1], p[2]) + p[3],
          (height(1), location(0.5, 0.1), length(0.1), height(0.2))),
    Model("step", lambda p, x: p[0] * jax.nn.sigmoid((x - p[1]) / p[2]) + p[3],
          (height(1), location(0.5, 0.15), length(0.07), height(0.2))),
    Model("dose", _hill, (height(1), length(0.04), number(1.2)), grid=DOSES),
    Model("power_law", lambda p, x: p[0] * x ** p[1], (height(1), number(0.8)),
          grid=POSITIVE, is_power_law=True),
    Model("saturation", lambda p, x: p[0] * x / (p[1] + x), (height(1), length(0.15))),
    Model("sine", lambda p, x: p[0] * jnp.sin(p[1] * x + p[2]) + p[3],
          (height(1), rate(7), number(0.8), height(0.4))),
    Model("logistic", lambda p, x, y: jax.nn.softplus((1 - 2 * y) * (p[0] + p[1] * x)),
          (number(-2), rate(4)), has_intercept=True,
          sample=lambda rng, p, x: rng.logistic(size=x.size) < p[0] + p[1] * x),
    Model("poisson", lambda p, x, y: jnp.exp(p[0] + p[1] * x) - y * (p[0] + p[1] * x),
          (number(2), rate(1.5)), sample=lambda rng, p, x: rng.poisson(np.exp(p[0] + p[1] * x))),
    Model("weibull", _weibull, (length(1), number(1.8)),
          sample=lambda rng, p, x: p[0] * rng.weibull(p[1], x.size)),
    Model("normal", lambda p, _, y: 0.5 * ((y - p[0]) / p[1]) ** 2 + jnp.log(p[1]),
          (location(0.5, 0.3), length(0.3)), sample=lambda rng, p, x: rng.normal(*p, x.size)),
]

HELD_OUT = [
    Model("lorentzian", lambda p, x: p[0] / (1 + ((x - p[1]) / p[2]) ** 2) + p[3],
          (height(1), location(0.45, 0.08), length(0.08), height(0.1))),
    Model("two_peaks", lambda p, x: p[0] * _bell(x, p[1], p[2]) + p[3] * _bell(x, p[4], p[5]),
          (height(1), location(0.3, 0.07), length(0.07),
           height(0.6), location(0.7, 0.09), length(0.09))),
    Model("ringing", lambda p, x: p[0] * jnp.exp(-x / p[1]) * jnp.cos(p[2] * x + p[3]),
          (height(1), length(0.4), rate(12), number(0.5))),
    Model("stretched", lambda p, x: p[0] * jnp.exp(-((x / p[1]) ** p[2])),
          (height(1), length(0.15), number(0.7)), grid=DOSES),
    Model("gompertz", lambda p, x: p[0] * jnp.exp(-jnp.exp(-p[1] * (x - p[2]))),
          (height(1), rate(5), location(0.3, 0.2))),
    Model("uptake", lambda p, x: p[0] * (jnp.exp(-x / p[1]) - jnp.exp(-x / p[2])),
          (height(1.5), length(0.4), length(0.05))),
    Model("gamma", _gamma, (length(0.4), number(3)),
          sample=lambda rng, p, x: rng.gamma(p[1], p[0], x.size)),
    Model("gumbel", _gumbel, (location(0.5, 0.2), length(0.2)),
          sample=lambda rng, p, x: rng.gumbel(*p, x.size)),
]
"""No constant or rule of the library was chosen on these."""

NAN_GRADIENT = [
    Model("dose_from_0", _hill, (height(1), length(0.04), number(0.9)),
          grid=np.append(0, DOSES[1:])),
]
"""Autodiff gives NaN for the derivative of xʰ at 0."""
# fmt: on

MODELS = {model.name: model for model in TUNED_ON + HELD_OUT + NAN_GRADIENT}


class Draw(NamedTuple):
    """One problem. Float32 holds its data, start and bounds exactly."""

    x: np.ndarray
    y: np.ndarray
    start: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    truth: np.ndarray
    units: np.ndarray
    """The size of each parameter, or for a location its width."""
    sigma: float

    @property
    def is_bounded(self):
        return bool(np.isfinite([self.lower, self.upper]).any())


def draw(model, seed, index):
    rng = np.random.default_rng([seed, zlib.crc32(model.name.encode()), index])
    sizes, of_x, of_y, widths = np.array(model.parameters).T
    x_unit, y_unit = 10 ** rng.uniform(-7, 7), 10 ** rng.uniform(-13, 10)
    located, unit = widths > 0, x_unit**of_x * y_unit**of_y
    is_shifted = (located.any() or model.has_intercept) and rng.random() < 0.5
    origin = is_shifted * 10 ** rng.uniform(0, 3) * x_unit * (widths.max() or 1)

    def scattered(p, share):
        change = share * np.clip(rng.normal(size=p.size), -2, 2)
        return np.where(located, p + change * widths * unit, p * np.exp(change))

    truth = scattered(sizes * unit, 0.2) + located * origin
    if model.has_intercept:
        truth[0] -= truth[1] * origin
    if model.is_power_law:
        truth[0] /= x_unit ** truth[1]
    x, sigma = _rounded(origin + x_unit * model.grid), rng.uniform(0.01, 0.05) * y_unit
    if model.is_curve:
        with jax.enable_x64(True):
            y = rng.normal(model.function(truth, x), sigma)
    else:
        y = model.sample(rng, truth, x)

    start = scattered(truth, 0.25)
    if rng.random() < 0.2:
        start = np.where(of_y == 1, 1, start)
    units = np.where(located, widths * unit, abs(truth))
    lower, upper = _bounds(rng, truth, units, located)
    start = np.clip(start, lower, upper)
    return Draw(*map(_rounded, (x, y, start, lower, upper)), truth, units, sigma)


def _bounds(rng, truth, units, located):
    """A quarter of the draws keep what is positive so. Half of those also cut the truth off."""
    lower, upper, kind = np.full(truth.size, -np.inf), np.full(truth.size, np.inf), rng.random()
    if kind < 0.25:
        lower = np.where((truth > 0) & ~located, 0, lower)
    if kind < 0.125:
        cut = rng.integers(truth.size)
        upper[cut] = truth[cut] - 0.1 * units[cut]
    return lower, upper


def _rounded(array):
    return np.asarray(array, np.float32).astype(float)

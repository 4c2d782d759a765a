"""The nonlinear regressions of NIST's Statistical Reference Datasets, read from their files."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.numpy import exp, pi


def _enso(b, x):
    def cycle(period, even, odd):
        return even * jnp.cos(2 * pi * x / period) + odd * jnp.sin(2 * pi * x / period)

    return b[0] + cycle(12, b[1], b[2]) + cycle(*b[3:6]) + cycle(*b[6:9])


def _two_peaks(b, x):
    peaks = (b[i] * exp(-((x - b[i + 1]) ** 2) / b[i + 2] ** 2) for i in (2, 5))
    return b[0] * exp(-b[1] * x) + sum(peaks)


def _rational(degree):
    def model(b, x):
        above = sum(b[i] * x**i for i in range(degree + 1))
        return above / (1 + sum(b[degree + i] * x**i for i in range(1, degree + 1)))

    return model


MODELS = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD Misra1a": lambda b, x: b[0] * (1 - exp(-b[1] * x)),
    "Chwirut1 Chwirut2": lambda b, x: exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _enso,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss1 Gauss2 Gauss3": _two_peaks,
    "Hahn1 Thurber": _rational(3),
    "Kirby2": _rational(2),
    "Lanczos1 Lanczos2 Lanczos3": lambda b, x: sum(b[i] * exp(-b[i + 1] * x) for i in (0, 2, 4)),
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x: b[0] - b[1] * x[0] * exp(-b[2] * x[1]),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - jnp.arctan(b[2] / (x - b[3])) / pi,
}


class Regression(NamedTuple):
    name: str
    model: Callable
    x: np.ndarray
    y: np.ndarray
    starts: np.ndarray
    certified: np.ndarray
    deviations: np.ndarray

    def residuals(self, params):
        return self.model(params, jnp.asarray(self.x)) - self.y

    def sum_of_squares(self, params):
        return jnp.sum(self.residuals(params) ** 2)


def load(folder):
    """The 27 data sets, each with its two starts."""
    return [
        _read(Path(folder) / f"{name}.dat", model)
        for names, model in MODELS.items()
        for name in names.split()
    ]


def _read(path, model):
    text = path.read_text()
    table = np.array([row.split() for row in re.findall(r"^\s*b\d+ =(.*)$", text, re.M)], float)
    y, *x = np.loadtxt(text.rpartition("Data:")[2].splitlines()[1:], unpack=True)
    y = np.log(y) if path.stem == "Nelson" else y
    return Regression(path.stem, model, np.squeeze(x), y, table[:, :2].T, *table[:, 2:].T)


def digits(found, certified):
    """The number of right digits in the worst component of each row."""
    with np.errstate(all="ignore"):
        return np.nan_to_num(-np.log10(np.abs(np.asarray(found) / certified - 1).max(-1)), nan=0)

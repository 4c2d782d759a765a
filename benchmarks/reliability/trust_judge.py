"""Judges a fit by polishing it with SciPy, in float64 and in standardised units."""

import functools
import warnings

import jax
import numpy as np
from scipy import optimize

GAIN = 0.1
"""An answer is right if χ² can fall by no more than this: a third of a standard error."""

ERROR_BARS = 0.05
"""Error bars are right within this share."""

SPACING = 1e-6
"""That of a difference, in the unit of its parameter."""


class Judge:
    """For the draws of one model."""

    def __init__(self, model):
        self.model = model
        self.loss_and_grad = in_float64(jax.value_and_grad(model.loss))
        self.curve = in_float64(model.function)
        self._jacobian = in_float64(jax.jacfwd(model.function))

    def chi_square(self, draw, params):
        """Or twice the negative log-likelihood."""
        weight = draw.sigma**-2 if self.model.is_curve else 2
        return weight * self.loss_and_grad(params, draw.x, draw.y)[0]

    def polish(self, draw, params):
        """The minimum next to `params`."""
        bounds = draw.lower / draw.units, draw.upper / draw.units
        start = np.clip(params / draw.units, *bounds)
        fit = self._fit_curve if self.model.is_curve else self._fit_likelihood
        with warnings.catch_warnings(action="ignore"):
            return fit(draw, start, bounds) * draw.units

    def gain(self, draw, params):
        """By how much χ² falls when `params` is polished."""
        before = self.chi_square(draw, params)
        if not np.isfinite(before):
            return np.inf
        return before - self.chi_square(draw, self.polish(draw, params))

    def fits_float32(self, draw):
        """Whether the true answer is still right when it is rounded to float32."""
        answer = self.polish(draw, draw.truth)
        rounded = answer.astype(np.float32).astype(float)
        return self.chi_square(draw, rounded) - self.chi_square(draw, answer) <= GAIN

    def errors_are_right(self, draw, params, errors):
        """Whether `errors` are those of a float64 SVD at `params`, with σ from the residuals.

        A fit on a bound passes, since conventions differ there. So does one whose parameters the
        data do not determine, if the error bars say so.
        """
        if np.any(np.minimum(params - draw.lower, draw.upper - params) <= 1e-6 * draw.units):
            return True
        _, lengths, axes = np.linalg.svd(self._scaled_jacobian(draw, params), full_matrices=False)
        variance = self.chi_square(draw, params) / (draw.y.size - params.size)
        with np.errstate(all="ignore"):
            true = np.sqrt(variance * np.sum((axes.T / lengths) ** 2, axis=1)) * draw.units
            if not np.all(true < 100 * draw.units):
                return not np.all(errors < 10 * draw.units)
            return bool(np.all(abs(errors / true - 1) <= ERROR_BARS))

    def _scaled_jacobian(self, draw, params):
        """With central differences where autodiff gives NaN, as in the whole row of xʰ at 0."""
        jacobian = self._jacobian(params, draw.x) * draw.units
        if not np.isfinite(jacobian).all():
            ends = [
                [self.curve(params + move, draw.x) for move in np.diag(side * draw.units)]
                for side in (SPACING, -SPACING)
            ]
            differences = np.subtract(*ends).T / (2 * SPACING)
            jacobian = np.where(np.isfinite(jacobian), jacobian, differences)
        return np.nan_to_num(jacobian / draw.sigma, posinf=0, neginf=0)

    def _fit_curve(self, draw, start, bounds):
        def residuals(z):
            return (self.curve(z * draw.units, draw.x) - draw.y) / draw.sigma

        def jacobian(z):
            return self._scaled_jacobian(draw, z * draw.units)

        limits = {"ftol": 1e-12, "xtol": 1e-14, "gtol": 1e-12, "max_nfev": 300}
        return optimize.least_squares(residuals, start, jacobian, bounds, **limits).x

    def _fit_likelihood(self, draw, start, bounds):
        def loss(z):
            value, grad = self.loss_and_grad(z * draw.units, draw.x, draw.y)
            return (value, grad * draw.units) if np.isfinite(value) else (1e100, 0 * z)

        box, limits = optimize.Bounds(*bounds), {"ftol": 0, "gtol": 1e-9}
        return optimize.minimize(loss, start, jac=True, bounds=box, options=limits).x


def in_float64(function):
    compiled = jax.jit(function)

    @functools.wraps(function)
    def call(*arrays):
        with jax.enable_x64(True):
            return jax.tree.map(np.asarray, compiled(*arrays))

    return call

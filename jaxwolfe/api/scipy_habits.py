"""Habits from SciPy: keywords that we spell otherwise, and the order of a model's arguments."""

import functools
import inspect
from collections.abc import Callable
from typing import ParamSpec

from jaxwolfe.common import T

P = ParamSpec("P")

_START = "Pass the start as params."
_BUDGET = "Use max_evals=."
_TOLERANCE = (
    "A solve goes on until rounding hides any further gain. To end minimize sooner, use gtol=."
)
_DERIVATIVES = "Derivatives come from JAX, so leave it out."

SPELLINGS = {
    "p0": _START,
    "x0": _START,
    "xdata": "Use x=.",
    "ydata": "Use y=.",
    "bounds": "Use lower= and upper=.",
    "maxfev": _BUDGET,
    "max_nfev": _BUDGET,
    "maxfun": _BUDGET,
    "maxiter": "Use max_iters=.",
    "options": "Pass max_iters=, max_evals= and gtol= as keywords.",
    "absolute_sigma": (
        "sigma= is always absolute. Without it, the noise is estimated from the residuals; "
        "for relative weights, divide y and the model by them."
    ),
    "nan_policy": "To leave out points, pass where=~numpy.isnan(y).",
    "f_scale": "Use loss_scale=.",
    "x_scale": "The parameters are scaled automatically, so leave it out.",
    "method": "minimize takes solver=, such as jaxwolfe.lbfgs(). Least squares has one method.",
    "full_output": "The result always has every field.",
    "jac": _DERIVATIVES,
    "hess": _DERIVATIVES,
    "tol": _TOLERANCE,
    "ftol": _TOLERANCE,
    "xtol": _TOLERANCE,
    "gtol": _TOLERANCE,
}

MODEL = (
    "model is called as model(params, x), with all the parameters in one pytree. "
    "For SciPy's f(x, a, b), pass lambda params, x: f(x, *params)."
)


def explained(*also_takes: str) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Refuse SciPy's keywords, but for those in the signature and those that it `also_takes`."""

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        foreign = SPELLINGS.keys() - {*inspect.signature(function).parameters, *also_takes}

        @functools.wraps(function)
        def call(*args: P.args, **kwargs: P.kwargs) -> T:
            if names := [name for name in kwargs if name in foreign]:
                hints = (f"{function.__name__} takes no {n}=. {SPELLINGS[n]}" for n in names)
                raise TypeError("\n".join(hints))
            return function(*args, **kwargs)

        return call

    return decorate

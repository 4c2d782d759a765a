"""Fast, batched line searches for JAX and Optax."""

from jaxwolfe.api.armijo_adam import armijo_adam
from jaxwolfe.api.bounded import bounded
from jaxwolfe.api.curve_fit import curve_fit
from jaxwolfe.api.errors import covariance, standard_errors
from jaxwolfe.api.forward_mode import forward_mode
from jaxwolfe.api.least_squares import least_squares
from jaxwolfe.api.linesearches import (
    backtracking,
    exact,
    goldstein,
    hager_zhang,
    more_thuente,
    stochastic_armijo,
    strong_wolfe,
    weak_wolfe,
)
from jaxwolfe.api.minimize import minimize
from jaxwolfe.api.path import path
from jaxwolfe.api.results import FitResult, MinimizeResult, SearchResult
from jaxwolfe.api.search import search
from jaxwolfe.api.solvers import (
    Solver,
    bfgs,
    conjugate_gradient,
    from_optax,
    kron_lbfgs,
    lbfgs,
    newton,
    ssbroyden,
    steepest_descent,
)
from jaxwolfe.api.state import value_and_grad_from_state
from jaxwolfe.api.sweep import sweep
from jaxwolfe.api.transformation import LineSearch
from jaxwolfe.api.upgrade import upgrade
from jaxwolfe.api.with_gradient import with_gradient
from jaxwolfe.diagnostics.check import check
from jaxwolfe.diagnostics.intervals import acceptable_steps
from jaxwolfe.diagnostics.plot import plot
from jaxwolfe.diagnostics.trace import trace
from jaxwolfe.searches.status import Status

__version__ = "0.5.0"

__all__ = [
    "FitResult",
    "LineSearch",
    "MinimizeResult",
    "SearchResult",
    "Solver",
    "Status",
    "acceptable_steps",
    "armijo_adam",
    "backtracking",
    "bfgs",
    "bounded",
    "check",
    "conjugate_gradient",
    "covariance",
    "curve_fit",
    "exact",
    "forward_mode",
    "from_optax",
    "goldstein",
    "hager_zhang",
    "kron_lbfgs",
    "lbfgs",
    "least_squares",
    "minimize",
    "more_thuente",
    "newton",
    "path",
    "plot",
    "search",
    "ssbroyden",
    "standard_errors",
    "steepest_descent",
    "stochastic_armijo",
    "strong_wolfe",
    "sweep",
    "trace",
    "upgrade",
    "value_and_grad_from_state",
    "weak_wolfe",
    "with_gradient",
]

"""Fast, batched line searches for JAX and Optax."""

from jaxwolfe.api.forward_mode import forward_mode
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
from jaxwolfe.api.results import MinimizeResult, SearchResult
from jaxwolfe.api.search import search
from jaxwolfe.api.solvers import Solver, bfgs, conjugate_gradient, lbfgs, newton, steepest_descent
from jaxwolfe.api.state import value_and_grad_from_state
from jaxwolfe.api.sweep import sweep
from jaxwolfe.api.transformation import LineSearch
from jaxwolfe.diagnostics.check import check
from jaxwolfe.diagnostics.intervals import acceptable_steps
from jaxwolfe.diagnostics.plot import plot
from jaxwolfe.diagnostics.trace import trace
from jaxwolfe.searches.status import Status

__all__ = [
    "LineSearch",
    "MinimizeResult",
    "SearchResult",
    "Solver",
    "Status",
    "acceptable_steps",
    "backtracking",
    "bfgs",
    "check",
    "conjugate_gradient",
    "exact",
    "forward_mode",
    "goldstein",
    "hager_zhang",
    "lbfgs",
    "minimize",
    "more_thuente",
    "newton",
    "plot",
    "search",
    "steepest_descent",
    "stochastic_armijo",
    "strong_wolfe",
    "sweep",
    "trace",
    "value_and_grad_from_state",
    "weak_wolfe",
]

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
from jaxwolfe.api.transformation import LineSearch
from jaxwolfe.searches.status import Status

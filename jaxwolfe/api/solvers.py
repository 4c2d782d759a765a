"""Solvers: a direction rule and a line search, for `minimize` or as an Optax optimizer."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import optax

from jaxwolfe.api import transformation
from jaxwolfe.api.arguments import Bounds, Request
from jaxwolfe.api.linesearches import method_of, strong_wolfe
from jaxwolfe.api.state import LineSearchState
from jaxwolfe.api.transformation import Bound, LineSearch, remade
from jaxwolfe.backend import mesh_axes
from jaxwolfe.common import Flag, Leaves, PyTree, is_traced
from jaxwolfe.directions.bfgs import BFGS
from jaxwolfe.directions.conjugate_gradient import ConjugateGradient
from jaxwolfe.directions.from_optax import FromOptax
from jaxwolfe.directions.kron_lbfgs import MAX_AXIS, KronLBFGS
from jaxwolfe.directions.lbfgs import LBFGS
from jaxwolfe.directions.newton import Newton
from jaxwolfe.directions.rule import Context, Rule, feasible_direction
from jaxwolfe.directions.ssbroyden import SSBroyden
from jaxwolfe.directions.steepest_descent import SteepestDescent
from jaxwolfe.linalg import vectors
from jaxwolfe.linalg.box import restricted
from jaxwolfe.linalg.secant import free_change, pair_of
from jaxwolfe.searches.method import Method
from jaxwolfe.searches.noisy_wolfe import NoisyWolfe
from jaxwolfe.searches.options import check_concrete, whole
from jaxwolfe.searches.status import made_a_step
from jaxwolfe.tracing.reuse import differentiable


class SolverState(NamedTuple):
    """The Optax state of a solver. Its vectors are lists, in the order of the leaves of params."""

    last_params: Leaves
    last_grad: Leaves
    has_last: Flag
    """False at the start and after a failed search."""
    memory: Any
    search: LineSearchState


@jax.tree_util.register_pytree_node_class
class Solver(optax.GradientTransformationExtraArgs):
    """A solver: the `solver=` argument of `minimize`, a complete Optax optimizer, and a pytree.

    Make one with a factory such as `lbfgs`. It scales its direction so that a step of 1 is the
    right first trial, and its search's `max_step` is measured along that direction. After a failed
    search it drops its memory and tries the gradient; `ssbroyden` and `kron_lbfgs` first try
    shorter steps.
    """

    _rule: Rule
    _method: Method

    def __new__(cls, rule: Rule, method: Method) -> Self:
        init, update = (Bound(f, rule, method) for f in (_init, _update))
        self = super().__new__(cls, init, update)
        self._rule, self._method = rule, method
        return self

    def tree_flatten(self) -> tuple[tuple[Method, Rule], None]:
        return (self._method, self._rule), None

    @classmethod
    def tree_unflatten(cls, _: None, children: tuple[Method, Rule]) -> Self:
        method, rule = children
        return cls(rule, method)

    def __reduce__(self) -> tuple[Any, ...]:
        factory, options = FACTORIES[type(self._rule).__name__], dict(vars(self._rule))
        options = {name: options[name] for name in ("memory_size", "max_axis") if name in options}
        if isinstance(self._rule, FromOptax):
            options["direction"] = self._rule.transformation
        if not isinstance(self._method, NoisyWolfe):  # Only a default is.
            options["linesearch"] = LineSearch(self._method)
        return remade, (factory.__name__, options)

    def __repr__(self) -> str:
        return f"Solver({self._rule}, {self._method})"


def lbfgs(memory_size: int = 10, *, linesearch: LineSearch | None = None) -> Solver:
    """Limited-memory BFGS from a learnt diagonal matrix.

    It is the two-loop recursion of `optax.scale_by_lbfgs`, which credits Nocedal and Wright. A step
    without positive curvature is left out, so any search keeps it positive definite. The diagonal
    is used only where it fits clearly better than a scalar, as it does in raw units.

    Args:
        memory_size: How many of the last steps it learns from.
        linesearch: The default is `strong_wolfe()`.

    Examples:
        >>> loss = lambda x: jnp.sum((x - 3) ** 2)
        >>> opt, x = jaxwolfe.lbfgs(), jnp.zeros(2)
        >>> state = opt.init(x)
        >>> for _ in range(2):
        ...     updates, state = opt.update(jax.grad(loss)(x), state, x, value_fn=loss)
        ...     x = optax.apply_updates(x, updates)
        >>> print(x.round(4))
        [3. 3.]
    """
    return Solver(LBFGS(memory_size=_size("memory_size", memory_size)), method_of(linesearch))


def kron_lbfgs(
    memory_size: int = 10, *, max_axis: int = MAX_AXIS, linesearch: LineSearch | None = None
) -> Solver:
    """Limited-memory BFGS for networks of any size, with a preconditioner learnt for each leaf.

    Use it to train a smooth network on all its data, beyond the few thousand weights that suit
    `ssbroyden`. It rotates each axis of each leaf into a basis in which the Hessian is nearly
    diagonal, as Shampoo and SOAP do, but needs no learning rate. So keep the weights in their own
    shapes: one long vector has nothing to rotate.

    Args:
        memory_size: How many of the last steps it learns from.
        max_axis: A longer axis is not rotated. One that is takes two square matrices of its length.
        linesearch: The default is that of `ssbroyden`, which in an Optax loop may raise the loss.

    Examples:
        >>> loss = lambda w: jnp.sum(jnp.cosh(w @ jnp.tri(3) - 1))
        >>> fit = jaxwolfe.minimize(loss, jnp.zeros((2, 3)), solver=jaxwolfe.kron_lbfgs())
        >>> print(f"{fit.value:.3f}", fit.success)
        6.000 True
    """
    rule = KronLBFGS(
        memory_size=_size("memory_size", memory_size), max_axis=_size("max_axis", max_axis)
    )
    return Solver(rule, _noisy_by_default(linesearch))


def bfgs(*, linesearch: LineSearch | None = None) -> Solver:
    """Self-scaled BFGS with a dense matrix, for at most 4,096 real unknowns.

    A step without positive curvature is left out, so any search keeps it positive definite. It
    needs the fewest evaluations on small problems, and is the default for up to 32 unknowns.

    Args:
        linesearch: The default is `strong_wolfe()`.

    Examples:
        >>> fit = jaxwolfe.minimize(jnp.cos, 3.0, solver=jaxwolfe.bfgs())
        >>> print(f"{fit.params:.3f}")
        3.142
    """
    return Solver(BFGS(), method_of(linesearch))


def ssbroyden(*, linesearch: LineSearch | None = None) -> Solver:
    """Al-Baali's self-scaled Broyden method, for at most 16,384 real unknowns.

    Use it to train a smooth network of a few thousand weights on all its data, such as a
    physics-informed one. For a larger one, use `kron_lbfgs`. It keeps a dense matrix with a row and
    a column for each unknown: 16 MB for 2,000 of them in float32. In a jitted Optax loop, donate
    the state, so that the matrix is updated in place.

    Args:
        linesearch: The default is `strong_wolfe()`, with one addition for an Optax loop. Once
            rounding has made a search fail, a step with good slopes may raise the loss by up to 5%,
            and is `APPROXIMATE`. Pass `strong_wolfe()` yourself to forbid that.

    Examples:
        >>> fit = jaxwolfe.minimize(jnp.cos, 3.0, solver=jaxwolfe.ssbroyden())
        >>> print(f"{fit.params:.3f}")
        3.142
    """
    return Solver(SSBroyden(), _noisy_by_default(linesearch))


def conjugate_gradient(*, linesearch: LineSearch | None = None) -> Solver:
    """Hestenes–Stiefel conjugate gradients, restarted unless clearly downhill.

    Args:
        linesearch: The default is `strong_wolfe(c2=0.4)`: conjugacy needs steps near the minimum.

    Examples:
        >>> fit = jaxwolfe.minimize(jnp.cos, 3.0, solver=jaxwolfe.conjugate_gradient())
        >>> print(f"{fit.params:.3f}")
        3.142
    """
    default = strong_wolfe(c2=0.4)
    return Solver(ConjugateGradient(), method_of(default if linesearch is None else linesearch))


def newton(*, linesearch: LineSearch | None = None) -> Solver:
    """Newton's method through Hessian-vector products, up to 200 for each direction.

    The inner solve stops at negative curvature, so the direction is always downhill.

    Args:
        linesearch: The default is `strong_wolfe()`.

    Examples:
        >>> fit = jaxwolfe.minimize(jnp.cos, 3.0, solver=jaxwolfe.newton())
        >>> print(f"{fit.params:.3f}")
        3.142
    """
    return Solver(Newton(), method_of(linesearch))


def steepest_descent(*, linesearch: LineSearch | None = None) -> Solver:
    """Steps along the negative gradient.

    Args:
        linesearch: The default is `strong_wolfe(c2=0.4)`.

    Examples:
        >>> fit = jaxwolfe.minimize(jnp.cos, 3.0, solver=jaxwolfe.steepest_descent())
        >>> print(f"{fit.params:.3f}")
        3.142
    """
    default = strong_wolfe(c2=0.4)
    return Solver(SteepestDescent(), method_of(default if linesearch is None else linesearch))


def from_optax(
    direction: optax.GradientTransformation, *, linesearch: LineSearch | None = None
) -> Solver:
    """A solver that searches along the updates of any Optax transformation.

    So a training run gets what `minimize` has: `stop`, budgets and a status, and in a sweep no run
    waits for another. The transformation sees each accepted point once, and after a failed search
    begins again from its `init`. An uphill direction is searched backwards. What it freezes,
    as with `optax.set_to_zero`, stays as it is. `l1`, `curvature` and `path` do not work with it.

    Args:
        direction: Such as `optax.adam(1.0)`. Its hyperparameters may be traced. It gets `value` and
            `grad` as extra arguments, and must have no line search of its own.
        linesearch: The default is `strong_wolfe()`.

    Examples:
        >>> solver = jaxwolfe.from_optax(optax.adam(1.0))
        >>> fit = jaxwolfe.minimize(lambda x: jnp.sum(jnp.cosh(x - 1)), jnp.zeros(2), solver=solver)
        >>> print(fit.params.round(3), fit.success)
        [1. 1.] True
    """
    if isinstance(direction, Solver | LineSearch):
        raise TypeError(
            "from_optax takes an Optax direction, such as optax.adam(1.0). Pass a jaxwolfe solver "
            "as solver= itself, and a search as from_optax(direction, linesearch=search)."
        )
    if not isinstance(direction, optax.GradientTransformation):
        raise TypeError(
            "direction must be an Optax transformation, such as optax.adam(1.0), got "
            f"{type(direction).__name__}."
        )
    return Solver(FromOptax(transformation=direction), method_of(linesearch, adapts=True))


FACTORIES: dict[str, Callable[..., Solver]] = {
    "LBFGS": lbfgs,
    "KronLBFGS": kron_lbfgs,
    "BFGS": bfgs,
    "SSBroyden": ssbroyden,
    "ConjugateGradient": conjugate_gradient,
    "Newton": newton,
    "SteepestDescent": steepest_descent,
    "FromOptax": from_optax,
}
"""By the name of the rule, which a stored curvature holds."""


def _size(name: str, size: Any) -> int | None:
    """An option that sets the shape of the state. If it is traced, only `init` can object."""
    if is_traced(size):
        return None
    if isinstance(size, LineSearch) or size is None:
        raise TypeError(f"{name} must be a number. Pass a search as linesearch=.")
    check_concrete([whole(name, 1)], {name: size})
    return int(size)


def _noisy_by_default(linesearch: LineSearch | None) -> Method:
    return NoisyWolfe(**vars(method_of(None))) if linesearch is None else method_of(linesearch)


def parts_of(solver: Solver) -> tuple[Rule, Method]:
    """What is behind a `solver=` argument."""
    if not isinstance(solver, Solver):
        raise TypeError(
            "solver must be the result of a jaxwolfe solver factory, such as jaxwolfe.lbfgs() or "
            f"jaxwolfe.lbfgs(linesearch=...), got {type(solver).__name__}. For an Optax direction, "
            "write jaxwolfe.from_optax(optax.adam(1.0), linesearch=jaxwolfe.strong_wolfe())."
        )
    return solver._rule, solver._method


def check_has_curvature(solver: Solver, who_needs: str) -> None:
    if not parts_of(solver)[0].has_curvature:
        raise ValueError(
            f"{who_needs} one of jaxwolfe's own solvers, such as solver=jaxwolfe.lbfgs(), not one "
            "from from_optax."
        )


def _init(rule: Rule, method: Method, params: PyTree) -> SolverState:
    leaves, skeleton = transformation.split_masked(params)
    rule = rule.for_params(leaves, skeleton)
    state = SolverState(
        last_params=vectors.zeros_like(leaves),
        last_grad=vectors.zeros_like(leaves),
        has_last=jnp.zeros((), bool),
        memory=rule.stored(rule.blank(vectors.widen(leaves))),
        search=transformation.init_state(method, params),
    )
    return mesh_axes.vary(state, mesh_axes.varying_axes(leaves))


def _update(rule: Rule, method: Method, /, *args: Any, **kwargs: Any) -> tuple[PyTree, SolverState]:
    return update_within(rule, method, (None, None), *args, **kwargs)


def update_within(
    rule: Rule,
    method: Method,
    bounds: Bounds,
    /,
    updates: PyTree,
    state: SolverState,
    params: PyTree = None,
    **keywords: Any,
) -> tuple[PyTree, SolverState]:
    request, skeleton = transformation.read_request(
        method, bounds, updates, params, keywords, takes_gradient=True, order=rule.order
    )
    transformation.check_format(method, state.search)
    scaled, state = _step(request, rule.for_params(request.params, skeleton), state)
    return transformation.restore_updates(scaled, updates, skeleton, request), state


@differentiable()
def _step(request: Request, rule: Rule, state: SolverState) -> tuple[Leaves, SolverState]:
    """One iteration. The incoming updates are the gradient, as earlier links have left it."""
    params, grad = request.params, vectors.cast_like(request.direction, request.params)
    box, s = request.box, vectors.subtract(params, state.last_params)
    y = free_change(s, vectors.subtract(grad, state.last_grad), params, box)
    pair = pair_of(s, y, state.has_last, box)
    inside = params if box is None else box.clip(params)
    failed = ~made_a_step(state.search.info.status)
    memory = rule.learn(rule.restored(state.memory), pair, forget=failed, step=None)

    def hessian() -> Callable[[Leaves], Leaves]:
        # A leaf whose gradient was set to zero is frozen; the Hessian must not move it.
        frozen = [jnp.all(leaf == 0) for leaf in grad]
        return restricted(frozen, request.objective.hessian_product(inside))

    context = Context(
        params=inside,
        value=request.value,
        grad=vectors.widen(grad),
        pair=pair,
        hessian=hessian,
        needed=jnp.ones((), bool),
    )
    memory, direction = feasible_direction(rule, memory, context, box)
    direction = vectors.cast_like(direction, request.direction)
    scaled, search = transformation.scale_by_search(
        request._replace(direction=direction), state.search
    )
    return scaled, SolverState(
        params, grad, made_a_step(search.info.status), rule.stored(memory), search
    )

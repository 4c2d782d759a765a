"""Which conditions one step meets, and whether the gradient can be trusted."""

import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxwolfe.api import scipy_habits
from jaxwolfe.api.linesearches import method_of, strong_wolfe
from jaxwolfe.common import Flag, Option, PyTree, Scalar, is_traced
from jaxwolfe.diagnostics import sampling
from jaxwolfe.inputs import trees
from jaxwolfe.inputs.trees import Skeleton
from jaxwolfe.linalg import vectors
from jaxwolfe.loops.search import SearchProblem
from jaxwolfe.objective.objective import Point
from jaxwolfe.searches import conditions, options
from jaxwolfe.searches.conditions import Origin, Trial
from jaxwolfe.searches.method import WolfeMethod
from jaxwolfe.tracing.reuse import compiled

NUM_SPACINGS = 20
"""Finite differences are tried at this many spacings, each a quarter of the one before."""

SLOPE_TOLERANCE = 0.01
"""The relative gap between a slope and a finite difference that still counts as agreement."""

BLUNT = 0.25
"""A finite difference whose error is more than this share of the slope confirms nothing."""

ROUNDING_ULPS = 8.0
"""The error assumed in a difference of two values, in units of their last place."""


class Check(NamedTuple):
    """What holds at one step. A margin is 0 or more where its inequality holds."""

    armijo: Flag
    weak_wolfe: Flag
    strong_wolfe: Flag
    armijo_margin: Scalar
    """φ(0) + c1·α·φ'(0) − φ(α)."""
    weak_curvature_margin: Scalar
    """φ'(α) − c2·φ'(0)."""
    strong_curvature_margin: Scalar
    """c2·|φ'(0)| − |φ'(α)|."""
    gradient_ok: Flag
    """False if a slope is not finite, or a finite difference contradicts it or cannot tell."""
    slopes: jax.Array
    """φ'(0) and φ'(α), from the gradient."""
    finite_differences: jax.Array
    """φ'(0) and φ'(α), from the values."""


@scipy_habits.explained()
def check(
    fun: Callable[..., Any],
    params: PyTree,
    direction: PyTree,
    step: Option,
    *,
    c1: Option = 1e-4,
    c2: Option = 0.9,
    args: tuple[Any, ...] = (),
) -> Check:
    """Which of the Armijo and Wolfe conditions `step` meets, and by what margins.

    It also compares the slopes with finite differences of the values: a wrong gradient is the
    usual cause of a `STALLED` search. A kink at either point counts as a disagreement.

    A NaN or infinite gradient makes `gradient_ok` false too. Outside `jit` and `vmap`, a
    `RuntimeWarning` then names its leaf and the usual causes. Others say when the values are too
    coarse to confirm a slope, or when a complex direction lacks its conjugate.

    Args:
        fun: `fun(params, *args)` returns a real scalar.
        params: The start: any pytree.
        direction: A pytree like `params`.
        step: The step to judge.
        c1: The share of the tangent's decrease that a step must achieve.
        c2: The share of the first slope that may remain.
        args: Further arguments of `fun`.

    Returns:
        A record of the booleans `armijo`, `weak_wolfe` and `strong_wolfe`; of `armijo_margin`,
            `weak_curvature_margin` and `strong_curvature_margin`, each ≥ 0 where it holds; and of
            `gradient_ok`, which compares `slopes` with `finite_differences` at 0 and at `step`.

    Examples:
        >>> verdict = jaxwolfe.check(lambda x: x**2, 1.0, -2.0, step=1.0)
        >>> bool(verdict.armijo), bool(verdict.gradient_ok)
        (False, True)
    """
    method = method_of(strong_wolfe(c1, c2))
    line, shapes = sampling.line_through(fun, params, direction, method, args)
    options.check_concrete([options.between("step", -math.inf, math.inf)], {"step": step})
    eps = vectors.epsilon([line.params, line.objective.value_type])
    step = options.as_scalar("step", step, line.method.c1.dtype)
    verdict, cannot_tell = _check(line, step, eps)
    if is_traced(verdict):
        return verdict
    if not jnp.isfinite(verdict.slopes).all():
        start, end = (sampling.point_at(line, at) for at in (jnp.zeros_like(step), step))
        skeleton = shapes.params
        # A step out of the domain is only too long.
        if not _warn_if_not_finite("at the start", start, skeleton) and jnp.isfinite(end.value):
            _warn_if_not_finite("at the step", end, skeleton)
    elif cannot_tell:
        warnings.warn(
            "check cannot tell whether the gradient is right: rounding or NaN hides how the value "
            f"changes. The slopes are {verdict.slopes}, and the finite differences "
            f"{verdict.finite_differences}. Try a shorter step, or float64.",
            RuntimeWarning,
            stacklevel=3,
        )
    if _lacks_conjugate(line):
        warnings.warn(
            "The direction follows jax.grad, but for complex parameters the loss falls along minus "
            "its conjugate. Take grad = jax.tree.map(jnp.conj, grad), and use that everywhere.",
            RuntimeWarning,
            stacklevel=3,
        )
    return verdict


def _lacks_conjugate(line: SearchProblem) -> bool:
    """Whether the direction is parallel to `jax.grad`, and that is not the steepest direction."""
    if not any(map(jnp.iscomplexobj, line.params)):
        return False
    ascent, direction = sampling.point_at(line, jnp.zeros(())).grad, line.direction

    def is_parallel(grad: PyTree) -> Flag:
        lengths = vectors.norm(grad) * vectors.norm(direction)
        return jnp.abs(vectors.dot(grad, direction)) > (1 - SLOPE_TOLERANCE) * lengths

    return bool(is_parallel(vectors.conj(ascent)) & ~is_parallel(ascent))


@compiled(2)
def _check(line: SearchProblem, step: Scalar, eps: float) -> tuple[Check, Flag]:
    """The record, and whether a slope can be neither confirmed nor refuted."""
    ends = sampling.sample(line, jnp.stack([jnp.zeros_like(step), step]))
    origin, trial = Origin(ends.value[0], ends.slope[0]), Trial(*(field[1] for field in ends))
    decrease = -conditions.decrease_error(origin, trial, line.method.c1)
    assert isinstance(line.method, WolfeMethod)
    weak = -conditions.weak_curvature_error(origin, trial, line.method.c2)
    strong = -conditions.strong_curvature_error(origin, trial, line.method.c2)
    armijo = jnp.isfinite(trial.value) & (decrease >= 0)

    # The widest spacing covers the step, and changes the parameters by about their own size.
    size = jnp.maximum(vectors.largest(line.params), 1) / vectors.largest(line.direction)
    widest = jnp.maximum(jnp.abs(step), jnp.where(jnp.isfinite(size), size, 1).astype(step.dtype))
    estimates, errors, nearby = jax.lax.map(
        lambda at: _finite_difference(line, at, widest, eps), ends.step
    )
    gap = jnp.abs(estimates - ends.slope)
    # Next to the slope at the start, which sets the scale of both conditions.
    scale = jnp.maximum(jnp.abs(ends.slope), jnp.abs(origin.slope))
    disagrees = gap > SLOPE_TOLERANCE * scale + 2 * errors
    # At a minimum the slope is 0, so there the error is set against the slopes around it.
    is_sharp = errors <= jnp.maximum(BLUNT * scale, SLOPE_TOLERANCE * nearby)
    agrees = (jnp.isfinite(errors) & is_sharp) | (gap <= SLOPE_TOLERANCE * scale)
    matters = jnp.isfinite(ends.value) | (ends.step == 0)  # A step out of the domain is too long.
    cannot_tell = jnp.any(matters & ~agrees & ~disagrees)
    broken = matters & ~jnp.isfinite(ends.slope)
    verdict = Check(
        armijo=armijo,
        weak_wolfe=armijo & (weak >= 0),
        strong_wolfe=armijo & (strong >= 0),
        armijo_margin=decrease,
        weak_curvature_margin=weak,
        strong_curvature_margin=strong,
        gradient_ok=~jnp.any(disagrees | broken) & ~cannot_tell,
        slopes=ends.slope,
        finite_differences=estimates,
    )
    return verdict, cannot_tell


def _finite_difference(
    line: SearchProblem, step: Scalar, widest: Scalar, eps: float
) -> tuple[Scalar, Scalar, Scalar]:
    """The most accurate central difference at `step`, its error, and the slope at its ends."""
    spacings = widest * 0.25 ** jnp.arange(NUM_SPACINGS, dtype=step.dtype)
    both = sampling.sample(line, jnp.concatenate([step + spacings, step - spacings]))
    ahead, behind = jnp.split(both.value, 2)
    estimates = (ahead - behind) / (2 * spacings)
    # Rounding moves each value by its last digits, and each point by those of the parameters.
    steepest = jnp.abs(both.slope).reshape(2, -1).max(0)
    span = vectors.largest(line.params) / vectors.largest(line.direction)
    shift = jnp.abs(step) + span.astype(step.dtype)
    blur = jnp.maximum(jnp.abs(ahead), jnp.abs(behind)) + steepest * shift
    rounding = ROUNDING_ULPS * eps * blur / spacings
    errors = jnp.abs(jnp.diff(estimates)) + rounding[1:]
    errors = jnp.where(jnp.isfinite(errors), errors, jnp.inf)
    # From afar, φ can look smooth with quite another slope, so a spacing counts only if it agrees
    # with all the narrower ones.
    estimates = estimates[1:]
    apart = jnp.abs(estimates[:, None] - estimates[None]) > errors[:, None] + errors[None]
    errors = jnp.where(jnp.triu(apart).any(1), jnp.inf, errors)
    best = jnp.argmin(errors)
    return estimates[best], errors[best], steepest[1:][best]


CAUSES = """The usual causes are:
- sqrt, norm, log or a power x**h at 0. Add a small number inside, or leave that point out.
- jnp.where(ok, f(x), 0) where f is NaN or infinite. Write jnp.where(ok, f(jnp.where(ok, x, 1)), 0).
- An exp that overflows, as in 1 / (1 + exp(z)). Use jax.nn.sigmoid, softplus or logsumexp.
- A NaN in the data.
jax.debug_nans(True) finds the operation."""


def _warn_if_not_finite(place: str, point: Point, skeleton: Skeleton) -> bool:
    """Warn if the gradient at `point` is not finite, and say whether it did."""
    assert point.grad is not None
    names, found = trees.leaf_names("params", point.params, skeleton), []
    for name, grad in zip(names, map(np.asarray, point.grad), strict=True):
        for kind, flags in [("NaN", np.isnan(grad)), ("infinite", np.isinf(grad))]:
            if flags.any():
                index = str(np.argwhere(flags)[0].tolist()) if grad.ndim else ""
                more = f" and {flags.sum() - 1} more of its entries" if flags.sum() > 1 else ""
                found.append(f"{kind} for {name}{index}{more}")
    if found:
        value = "" if jnp.isfinite(point.value) else f" The value there is {point.value}."
        message = f"The gradient {place} is {'; '.join(found)}.{value} {CAUSES}"
        warnings.warn(message, RuntimeWarning, stacklevel=4)
    return bool(found)

"""The factories that make a `LineSearch`."""

import math
from typing import Any

import numpy as np

from jaxwolfe.api.transformation import LineSearch
from jaxwolfe.common import Option, is_traced
from jaxwolfe.inputs import conversion
from jaxwolfe.searches.backtracking import MIN_CAPACITY, Backtracking
from jaxwolfe.searches.exact import Exact
from jaxwolfe.searches.first_trial import ADAPTIVE, STRATEGIES
from jaxwolfe.searches.goldstein import Goldstein
from jaxwolfe.searches.hager_zhang import HagerZhang
from jaxwolfe.searches.method import Method
from jaxwolfe.searches.more_thuente import MoreThuente
from jaxwolfe.searches.options import check_concrete, whole
from jaxwolfe.searches.stochastic_armijo import StochasticArmijo
from jaxwolfe.searches.zoom import StrongWolfe, WeakWolfe

MAX_EVALS = 64
"""Enough to halve a step through all the digits of a float64."""


def strong_wolfe(
    c1: Option = 1e-4,
    c2: Option = 0.9,
    *,
    initial_step: Option = ADAPTIVE,
    max_step: Option = math.inf,
    max_evals: Option = MAX_EVALS,
    noise: Option = None,
) -> LineSearch:
    """Accepts φ(α) ≤ φ(0) + c1·α·φ'(0) and |φ'(α)| ≤ c2·|φ'(0)|, with 0 < c1 ≤ c2 < 1.

    Brackets such a step, then zooms in on it by safeguarded interpolation. That is the plan of
    `optax.scale_by_zoom_linesearch`, which credits Nocedal and Wright.

    Args:
        c1: The share of the tangent's decrease that a step must achieve.
        c2: The share of the first slope that may remain. A smaller one ends nearer the minimum.
        initial_step: The first trial: a number, or a rule for an Optax loop. `"adaptive"` learns it
            from the searches before, and takes cautious steps on minibatches. It is 1 in `search`
            and in our own solvers. `"previous"` takes the last step, and `"interpolate"` aims for
            the last decrease; those two take 1 at first, and after a failure.
        max_step: No trial is longer.
        max_evals: The most trials in one search.
        noise: The relative error in the loss. A step that changes the loss by less is judged by its
            slopes, and is `APPROXIMATE`; 0 turns that off. By default it follows from the dtype,
            and `minimize` also measures it.

    Examples:
        >>> loss = lambda x: jnp.sum(x**2)
        >>> opt = optax.chain(optax.sgd(1.0), jaxwolfe.strong_wolfe())
        >>> x = jnp.array([1.0, 2.0])
        >>> state = opt.init(x)
        >>> for _ in range(5):
        ...     value, grad = jaxwolfe.value_and_grad_from_state(loss)(x, state=state)
        ...     updates, state = opt.update(grad, state, x, value=value, grad=grad, value_fn=loss)
        ...     x = optax.apply_updates(x, updates)
        >>> print(loss(x) < 1e-10)
        True
    """
    return _build(StrongWolfe, initial_step, max_step, max_evals, c1=c1, c2=c2, noise=noise)


def weak_wolfe(
    c1: Option = 1e-4,
    c2: Option = 0.9,
    *,
    initial_step: Option = ADAPTIVE,
    max_step: Option = math.inf,
    max_evals: Option = MAX_EVALS,
    noise: Option = None,
) -> LineSearch:
    """Accepts φ(α) ≤ φ(0) + c1·α·φ'(0) and φ'(α) ≥ c2·φ'(0), with 0 < c1 ≤ c2 < 1.

    The method of `strong_wolfe`. The slope may jump past 0, so it also works at kinks.

    Args:
        c1: The share of the tangent's decrease that a step must achieve.
        c2: The share of the first slope that may remain. A smaller one ends nearer the minimum.
        initial_step: As in `strong_wolfe`.
        max_step: No trial is longer.
        max_evals: The most trials in one search.
        noise: As in `strong_wolfe`.

    Examples:
        >>> found = jaxwolfe.search(lambda x: abs(x), 1.0, -1.5, linesearch=jaxwolfe.weak_wolfe())
        >>> print(found.step, found.success)
        1.0 True
    """
    return _build(WeakWolfe, initial_step, max_step, max_evals, c1=c1, c2=c2, noise=noise)


def backtracking(
    c1: Option = 1e-4,
    *,
    shrink: Option = None,
    memory: Option = 1,
    store_grad: bool = True,
    initial_step: Option = ADAPTIVE,
    max_step: Option = math.inf,
    max_evals: Option = MAX_EVALS,
) -> LineSearch:
    """Accepts φ(α) ≤ φ(0) + c1·α·φ'(0). It never goes beyond its first trial.

    In an Optax loop that trial adapts, so the steps can grow. With `initial_step="previous"` they
    only shrink, until one gains nothing.

    Args:
        c1: The share of the tangent's decrease that a step must achieve.
        shrink: The factor from one trial to the next. `None` interpolates.
        memory: φ(0) on the right is replaced by the largest of this many recent values, so
            with more than 1 the loss may rise. A traced value counts up to 32.
        store_grad: If false, no trial takes a gradient and the result has none.
        initial_step: As in `strong_wolfe`.
        max_step: No trial is longer.
        max_evals: The most trials in one search.

    Examples:
        >>> found = jaxwolfe.search(lambda x: x**2, 1.0, -2.0, linesearch=jaxwolfe.backtracking())
        >>> print(found.step, found.success)
        0.5 True
    """
    check_concrete([whole("memory", 1)], {"memory": memory})
    known = memory is not None and not is_traced(memory)
    return _build(
        Backtracking,
        initial_step,
        max_step,
        max_evals,
        c1=c1,
        shrink=shrink,
        memory=memory,
        capacity=max(MIN_CAPACITY, int(np.max(memory))) if known else MIN_CAPACITY,
        store_grad=bool(store_grad),
    )


def more_thuente(
    c1: Option = 1e-4,
    c2: Option = 0.9,
    *,
    initial_step: Option = ADAPTIVE,
    max_step: Option = math.inf,
    max_evals: Option = MAX_EVALS,
    noise: Option = None,
) -> LineSearch:
    """Accepts the steps of `strong_wolfe`, and finds one as Moré and Thuente (1994) do.

    Its trials are those of MINPACK-2 and SciPy, as long as the values are finite and above noise.

    Args:
        c1: The share of the tangent's decrease that a step must achieve.
        c2: The share of the first slope that may remain. A smaller one ends nearer the minimum.
        initial_step: As in `strong_wolfe`.
        max_step: No trial is longer.
        max_evals: The most trials in one search.
        noise: As in `strong_wolfe`.

    Examples:
        >>> found = jaxwolfe.search(lambda x: x**2, 1.0, -2.0, linesearch=jaxwolfe.more_thuente())
        >>> print(f"{found.step:.2f}", found.success)
        0.50 True
    """
    return _build(MoreThuente, initial_step, max_step, max_evals, c1=c1, c2=c2, noise=noise)


def hager_zhang(
    c1: Option = 0.1,
    c2: Option = 0.9,
    *,
    initial_step: Option = ADAPTIVE,
    max_step: Option = math.inf,
    max_evals: Option = MAX_EVALS,
    noise: Option = None,
) -> LineSearch:
    """Accepts the steps of `weak_wolfe`, with c1 < 1/2, by Hager and Zhang's (2005) secants.

    Their approximate Wolfe conditions, (2·c1 − 1)·φ'(0) ≥ φ'(α) ≥ c2·φ'(0) with the value within
    `noise` of the start's, give `APPROXIMATE`.

    Args:
        c1: The share of the tangent's decrease that a step must achieve.
        c2: The share of the first slope that may remain. A smaller one ends nearer the minimum.
        initial_step: As in `strong_wolfe`.
        max_step: No trial is longer.
        max_evals: The most trials in one search.
        noise: As in `strong_wolfe`.

    Examples:
        >>> found = jaxwolfe.search(lambda x: x**2, 1.0, -2.0, linesearch=jaxwolfe.hager_zhang())
        >>> print(found.step, found.success)
        0.5 True
    """
    return _build(HagerZhang, initial_step, max_step, max_evals, c1=c1, c2=c2, noise=noise)


def goldstein(
    c1: Option = 0.25,
    *,
    store_grad: bool = True,
    initial_step: Option = ADAPTIVE,
    max_step: Option = math.inf,
    max_evals: Option = MAX_EVALS,
) -> LineSearch:
    """Accepts φ(0) + (1 − c1)·α·φ'(0) ≤ φ(α) ≤ φ(0) + c1·α·φ'(0), with 0 < c1 < 1/2.

    It refuses short steps by their values alone.

    Args:
        c1: The share of the tangent's decrease that a step must achieve.
        store_grad: If false, no trial takes a gradient and the result has none.
        initial_step: As in `strong_wolfe`.
        max_step: No trial is longer.
        max_evals: The most trials in one search.

    Examples:
        >>> found = jaxwolfe.search(lambda x: x**2, 1.0, -2.0, linesearch=jaxwolfe.goldstein())
        >>> print(found.step, found.success)
        0.5 True
    """
    return _build(Goldstein, initial_step, max_step, max_evals, c1=c1, store_grad=bool(store_grad))


def exact(
    tol: Option = None,
    *,
    initial_step: Option = ADAPTIVE,
    max_step: Option = math.inf,
    max_evals: Option = MAX_EVALS,
    noise: Option = None,
) -> LineSearch:
    """Accepts a local minimiser: φ(α) < φ(0) and |φ'(α)| ≤ tol·|φ'(0)|.

    Args:
        tol: The share of the first slope that may remain. The default is the root of the epsilon.
        initial_step: As in `strong_wolfe`.
        max_step: No trial is longer.
        max_evals: The most trials in one search.
        noise: As in `strong_wolfe`.

    Examples:
        >>> found = jaxwolfe.search(lambda x: x**2, 1.0, -2.0, linesearch=jaxwolfe.exact())
        >>> print(found.step, found.success)
        0.5 True
    """
    return _build(Exact, initial_step, max_step, max_evals, tol=tol, noise=noise)


def stochastic_armijo(
    c1: Option = 0.5, *, max_step: Option = math.inf, max_evals: Option = MAX_EVALS
) -> LineSearch:
    """Accepts φ(α) ≤ φ(0) + c1·α·φ'(0) on the current minibatch. It needs no learning rate.

    For training, prefer `armijo_adam`, which adds momentum and decay to this search.

    With `c1` = 1/2 no step goes beyond the minimum of its batch, which would undo the others. The
    first trial grows by 3% while it is accepted, and retreats when it is not; at the very start it
    is Polyak's step. So the path does not depend on the scale of the loss. No trial takes a
    gradient, and no value is carried from one batch to the next.

    Args:
        c1: The share of the tangent's decrease that a step must achieve.
        max_step: No trial is longer.
        max_evals: The most trials in one search.

    Examples:
        >>> loss = lambda w, batch: jnp.mean((batch - w) ** 2)
        >>> opt = optax.chain(optax.sgd(1.0), jaxwolfe.stochastic_armijo())
        >>> w, batch = jnp.array(0.0), jnp.array([2.0, 2.0])
        >>> value, grad = jax.value_and_grad(loss)(w, batch)
        >>> updates, state = opt.update(
        ...     grad, opt.init(w), w, value=value, grad=grad, value_fn=loss, batch=batch
        ... )
        >>> float(updates)
        1.0
    """
    return _build(StochasticArmijo, 1.0, max_step, max_evals, c1=c1, store_grad=False)


def method_of(linesearch: LineSearch | None, adapts: bool = False) -> Method:
    """The method behind a `linesearch=` argument; by default that of `strong_wolfe()`.

    Unless the caller `adapts`, an adaptive first trial is 1.
    """
    if linesearch is None:
        linesearch = _DEFAULT
    if not isinstance(linesearch, LineSearch):
        raise TypeError(
            "linesearch must be the result of a jaxwolfe factory, such as "
            f"jaxwolfe.strong_wolfe(), got {type(linesearch).__name__}."
        )
    return linesearch._method if adapts else linesearch._method.without_adapting()


_OPTIONAL = ("noise", "shrink", "tol")


def _build(
    kind: type[Method], initial_step: Option, max_step: Option, max_evals: Option, **others: Any
) -> LineSearch:
    rule = initial_step if isinstance(initial_step, str) else None
    if rule is not None and rule not in STRATEGIES:
        raise ValueError(
            f"initial_step must be a number or one of {list(STRATEGIES)}, got {initial_step!r}."
        )
    given = {"initial_step": 1.0 if rule else initial_step, "max_step": max_step}
    given |= {"max_evals": max_evals, **others}
    for name, value in given.items():
        if value is None and name not in _OPTIONAL:
            raise TypeError(f"{name} must be a number, got None.")
    method = kind(first_trial_rule=rule, **{k: conversion.copied(k, v) for k, v in given.items()})
    check_concrete(method.requirements, vars(method))
    return LineSearch(method)


_DEFAULT = strong_wolfe()

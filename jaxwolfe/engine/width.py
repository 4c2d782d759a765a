"""How many lanes a pool gets, from the sizes of the arrays in the objective."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
from jax.extend.core import Jaxpr, Var, jaxprs_in_params

from jaxwolfe.backend.cpu import kernel
from jaxwolfe.engine import unbatched
from jaxwolfe.engine.problem import Problem

ARRAY_BYTES = 512 * 1024
"""The size aimed at for the largest array of an evaluation, over all lanes. From about here XLA
splits a kernel over the cores, and beyond it the array falls out of their caches."""

STATE_BYTES = 8 * 1024 * 1024
"""The most that the loop's own state, such as a BFGS matrix, may take over all lanes."""

MAX_WIDTH = 256
"""Enough to hide the fixed cost of an iteration. More lanes only stand idle at the end."""

FEW_ROUNDS = 4
"""A batch that fills the lanes at most this often is cut into equal rounds, none half idle."""

SHARED_READS = 1e9
"""A pool of solves takes several seconds more to compile. It repays them once the data that its
lanes share, times the problems, come to this many bytes..."""

LONG_BATCH = 8192
"""...or, before JAX 0.12, on this many problems: there an unbatched loop is many small kernels."""

CALLBACKS = frozenset(["pure_callback", "buffer_callback"])
"""A call to the host costs the same for one lane as for many."""

DEVICE_WIDTH, DEVICE_BYTES = 1 << 14, 1 << 28
"""On an accelerator: enough lanes to occupy every core, within this much memory for one array."""


class _Bytes(NamedTuple):
    own: int
    """The largest array of an evaluation that differs from lane to lane."""
    shared: int
    state: int


def for_cpu(problem: Problem, mapped: Problem, size: int) -> int:
    """The width for `size` problems like `problem`. `mapped` flags the leaves that differ."""
    if unbatched.is_small(problem):
        return 1  # One kernel for the whole batch is quicker than a pool, to compile and to run.
    own, shared, state = _measure(problem, mapped)
    calls_back = not CALLBACKS.isdisjoint(problem.objective.program.structure.primitives)
    is_long = shared * size >= SHARED_READS or (size >= LONG_BATCH and not kernel.XLA_FINDS_KERNELS)
    if problem.has_stragglers and not (is_long or calls_back):
        return 1
    # All lanes read the shared data at once, so the more there is, the more lanes pay off.
    budgets = max(ARRAY_BYTES, shared) // own, max(STATE_BYTES, shared) // state
    width = max(1, min(MAX_WIDTH, *budgets))
    if width >= 8:
        width -= width % 8  # Whole SIMD registers.
    rounds = math.ceil(size / width)
    return math.ceil(size / rounds) if rounds <= FEW_ROUNDS else width


def for_accelerator(problem: Problem, mapped: Problem) -> int:
    own, _, state = _measure(problem, mapped)
    return max(1, min(DEVICE_WIDTH, DEVICE_BYTES // max(own, state)))


def _measure(problem: Problem, mapped: Problem) -> _Bytes:
    varies = [*[True] * len(problem.params), *mapped.objective.data]
    variables = problem.objective.jaxpr.invars
    return _Bytes(
        own=max(1, _largest_own(problem.objective.jaxpr, variables, varies)),
        shared=sum(_bytes(v.aval) for v, flag in zip(variables, varies, strict=True) if not flag),
        state=sum(map(_bytes, jax.tree.leaves(jax.eval_shape(problem.start)))),
    )


def _bytes(kind: Any) -> int:
    return math.prod(kind.shape) * kind.dtype.itemsize if hasattr(kind, "dtype") else 0


def _largest_own(jaxpr: Jaxpr, variables: Sequence[Var], varies: Sequence[bool]) -> int:
    """The bytes of the largest array in `jaxpr` that differs from lane to lane."""
    own = {variable for variable, flag in zip(variables, varies, strict=True) if flag}
    inside = 0
    for equation in jaxpr.eqns:
        flags = [isinstance(atom, Var) and atom in own for atom in equation.invars]
        if any(flags):
            own.update(equation.outvars)
            for inner in jaxprs_in_params(equation.params):
                # A `cond` or a `while` has operands of its own in front.
                passed = ([False] * len(inner.invars) + flags)[len(flags) :]
                inside = max(inside, _largest_own(inner, inner.invars, passed))
    return max([inside, *(_bytes(variable.aval) for variable in own)])

"""How many lanes a pool gets, from the sizes of the arrays in the objective."""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax

from jaxwolfe.backend import jaxprs, platforms, primitives
from jaxwolfe.backend.cpu import kernel
from jaxwolfe.backend.jaxprs import Jaxpr, JaxprEqn
from jaxwolfe.engine.problem import Problem, is_small, started
from jaxwolfe.tracing import cost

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
"""A wide pool of solves finishes its stragglers in a second loop, which doubles the compiling. It
repays that once the data that its lanes share, times the problems, come to this many bytes."""

NARROW, COSTLY_BATCH = 4, 2e8
"""A pool this narrow has no such loop, and takes about a second more to compile than one lane. It
repays that on a batch whose evaluations, one for each problem, come to this much work."""

LONG_BATCH = 8192
"""Unless XLA finds kernels by itself, an unbatched loop is many small ones. Then this many problems
repay a pool too."""

DEVICE_WIDTH, DEVICE_SHARE = 1 << 14, 0.25
"""On an accelerator: enough lanes to occupy every core, within this share of its memory."""

STATE_COPIES = 4
"""A pool holds the lanes' states, their successors, and the blank ones of a refill."""


class _Bytes(NamedTuple):
    own: int
    """The largest array of an evaluation that differs from lane to lane."""
    all_own: int
    """All such arrays together. The backward pass may need any of them."""
    shared: int
    state: int


def for_cpu(problem: Problem, mapped: Problem, size: int) -> int:
    """The width for `size` problems like `problem`. `mapped` flags the leaves that differ."""
    # One kernel for the whole batch is quicker than a pool, unless lanes could share a matrix.
    if is_small(problem, max_matrix=kernel.LIBRARY_SIZE):
        return 1
    own, _, shared, state = _measure(problem, mapped)
    # A call to the host costs the same for one lane as for many.
    calls_back = problem.objective.program.structure.has_any(primitives.PURE_CALLBACKS)
    is_long = shared * size >= SHARED_READS or (size >= LONG_BATCH and not kernel.XLA_FINDS_KERNELS)
    most = MAX_WIDTH
    if problem.has_stragglers and not (is_long or calls_back):
        is_costly = size * cost.work(problem.objective.jaxpr) >= COSTLY_BATCH
        most = NARROW if is_costly and shared >= ARRAY_BYTES else 1
    # All lanes read the shared data at once, so the more there is, the more lanes pay off.
    budgets = max(ARRAY_BYTES, shared) // own, max(STATE_BYTES, shared) // state
    width = max(1, min(most, *budgets))
    if width >= 8:
        width -= width % 8  # Whole SIMD registers.
    rounds = math.ceil(size / width)
    return math.ceil(size / rounds) if rounds <= FEW_ROUNDS else width


def for_accelerator(problem: Problem, mapped: Problem) -> int:
    sizes = _measure(problem, mapped)
    lanes = DEVICE_SHARE * platforms.device_memory() / (sizes.all_own + STATE_COPIES * sizes.state)
    return max(1, int(min(DEVICE_WIDTH, lanes)))


def _measure(problem: Problem, mapped: Problem) -> _Bytes:
    varies = [*[True] * len(problem.params), *mapped.objective.data]
    variables = problem.objective.jaxpr.invars
    own = _own_arrays(problem.objective.jaxpr, varies)
    return _Bytes(
        own=max(1, *(size for size, _ in own)),
        all_own=sum(size * count for size, count in own),
        shared=sum(_bytes(v.aval) for v, flag in zip(variables, varies, strict=True) if not flag),
        state=sum(map(_bytes, jax.tree.leaves(jax.eval_shape(lambda: started(problem))))),
    )


def _bytes(kind: Any) -> int:
    return math.prod(kind.shape) * kind.dtype.itemsize if hasattr(kind, "dtype") else 0


def _own_arrays(jaxpr: Jaxpr, varies: Sequence[bool]) -> list[tuple[int, int]]:
    """The bytes of each array in `jaxpr` that differs between lanes, and how often it is made."""
    own = [(_bytes(variable.aval), 1) for variable in itertools.compress(jaxpr.invars, varies)]

    def note(count: int, equation: JaxprEqn, operands: list[bool | None]) -> bool:
        own.extend((_bytes(variable.aval), count) for variable in equation.outvars)
        turns = equation.params["length"] if equation.primitive.name == "scan" else 1
        jaxprs.enter(
            equation,
            operands,
            functools.partial(note, count * (turns if isinstance(turns, int) else 1)),
        )
        return True

    facts: list[bool | None] = [flag or None for flag in varies]
    jaxprs.propagate(jaxpr, facts, functools.partial(note, 1))
    return own

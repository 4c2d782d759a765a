"""Under `vmap`, runs a function that needs much memory on a few problems at a time.

A `vmap` outside a `jit` cannot be seen while the function is traced, so no leaner method can be
chosen for it then.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax.custom_batching import custom_vmap

from jaxwolfe.backend import mesh_axes
from jaxwolfe.common import PyTree
from jaxwolfe.derivatives.tangents import tangent
from jaxwolfe.inputs import trees
from jaxwolfe.tracing.program import stage_whole
from jaxwolfe.tracing.reuse import Whole, compiled

LARGE, MAX_BYTES = 1 << 20, 1 << 28
"""Problems that take the first number of bytes each run in rounds that take at most the second."""


def in_rounds(function: Callable[[PyTree], PyTree], arguments: PyTree, size: int) -> PyTree:
    """`function(arguments)`, which takes `size` bytes. A derivative is batched as a whole."""
    if size < LARGE:
        return function(arguments)
    program, inputs, frame = stage_whole(function, arguments)
    if program.jaxpr.effects or mesh_axes.explicit_mesh(inputs) is not None:
        return frame.fill(program(*inputs))

    whole, most = Whole(program=program), max(1, MAX_BYTES // size)
    call = jax.custom_jvp(lambda *inputs: _batched_in_rounds(whole, most, inputs))
    call.defjvp(
        lambda inputs, changes: (program(*inputs), tangent(program, inputs, changes)),
        symbolic_zeros=True,
    )
    return frame.fill(call(*inputs))


@compiled(1)
def _batched_in_rounds(whole: Whole, most: int, inputs: tuple[Any, ...]) -> list[Any]:
    """Each trace of a `custom_vmap` is new, so only a kept one lets its callers be recognised."""
    program = whole.program

    @custom_vmap
    def call(*inputs: Any) -> list[Any]:
        return list(program(*inputs))

    @call.def_vmap
    def rule(count: int, is_mapped: list[bool], *inputs: Any) -> tuple[list[Any], list[bool]]:
        rows, shared = trees.split(inputs, is_mapped)
        # Equal rounds if there are any that are wide enough, so that the program is compiled once.
        width = max((n for n in range(most // 2 + 1, most + 1) if count % n == 0), default=most)
        width = min(width, count)
        results = jax.lax.map(lambda row: list(program(*shared.fill(row))), rows, batch_size=width)
        return results, [True] * len(results)

    return call(*inputs)

"""Reuses compiled code for an equal program, unless a custom derivative could differ."""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax

from jaxwolfe.backend import cache, mesh_axes
from jaxwolfe.backend.transforms import derivative_order, derivative_trace, is_staging
from jaxwolfe.common import PyTree, is_traced, pytree_class, static
from jaxwolfe.inputs import trees
from jaxwolfe.tracing.program import Program, stage_whole
from jaxwolfe.tracing.structure import structure_of

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]


@pytree_class
class Whole:
    """A program as the first argument of a function that is `compiled`."""

    program: Program = static()


def _program_of(first: Any) -> Program:
    return getattr(first, "objective", first).program


def compiled(*static_argnums: int) -> Callable[[Callable[..., Any]], cache.jit]:
    """`jit` for a function of an objective, or of a record of one, that is not differentiated."""
    return lambda function: cache.jit(function, static_argnums, _program_of)


def differentiable(*static_argnums: int) -> Decorator:
    """`compiled` for a function that has derivatives.

    JAX would differentiate a kept trace by the custom derivatives of the program that came first.
    So with those, code is shared only by calls whose derivatives trace alike. Under `jit` nobody
    knows yet which derivatives will be taken, and the call is not kept as a whole.
    """

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        jitted = compiled(*static_argnums)(function)

        @functools.wraps(function)
        def call(*args: Any) -> Any:
            program = _program_of(args[0])
            if not (program.has_custom_derivatives and is_traced(args)):
                result = jitted(*args)
            elif is_staging() or (variant := _derivatives(function, args, static_argnums)) is None:
                result = function(*args)
            else:
                result = jitted(*args, variant=variant)
            if program.jaxpr.effects and not is_staging():
                jax.effects_barrier()
            return result

        return call

    return decorate


def _derivatives(function: Callable[..., Any], args: Any, fixed: tuple[int, ...]) -> Hashable:
    """A key for the derivatives that are being taken of this call, or `None` if there is none."""
    flags = [i not in fixed for i, arg in enumerate(args) for _ in jax.tree.leaves(arg)]
    arrays, frame = trees.split(args, flags)
    varied, constant = trees.split(arrays, lambda x: is_traced(x) and trees.is_inexact_array(x))
    if (order := derivative_order(varied)) == 0:
        return ()

    def derivative(order: int, varied: list[Any], others: list[Any]) -> list[Any]:
        if order == 0:
            result = function(*frame.fill(constant.fill(varied, others)))
            return trees.split(result, trees.is_inexact_array)[0]
        outputs, pull_back = jax.vjp(lambda varied: derivative(order - 1, varied, others), varied)
        return pull_back(outputs)[0]

    trace = derivative_trace(functools.partial(derivative, order), varied, list(constant.rest))
    return None if trace is None or is_traced(trace.consts) else structure_of(trace)


def call_compiled(function: Callable[[PyTree], PyTree], arguments: PyTree) -> PyTree:
    """`function(arguments)`, with its compiled code reused outside `jit`."""

    def on_mesh(arguments: PyTree) -> PyTree:
        with mesh_axes.on_mesh_of(arguments):
            return function(arguments)

    if is_staging():
        return on_mesh(arguments)
    program, inputs, skeleton = stage_whole(on_mesh, arguments)
    return skeleton.fill(_run(Whole(program=program), inputs))


@differentiable()
def _run(whole: Whole, inputs: list[Any]) -> list[Any]:
    return list(whole.program(*inputs))

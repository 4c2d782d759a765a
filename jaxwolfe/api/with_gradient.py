"""A loss whose gradient comes from the user's own code."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from jaxwolfe.common import Leaves, PyTree, check_function
from jaxwolfe.inputs import conversion, trees
from jaxwolfe.inputs.trees import Skeleton
from jaxwolfe.linalg import vectors
from jaxwolfe.tracing.program import Program, stage

_ONLY = "A loss from with_gradient has only its gradient by params, and this needs"


def with_gradient(fn: Callable[..., Any]) -> Callable[..., Any]:
    """A loss whose value and gradient both come from `fn`.

    Use it for a gradient that is summed over chunks of the data, for an adjoint code, or for NumPy
    code behind `jax.pure_callback`. The loss works wherever one is taken, and in `jax.grad`. What
    needs second derivatives, or a derivative by the other arguments, raises an error.

    Args:
        fn: `fn(params, *args)` returns what `jax.value_and_grad` would: `(value, grad)`, or
            `((value, aux), grad)`. The loss then returns `value` or `(value, aux)`.

    Examples:
        >>> loss = jaxwolfe.with_gradient(lambda x: ((x - 3) ** 2, 2 * (x - 3)))
        >>> print(f"{jaxwolfe.minimize(loss, 0.0).params:.3f}")
        3.000
    """
    check_function("fn", fn)

    @functools.wraps(fn)
    def loss(params: PyTree, *args: Any, **kwargs: Any) -> Any:
        leaves, skeleton = trees.split_params(params, promote_integers=False)

        def flat(leaves: Leaves) -> tuple[list[Any], Skeleton]:
            value, aux, grad = _read(fn(skeleton.fill(leaves), *args, **kwargs))
            grad = trees.align("The gradient from fn", grad, leaves, skeleton)
            outputs, frame = trees.split((value, *aux), trees.is_array)
            return [*vectors.cast_like(grad, leaves), *outputs], frame

        program, data, frame = stage(flat, leaves)
        data = _held(data, "a derivative by its other arguments, or by what it reads")
        output = frame.fill(_with_given_gradient(program)(leaves, data))
        return output if len(output) == 2 else output[0]

    return loss


def _read(output: Any) -> tuple[jax.Array, list[PyTree], PyTree]:
    """The value, a list that holds the aux if there is one, and the gradient."""

    def is_pair(node: Any) -> bool:
        return isinstance(node, tuple | list) and len(node) == 2

    if is_pair(output):
        value, *aux = output[0] if is_pair(output[0]) else output[:1]
        if (trees.is_array(value) or isinstance(value, int | float)) and jnp.ndim(value) == 0:
            return conversion.as_inexact(value), aux, output[1]
    raise TypeError(
        "The fn of with_gradient must return (value, grad) or ((value, aux), grad) with a scalar "
        f"value, as jax.value_and_grad(loss) does, got {jax.tree.map(jnp.shape, output)} as shapes."
    )


def _held(arrays: list[Any], need: str) -> list[Any]:
    """`arrays`, with an error for whoever differentiates by them."""

    def refuse(primals: Any, tangents: Any) -> Any:
        raise ValueError(f"{_ONLY} {need}.")

    identity = jax.custom_jvp(lambda arrays: arrays)
    identity.defjvp(refuse)
    return identity(arrays) if arrays else arrays


def _with_given_gradient(program: Program) -> Callable[[Leaves, list[Any]], list[Any]]:
    """The value and aux of a `program` whose first outputs are the gradient."""

    def evaluate(params: Leaves, data: list[Any]) -> tuple[list[Any], Leaves]:
        outputs = program(*params, *data)
        return outputs[len(params) :], outputs[: len(params)]

    def forward(params: Any, data: Any) -> tuple[list[Any], Leaves]:
        at = _held([leaf.value for leaf in params], "second derivatives")
        return evaluate(at, [leaf.value for leaf in data])

    def backward(grad: Leaves, changes: list[Any]) -> tuple[Leaves | None, None]:
        change, *of_aux = changes
        if not all(isinstance(part, SymbolicZero) for part in of_aux):
            raise ValueError(f"{_ONLY} a derivative of its aux.")
        if isinstance(change, SymbolicZero):
            return None, None
        return [change.astype(leaf.dtype) * leaf for leaf in grad], None

    function = jax.custom_vjp(lambda params, data: evaluate(params, data)[0])
    function.defvjp(forward, backward, symbolic_zeros=True)
    return function

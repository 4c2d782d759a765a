"""The user's function as a program whose data are ordinary inputs.

The lane pool can only hand a lane the data that it can see, so nothing may stay closed over.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxwolfe.backend import collectives, mesh_axes, products
from jaxwolfe.backend.cpu import trigonometry
from jaxwolfe.backend.jaxprs import Jaxpr
from jaxwolfe.backend.transforms import derivative_trace
from jaxwolfe.common import Flag, Leaves, Scalar, is_traced, pytree_class, static
from jaxwolfe.linalg import vectors
from jaxwolfe.linalg.box import Box
from jaxwolfe.tracing.program import Program
from jaxwolfe.tracing.reuse import differentiable
from jaxwolfe.tracing.structure import structure_of

NO_HESSIAN = (
    "This needs second derivatives of the objective, which JAX can take in neither mode. With "
    "Diffrax, pass adjoint=diffrax.DirectAdjoint() to diffeqsolve. Around a while_loop, use "
    "jaxwolfe.forward_mode. In a custom_vjp, keep both rules differentiable. A loss from "
    "jaxwolfe.with_gradient has none."
)

LOSS_SCALE = 2.0**40


class Point(NamedTuple):
    """Everything known about the objective at one place."""

    params: Leaves
    value: Scalar
    grad: Leaves | None
    """The direction of steepest ascent. For complex params, the conjugate of `jax.grad`."""
    aux: Leaves
    linear: Any = None
    """For a sum of squares, the linear model of its residuals. Only a trial has it."""


def projected(point: Point, box: Box | None) -> Point:
    """`point` with the projected gradient."""
    if box is None:
        return point
    assert point.grad is not None
    return point._replace(grad=box.projected(point.params, point.grad))


@pytree_class
class Objective:
    """A function of a list of arrays. Its leaves are the data that it reads."""

    data: list[Any]
    program: Program = static()

    def __call__(self, params: Leaves) -> tuple[Scalar, Leaves]:
        value, *aux = self.program(*params, *self.data)
        return value, aux

    @property
    def jaxpr(self) -> Jaxpr:
        return self.program.jaxpr

    def evaluate(self, params: Leaves, with_grad: bool = True) -> Point:
        return _evaluate(self, params, with_grad)

    def trial(self, params: Leaves, scale: Scalar | None = None) -> Point:
        """One evaluation of a solve. Its backward pass runs on the loss times `scale`."""
        return _evaluate(self, params, True, scale)

    def loss_scale(self, point: Point) -> Scalar | None:
        """A `scale` for trials near `point`, as in mixed-precision training. It rounds nothing.

        With data of 1e-13 in float32, the terms of a gradient underflow although their sum would
        not, and `jax.grad` is wrong.
        """
        if any(jnp.finfo(leaf.dtype).bits != 32 for leaf in [*point.params, point.value]):
            return None
        is_tiny = (jnp.abs(point.value) < LOSS_SCALE**-1.5) & (point.value != 0)
        return jnp.where(is_tiny, np.float32(LOSS_SCALE), np.float32(1))

    def as_given(self, point: Point) -> Point:
        """A trial in the user's terms, if the loop works on other unknowns."""
        return point

    def model_product(self, params: Leaves) -> Callable[[Leaves], Leaves]:
        """The product with the matrix that a solve takes for the Hessian."""
        return self.hessian_product(params)

    def hessian_product(self, params: Leaves) -> Callable[[Leaves], Leaves]:
        """The function that multiplies a vector by the Hessian at `params`."""
        if (multiplier := self.multiplier(params)) is None:
            raise ValueError(NO_HESSIAN)
        with self.program.precision():
            product = multiplier(self, params)
        return lambda vector: vectors.widen(product(vectors.cast_like(vector, params)))

    def multiplier(self, params: Leaves) -> Callable[..., Callable[[Leaves], Leaves]] | None:
        """The way in which JAX can differentiate the gradient, if there is one."""
        if not self.program.structure.may_lack_forward_mode:
            return _forward_over_reverse
        for way in (_forward_over_reverse, _reverse_over_reverse):
            trace = derivative_trace(lambda x, way=way: way(self, x)(x), params)
            if trace is not None and structure_of(trace).can_run:
                return way
        return None

    def tagged(self, params: Leaves, order: int) -> Self:
        """This objective, equal to another only if its derivatives up to `order` are too."""
        if order == 0 or not self.program.has_custom_derivatives:
            return self

        # JAX would keep a tree that is an argument, and so its program.
        kinds = jax.tree.map(jax.typeof, (jax.tree.leaves(self), params))
        structure = jax.tree.structure(self)

        def derivatives(data: list[Any], params: Leaves) -> Any:
            objective = jax.tree.unflatten(structure, data)
            product = objective.hessian_product(params)(params) if order == 2 else None
            return objective.trial(params), product

        def trace() -> Any:
            return jax.make_jaxpr(lambda *args: derivatives(*args))(*kinds)

        first = trace()
        may_be_copy = any(isinstance(const, np.ndarray) for const in first.consts)
        if is_traced(first.consts) or (may_be_copy and not jax.enable_x64.value):
            return dataclasses.replace(self, program=Program(self.jaxpr, object(), None, True))
        program = Program(self.jaxpr, structure_of(first), lambda: structure_of(trace()))
        return dataclasses.replace(self, program=program)

    def placeholder(self, params: Leaves, with_grad: bool = True) -> Point:
        """A point of the right types at `params`, for a loop that has evaluated nothing yet."""
        value, *aux = (_zeros(var.aval) for var in self.jaxpr.outvars)
        return Point(params, value, vectors.zeros_like(params) if with_grad else None, aux)

    @property
    def has_aux(self) -> bool:
        return len(self.jaxpr.outvars) > 1

    @property
    def value_type(self) -> Any:
        return self.jaxpr.outvars[0].aval

    @property
    def axes(self) -> mesh_axes.Axes:
        """The `shard_map` axes over which the problem varies."""
        return self.value_type.manual_axis_type.varying

    def data_parallel_axes(self, params: Leaves) -> mesh_axes.Axes:
        """The axes of `pmap` or unchecked `shard_map` whose devices share this one problem."""
        return collectives.data_parallel_axes(self.jaxpr, len(params))

    def on_any_device(self, flag: Flag) -> Flag:
        """`flag`, agreed among the devices that must evaluate together."""
        return collectives.on_any_device(flag, collectives.lockstep_axes(self.jaxpr))

    def precision(self, params: Leaves) -> tuple[np.dtype, float]:
        """The dtype for steps and slopes, and the machine epsilon of the values."""
        dtype = vectors.scalar_dtype([params, self.value_type])
        working = float(np.finfo(vectors.scalar_dtype(params)).eps)
        return dtype, max(working, vectors.epsilon(self.value_type))


@differentiable(2)
def _evaluate(
    objective: Objective, params: Leaves, with_grad: bool, scale: Scalar | None = None
) -> Point:
    jaxpr = trigonometry.without_repeats(objective.jaxpr)

    def function(params: Leaves) -> tuple[Scalar, tuple[Scalar, Leaves]]:
        value, *aux = jax.core.eval_jaxpr(jaxpr, [], *params, *objective.data)
        return value if scale is None else scale * value, (value, aux)

    def outputs() -> tuple[Leaves | None, tuple[Scalar, Leaves]]:
        if with_grad:
            return jax.grad(function, has_aux=True)(params)
        return None, function(params)[1]

    try:
        with objective.program.precision():
            grad, (value, aux) = products.quickened(outputs)
    except ValueError as error:
        if "Reverse-mode differentiation does not work" in str(error):
            error.add_note("Wrap the objective in jaxwolfe.forward_mode to use forward mode.")
        raise
    if scale is not None and grad is not None:
        grad = [leaf * (1 / scale).astype(leaf.dtype) for leaf in grad]
    return Point(params, value, vectors.conj(grad), aux)


def _forward_over_reverse(objective: Objective, params: Leaves) -> Callable[[Leaves], Leaves]:
    return jax.linearize(lambda x: objective.evaluate(x).grad, params)[1]


def _reverse_over_reverse(objective: Objective, params: Leaves) -> Callable[[Leaves], Leaves]:
    """The Hessian is symmetric, and a complex cotangent is a conjugate."""
    _, pull_back = jax.vjp(lambda x: objective.evaluate(x).grad, params)
    return lambda vector: vectors.conj(pull_back(vectors.conj(vector))[0])


def _zeros(kind: Any) -> jax.Array:
    sharded = any(axis is not None for axis in kind.sharding.spec)
    zeros = jnp.zeros(kind.shape, kind.dtype, out_sharding=kind.sharding if sharded else None)
    return mesh_axes.vary(zeros, kind.manual_axis_type.varying)

"""A sum of squares, which knows its residuals' Jacobian as well as its gradient."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax

from jaxwolfe.backend import products
from jaxwolfe.backend.branches import seldom
from jaxwolfe.backend.cpu import kernel, trigonometry
from jaxwolfe.common import Flag, Leaves, Scalar, pytree_class, static
from jaxwolfe.fitting import jacobian, qr
from jaxwolfe.fitting.losses import Loss
from jaxwolfe.linalg import dense
from jaxwolfe.linalg.box import Box
from jaxwolfe.objective.objective import Objective, Point
from jaxwolfe.tracing.program import Program
from jaxwolfe.tracing.reuse import differentiable

MAX_DENSE, MAX_JACOBIAN = 512, 1 << 25
"""Beyond this many unknowns, or this many entries, the Jacobian is never formed."""

PROBES = 4
"""The random products that estimate the lengths of the columns, if the Jacobian is not formed."""

FIRST_SIZE, MAX_GRADIENT = 2.0**28, 2.0**90
"""The residuals are scaled to this size at the start, unless the gradient would then exceed the
second. In float32 they can fall by 1e-22 from there, as from a start of 1 for data of 1e-20."""

FAR_TOO_SMALL, TOO_SMALL = 0.01, 0.5
"""A start is too small if doubling it would change the residuals by less than the first share of
their length. So are three starts in four that change them by less than the second share of the
value's root. A step from there can lose a peak."""


class Linear(NamedTuple):
    """The linear model at a point. Its lengths, value and gradient are of the scaled residuals."""

    jacobian: qr.Jacobian
    scale: Scalar
    is_factor: jax.Array
    """Which unknowns are known to enter linearly. It is asked only if one is far too small."""


@pytree_class
class Squares(Objective):
    """An objective of one real vector."""

    model: Program = static()
    """The outputs of `program`, and then those that `loss` judges."""
    loss: Loss

    @classmethod
    def split(cls, whole: Objective, loss: Loss) -> Self:
        """The sum of squares of an objective whose last aux is what `loss` judges."""
        program = Program(whole.jaxpr.replace(outvars=whole.jaxpr.outvars[:-1]))
        return cls(data=whole.data, program=program, model=whole.program, loss=loss)

    @property
    def is_dense(self) -> bool:
        unknowns, residuals = self._shape
        modest = unknowns <= MAX_DENSE and unknowns * residuals <= MAX_JACOBIAN
        return unknowns <= dense.MAX_BY_HAND or modest

    @property
    def height(self) -> int:
        """The entries in a trial's column. A small Jacobian is cheaper to keep than to compress."""
        unknowns, residuals = self._shape
        is_small = unknowns**2 * residuals < kernel.LIBRARY_SIZE
        return 0 if not self.is_dense else residuals if is_small else unknowns

    @property
    def _shape(self) -> tuple[int, int]:
        kinds: Any = self.jaxpr.invars[0].aval, self.model.jaxpr.outvars[-1].aval
        return kinds[0].size, kinds[1].size

    def trial(self, params: Leaves, scale: Scalar | None = None, box: Box | None = None) -> Point:
        """Evaluate with the residuals multiplied by `scale`; 0 picks a scale automatically."""
        with self.model.precision():
            return _linearise(self, params[0], jnp.zeros(()) if scale is None else scale, box)

    def model_product(self, params: Leaves) -> Callable[[Leaves], Leaves]:
        """The function that multiplies by JᵀJ."""
        function = functools.partial(_outputs, self)
        outputs, pull_back, _ = jax.vjp(function, params[0], has_aux=True)
        weights = jnp.square(self.loss.weighted(jnp.ones_like(outputs)[None], outputs, True)[0])
        if jacobian.has_forward_mode(self.model, function, params[0]):
            times = jax.linearize(function, params[0], has_aux=True)[1]
            return lambda vector: [pull_back(weights * times(vector[0]))[0]]
        _, transposed = jax.vjp(pull_back, outputs)
        return lambda vector: [pull_back(weights * transposed((vector[0],))[0])[0]]


def _outputs(objective: Squares, x: jax.Array) -> tuple[jax.Array, Leaves]:
    jaxpr = trigonometry.without_repeats(objective.model.jaxpr)
    evaluate = functools.partial(jax.core.eval_jaxpr, jaxpr, [], x, *objective.data)
    _, *aux, outputs = products.quickened(evaluate)
    return outputs, aux


@differentiable()
def _linearise(objective: Squares, x: jax.Array, scale: Scalar, box: Box | None) -> Point:
    function, loss = functools.partial(_outputs, objective), objective.loss
    scale, is_factor = scale.astype(x.dtype), jnp.zeros_like(x, bool)

    def scaled(found: qr.Jacobian, times: Callable[..., jax.Array]) -> tuple[Linear, jax.Array]:
        """The linear model, and the gradient."""
        first = _first_scale(loss.size(outputs).astype(x.dtype), jnp.sum(found.lengths))
        chosen = jnp.where(scale == 0, first, scale)
        grad = chosen * times(chosen.astype(outputs.dtype) * loss.slopes(outputs)).astype(x.dtype)
        return Linear(found._replace(lengths=chosen * found.lengths), chosen, is_factor), grad

    def weighted(columns: jax.Array) -> jax.Array:
        return loss.weighted(columns, outputs, True).astype(x.dtype)

    def with_care() -> tuple[Linear, jax.Array]:
        mended = jacobian.mended(function, x, outputs, columns, box)
        linear, grad = scaled(
            qr.measured_safely(weighted(mended)), functools.partial(dense.times, mended)
        )
        if not objective.model.structure.may_lack_forward_mode:
            test = functools.partial(jacobian.enters_linearly, function, x, mended, box)
            small = is_small(linear)
            factors = seldom((scale == 0) & jnp.any(small), test, is_factor)
            linear = linear._replace(is_factor=factors & jnp.any(factors & small))
        return linear, grad

    def is_small(linear: Linear) -> Flag:
        effects = jnp.abs(x) * linear.jacobian.lengths
        value = loss.value(outputs, linear.scale.astype(outputs.dtype)).astype(x.dtype)
        is_low = (x != 0) & (effects < TOO_SMALL * jnp.sqrt(value))
        mostly_low = 4 * jnp.sum(is_low) >= 3 * jnp.sum(x != 0)
        least = FAR_TOO_SMALL * loss.size(outputs).astype(x.dtype) / outputs.size**0.5
        return (is_low & mostly_low) | ((x != 0) & (effects / linear.scale < least))

    if objective.is_dense:
        outputs, columns, aux = jacobian.linearise(objective.model, function, x)
        columns = lax.optimization_barrier(columns)  # Or XLA computes them again for each use.
        found, in_range = qr.measured(weighted(columns))
        usual = scaled(found, functools.partial(dense.times, columns))
        linear, grad = seldom(
            ~in_range | ((scale == 0) & is_small(usual[0]).any()), with_care, usual
        )
        if objective.height != outputs.size:
            linear = linear._replace(jacobian=qr.compressed(linear.jacobian))
    else:
        outputs, pull_back, aux = jax.vjp(function, x, has_aux=True)
        nothing, times = jnp.zeros_like(x)[:, None][:, :0], lambda vector: pull_back(vector)[0]
        linear, grad = scaled(qr.Jacobian(nothing, _lengths(times, loss, outputs), nothing), times)
    return Point([x], loss.value(outputs, linear.scale.astype(outputs.dtype)), [grad], aux, linear)


def _first_scale(size: Scalar, length: Scalar) -> Scalar:
    most = MAX_GRADIENT**0.5 * lax.rsqrt(size) * lax.rsqrt(length)
    scale = jnp.minimum(jnp.minimum(FIRST_SIZE / size, most), 1 / jnp.finfo(size.dtype).tiny)
    return jnp.where((scale > 0) & (size > 0), scale, 1)


def _lengths(times: Callable[[jax.Array], jax.Array], loss: Loss, outputs: jax.Array) -> jax.Array:
    """The lengths of the columns, as the root mean square of Jᵀz over random z."""

    def image(key: jax.Array) -> jax.Array:
        probe = jax.random.normal(key, outputs.shape, outputs.dtype) + jnp.zeros_like(outputs)
        return times(loss.weighted(probe[None], outputs, True)[0])

    images = lax.map(image, jax.random.split(jax.random.key(0), PROBES))
    return qr.normalised(images.T)[1] / PROBES**0.5

"""The Gauss–Newton direction, with Levenberg–Marquardt damping on scaled columns."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxwolfe.backend.branches import choose, seldom
from jaxwolfe.common import Flag, PyTree, Scalar, first_match, pytree_class, static
from jaxwolfe.directions.rule import Context, Rule, Step
from jaxwolfe.fitting import careful_step, qr
from jaxwolfe.fitting.squares import Linear
from jaxwolfe.linalg import conjugate_gradients, dense
from jaxwolfe.linalg.secant import SecantPair
from jaxwolfe.linalg.vectors import epsilon, reciprocal
from jaxwolfe.objective.objective import Point

FIRST_DAMPING = 1e-2
"""The damping at the start, relative to the squared length of each column."""

RELIEF = 0.1
"""What a full step leaves of the damping. One cut to a share α multiplies it by 1/α or more."""

FADING = 0.7
"""What a step leaves of a column's greatest length so far. The memory stops a parameter from
running off as its column vanishes; without the fading, a steep start would freeze it."""

SETTLED = 0.1
"""A fit has converged when the model can gain no more than this many epsilons of its value."""

VISIBLE = 16.0
"""A gain is clear of rounding at this many epsilons of the value, or effects of the last places."""

CUT_SHORT = 0.01
"""A step cut to this share has met a curvature of which JᵀJ knows nothing."""

MIN_DAMPING, TOLERANCE, MAX_PRODUCTS = 4.0, 1e-3, 200
"""The limits of the conjugate gradients, where J is not formed. The first is in epsilons."""


class Fit(NamedTuple):
    linear: Linear
    """The linear model at the current point."""
    longest: jax.Array
    """The lengths by which the columns are damped."""
    damping: Scalar
    is_spent: Flag
    """Whether a step has shown that rounding leaves nothing to gain."""
    is_curved: Flag
    """Whether a step for a slight gain was cut short, as at a minimum where a column vanishes.
    The damping is then needed, and the loop's own tests must say when the fit has ended."""


@pytree_class
class GaussNewton(Rule):
    """The rule for params that are one real vector, and for columns of this `height`."""

    height: int = static()

    keeps_the_lead = True
    knows_curvature = True

    def blank(self, params: PyTree) -> Fit:
        (x,), zero = params, jnp.zeros((), params[0].dtype)
        heights = self.height, x.size if self.height else 0
        columns, cosines = (jnp.zeros((x.size, height), x.dtype) for height in heights)
        jacobian = qr.Jacobian(columns, jnp.zeros_like(x), cosines)
        linear = Linear(jacobian, zero, jnp.zeros_like(x, bool))
        return Fit(linear, jnp.zeros_like(x), zero + FIRST_DAMPING, zero > 0, zero > 0)

    def learn(self, memory: Fit, pair: SecantPair, forget: Flag, step: Step | None) -> Fit:
        assert step is not None
        arrived, trial, dtype = step.arrived, step.end, memory.damping.dtype
        (x,), started = trial.params, arrived & ~pair.taken
        started |= arrived & jnp.any(memory.linear.is_factor)
        length, value = step.length.astype(dtype), trial.value.astype(dtype)
        damping = first_match(
            (started, FIRST_DAMPING),
            (forget, jnp.maximum(memory.damping / RELIEF, FIRST_DAMPING)),
            (pair.taken & (length >= 1), jnp.maximum(RELIEF * memory.damping, self._least(x))),
            (pair.taken, memory.damping * jnp.maximum(2, 1 / length)),
            otherwise=memory.damping,
        )
        # A parameter whose column nearly vanishes at the start must not jump far beyond its size.
        cautious = jnp.sqrt(value) * reciprocal(jnp.abs(x))
        cautious = jnp.where(jnp.isfinite(cautious), cautious, 0)
        earlier = first_match(
            (started, cautious), (pair.taken, FADING * memory.longest), otherwise=0
        )
        # After so steep a fall, what is left may be the rounding of the linear parameters' step.
        before = step.start.value.astype(dtype)
        once_more = memory.linear.is_factor & (value < epsilon(x) ** 0.5 * before)
        linear = trial.linear._replace(is_factor=trial.linear.is_factor | once_more)
        new = linear, jnp.maximum(earlier, trial.linear.jacobian.lengths)

        predicted, gain = step.predicted.astype(dtype), before - value
        is_slight = predicted <= _last_place(memory, step.start.params[0])
        falls_short = ~arrived | (gain < predicted / 2)
        is_spent = (length == 1) & ~step.after_restart & is_slight & falls_short
        was_cut = pair.taken & (length < CUT_SHORT) & (predicted <= epsilon(x) ** 0.5 * before)
        is_curved = (memory.is_curved | was_cut) & ~started
        old = memory.linear, memory.longest
        linear, longest = choose(arrived, lambda: new, old, step.unbatched)
        return Fit(linear, longest, damping, is_spent, is_curved)

    def _least(self, x: jax.Array) -> float:
        return epsilon(x) ** 2

    def direction(self, memory: Fit, context: Context) -> PyTree:
        (x,), (columns, lengths, cosines) = context.params, memory.linear.jacobian
        assert context.value is not None
        value, last_place = context.value.astype(x.dtype), _last_place(memory, x)
        scale = _free_scale(lengths, context)
        fixed, target = scale == 0, -scale * context.grad[0]
        ridge = _ridge(memory, scale)
        settled = SETTLED * epsilon(x) * value
        visible = VISIBLE * (epsilon(x) * value + last_place) + jnp.sqrt(value) * jnp.sqrt(
            last_place
        )
        visible = jnp.where(memory.is_curved, -1, visible)

        def is_coarse(predicted: Scalar) -> Flag:
            return (predicted > settled) & (predicted <= VISIBLE * last_place)

        def with_care() -> jax.Array:
            units = jnp.where(fixed[:, None], 0, qr.normalised(columns)[0])
            root = careful_step.less_damped(units, ridge, target, visible)
            image = dense.times(root, target)
            step, predicted = scale * dense.times(image, root), jnp.sum(jnp.square(image)) / 2
            rounded, cost = careful_step.rounded(x, step, root, lengths)
            rounded = jnp.where(predicted - cost > settled, rounded, 0)
            return jnp.where(is_coarse(predicted), rounded, step)

        matrix = jnp.where(fixed[:, None] | fixed[None], 0, cosines)
        inverse = dense.inverse(matrix + dense.identity_like(x) * jnp.where(fixed, 1, ridge)[None])
        step = jnp.sum(inverse * target[None], axis=1)
        predicted = jnp.sum(step * target) / 2
        hides = careful_step.hides(ridge, dense.diagonal(inverse), predicted, visible)
        is_hard = ~qr.is_sound(inverse) | hides | is_coarse(predicted)
        return [seldom(context.needed & is_hard, with_care, scale * step)]

    def undamped_step(self, memory: Fit, point: Point, active: jax.Array) -> tuple[jax.Array, Flag]:
        """The undamped step, and whether it is modest and predicts more than rounding.

        In a narrow valley that bends, any step that lowers the value may gain too little to see.
        This one leaves the valley, but near its lowest point.
        """
        (x,), (columns, lengths, _) = point.params, memory.linear.jacobian
        assert point.grad is not None
        scale = jnp.where(active, 0, reciprocal(lengths))
        units = jnp.where(scale[:, None] == 0, 0, qr.normalised(columns)[0])
        root = qr.by_gram_schmidt(units, jnp.zeros_like(x)).inverse
        image = dense.times(root, jnp.where(active, 0, -scale * point.grad[0]))
        step = scale * dense.times(image, root)
        rounding = VISIBLE * epsilon(x) * point.value.astype(x.dtype) + _last_place(memory, x)
        is_visible = jnp.sum(jnp.square(image)) / 2 > rounding
        return step, is_visible & jnp.all(jnp.abs(step) <= jnp.abs(x))

    def has_converged(self, memory: Fit, predicted: Scalar, point: Point, is_own: Flag) -> Flag:
        """Like MINPACK's test of the predicted relative reduction, at the attainable accuracy."""
        (x,), value = point.params, point.value.astype(predicted.dtype)
        settled = (predicted >= 0) & (predicted <= SETTLED * epsilon(x) * value) & ~memory.is_curved
        vanished = value <= epsilon(x) * _last_place(memory, x)
        return memory.is_spent | (is_own & (settled | vanished))


@pytree_class
class MatrixFree(GaussNewton):
    """Gauss–Newton by conjugate gradients, which need only products with J and its lengths."""

    knows_curvature = False

    def _least(self, x: jax.Array) -> float:
        return MIN_DAMPING * epsilon(x) ** 1.5

    def direction(self, memory: Fit, context: Context) -> PyTree:
        scale, product = _free_scale(memory.longest, context), context.hessian()
        unscaled = memory.linear.scale * scale

        def damped(z: jax.Array) -> jax.Array:
            return unscaled * product([unscaled * z])[0] + memory.damping * z

        limits = jnp.clip(memory.damping, epsilon(scale), TOLERANCE), MAX_PRODUCTS, context.needed
        return [scale * conjugate_gradients.solve(damped, -scale * context.grad[0], *limits)]

    def has_converged(self, memory: Fit, predicted: Scalar, point: Point, is_own: Flag) -> Flag:
        (x,), value = point.params, point.value.astype(predicted.dtype)
        # Damping hides what the flattest directions could gain, and a stale length adds to it.
        stale = jnp.max(memory.longest * reciprocal(memory.linear.jacobian.lengths), initial=1)
        damping, last_place = memory.damping * jnp.square(stale), _last_place(memory, x)
        settled = (predicted <= SETTLED * epsilon(x) * value) & (damping <= FIRST_DAMPING)
        out_of_digits = (VISIBLE * predicted <= last_place) & (damping <= 100 * self._least(x))
        return is_own & ((value <= last_place) | ((predicted >= 0) & (settled | out_of_digits)))


def _last_place(memory: Fit, x: jax.Array) -> Scalar:
    """What the value rises by at a minimum, if every parameter changes in its last place."""
    return jnp.sum(jnp.square(memory.linear.jacobian.lengths * (epsilon(x) * x)))


def _free_scale(lengths: jax.Array, context: Context) -> jax.Array:
    scale = reciprocal(lengths)
    return scale if context.active is None else jnp.where(context.active[0], 0, scale)


def _ridge(memory: Fit, scale: jax.Array) -> jax.Array:
    """The damping of each column, once it has the length 1.

    From a start in other units, the parameters that enter linearly take the first step alone. That
    brings the columns of the others to their true lengths, before any can run off.
    """
    is_factor, rigid = memory.linear.is_factor, float(jnp.finfo(scale.dtype).max) ** 0.9
    ridge = jnp.minimum(memory.damping * jnp.square(memory.longest * scale), rigid)
    return jnp.where(is_factor, 0, jnp.where(jnp.any(is_factor), rigid, ridge))

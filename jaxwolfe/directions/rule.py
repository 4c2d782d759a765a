"""What a direction rule must define, and the pieces that several of them share."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp

from jaxwolfe.backend.jaxprs import Jaxpr
from jaxwolfe.common import Flag, Leaves, PyTree, Scalar, pytree_class
from jaxwolfe.inputs.trees import Skeleton
from jaxwolfe.linalg import vectors
from jaxwolfe.linalg.box import Box, kept_waiting, restricted, without
from jaxwolfe.linalg.secant import SecantPair
from jaxwolfe.objective.objective import Point


class Step(NamedTuple):
    """What `minimize` knows of a trial besides its secant pair. An Optax loop knows none of it."""

    length: Scalar
    predicted: Scalar
    """The reduction that was predicted for a length of 1."""
    start: Point
    """The point that the step began at, with the projected gradient."""
    end: Point
    arrived: Flag
    """Whether `end` is the new point: an accepted trial, or the start of the solve itself."""
    noise: Scalar
    """The absolute error that the search allowed in the value at `start`."""
    after_restart: Flag
    starts_over: Flag
    """Whether the solve is to go on exactly as a new one would. It then forgets too."""
    notes: Any
    """What the rule keeps for this solve only, as of the step before."""
    unbatched: bool


class Context(NamedTuple):
    """What a rule may go by when it chooses a direction, besides its memory."""

    params: PyTree
    value: Scalar | None
    grad: PyTree
    pair: SecantPair
    hessian: Callable[[], Callable[[PyTree], PyTree]]
    """Builds the Hessian-vector product, so that a rule which needs none pays nothing."""
    needed: Flag
    """Where this is false, any direction will do."""
    unbatched: bool = False
    """Whether the problem is outside a batch, where a loop that ends early saves work."""
    in_solve: bool = False
    """False in an Optax loop, where a derivative may be taken through the direction."""
    active: PyTree = None
    """Which components are at an active bound. Their `grad` is 0, and their direction not read."""


@pytree_class
class Rule:
    """Gradients in, direction out. All vectors are at least 32 bits wide.

    A direction is scaled so that a step of 1 is the right first trial. Every search then suits
    every rule, including one that can only shorten its step.

    A rule is a pytree. Its fields that are not `static` may be traced, and differ within a batch.
    """

    order: ClassVar[int] = 1
    """The highest derivative that the rule takes."""

    has_curvature: ClassVar[bool] = True
    """Whether its memory can start another solve, and serve the halves of an L1 penalty."""

    keeps_the_lead: ClassVar[bool] = False
    """Whether it goes on giving the directions once a solve has measured the whole curvature."""

    knows_curvature: ClassVar[bool] = False
    """Whether `has_converged` rests on the true curvature, and so needs no measurement."""

    leaves_bounds_late: ClassVar[bool] = False
    """Whether a solve is to keep it on its bounds until the free parameters have settled."""

    is_users: ClassVar[bool] = False
    """Whether the direction is the user's own. A solve then moves along nothing else."""

    def for_params(self, params: Leaves, skeleton: Skeleton) -> "Rule":
        """This rule for one pytree of parameters, if it needs to know the tree."""
        return self

    @property
    def label_suffix(self) -> str:
        """The options that a curvature's label must hold, since its arrays do not show them."""
        return ""

    def blank(self, params: PyTree) -> Any:
        """The memory before any step."""
        return None

    def stored(self, memory: Any) -> Any:
        """`memory` in the form that users store, in Optax states and as a curvature."""
        return memory

    def restored(self, stored: Any) -> Any:
        """The way back. Even a spoilt memory must come out so that forgetting it leaves no harm."""
        return stored

    def learn(self, memory: Any, pair: SecantPair, forget: Flag, step: Step | None) -> Any:
        """Take in `pair` if it was taken, or drop everything if `forget`.

        `step` is `None` in an Optax loop.
        """
        return memory

    def direction(self, memory: Any, context: Context) -> PyTree:
        """A descent direction."""
        raise NotImplementedError

    def turn(self, memory: Any, context: Context) -> tuple[Any, PyTree]:
        """`direction`, for a rule that finishes learning with the same products."""
        return memory, self.direction(memory, context)

    # The rest is for `minimize`, and most rules need none of it.

    @property
    def jaxprs(self) -> list[Jaxpr]:
        """The user's code in the rule."""
        return []

    def resting(self, memory: Any) -> Leaves:
        """Which components the last direction leaves alone, if the rule `is_users`."""
        raise NotImplementedError

    def allows(self, params: Leaves) -> Flag | bool:
        """Whether a solve may succeed at `params`."""
        return True

    def notes(self, params: PyTree, given: Any) -> Any:
        """The first notes of a solve, which may have been `given` a memory."""
        return None

    def notes_after(self, notes: Any, pair: SecantPair, forget: Flag) -> Any:
        """The notes once the rule has learnt from `pair`."""
        return notes

    def has_converged(self, memory: Any, predicted: Scalar, point: Point, is_own: Flag) -> Flag:
        """The rule's own test. If `is_own`, the `predicted` reduction is for its new direction."""
        return jnp.zeros_like(is_own)


def repeat_decrease(direction: PyTree, grad: PyTree, pair: SecantPair) -> PyTree:
    """Scale `direction` so that its tangent predicts the decrease that the last step's did."""
    old_grad = vectors.subtract(grad, pair.y)
    factor = vectors.dot(old_grad, pair.s) / vectors.dot(grad, direction)
    usable = pair.taken & jnp.isfinite(factor) & (factor > 0)
    return vectors.scale(jnp.where(usable, factor, vectors.unit_scale(direction)), direction)


def feasible_direction(
    rule: Rule, memory: Any, context: Context, box: Box | None
) -> tuple[Any, PyTree]:
    """`rule.turn` among the components that are at no active bound."""
    if box is None:
        return rule.turn(memory, context)
    active = box.active(context.params, context.grad)
    if rule.leaves_bounds_late and context.in_solve:
        waiting = kept_waiting(box.touched(context.params), without(active, context.grad))
        active = [a | (w & context.pair.taken) for a, w in zip(active, waiting, strict=True)]
    free = context._replace(
        grad=without(active, context.grad),
        hessian=lambda: restricted(active, context.hessian()),
        active=active,
    )
    memory, direction = rule.turn(memory, free)
    # What is still blocked goes uphill, so the rest descends all the more.
    return memory, box.open_part(context.params, without(active, direction))

"""What a direction rule must define, and the pieces that several of them share."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from jaxwolfe.common import Flag, PyTree, Scalar
from jaxwolfe.linalg import vectors
from jaxwolfe.linalg.box import Box, restricted, without
from jaxwolfe.objective.objective import Point


class Arrival(NamedTuple):
    """What a solve knows of a trial besides the secant pair."""

    arrived: Flag
    """Whether the trial is the new point: the start, or the end of a step."""
    step: Scalar
    trial: Point


class Move(NamedTuple):
    """The last step, as the secant pair (s, y)."""

    params_change: PyTree
    grad_change: PyTree
    sy: Scalar
    taken: Flag
    """False if there is no step to learn from; the two changes then mean nothing."""
    units: PyTree = None
    """A rough scale for each parameter, where `minimize` has one to offer."""
    restarted: Flag | bool = False
    """Whether this is the step after a restart, when even a rough scale is better than none."""
    arrival: Arrival | None = None
    age: Scalar | int = 0
    """How many steps the memory is known to have taken in before this one."""
    hint: Any = None
    """The memory that the solve was given to start from, which may be blank."""
    earlier_change: PyTree = None
    """The `grad_change` of the step before, or zeros, if the rule `looks_back`."""
    steepening: Scalar | float = 1.0
    """The curvature at the end of the step, over the mean one, by a cubic through its values."""
    is_long: Flag | bool = False
    """Whether those values differ by so much that no noise can be behind `steepening`."""


class Turn(NamedTuple):
    """What a rule may go by, besides its memory."""

    grad: PyTree
    move: Move
    hessian: Callable[[], Callable[[PyTree], PyTree]]
    """Builds the Hessian-vector product, so that a rule which needs none pays nothing."""
    needed: Flag
    """Where this is false, any direction will do."""
    alone: bool = False
    """Whether the problem is outside a batch, where a loop that ends early saves work."""
    differentiable: bool = False
    """Whether a derivative may be taken through the direction. Never together with `alone`."""
    held: PyTree = None
    """Which components a bound holds. Their `grad` is 0, and their direction is not read."""


@dataclasses.dataclass(frozen=True)
class Rule:
    """Gradients in, direction out. All vectors are at least 32 bits wide.

    A direction is scaled so that a step of 1 is the right first trial. Every search then suits
    every rule, including one that can only shorten its step.
    """

    order: ClassVar[int] = 1
    """The highest derivative that it takes."""
    looks_back: ClassVar[bool] = False

    def blank(self, params: PyTree) -> Any:
        """The memory before any step."""
        return None

    def mend(self, memory: Any) -> Any:
        """A finite memory from outside, made such that forgetting it leaves no harm."""
        return memory

    def has_converged(
        self, memory: Any, gain: Scalar, value: Scalar, params: PyTree
    ) -> Flag | None:
        """The rule's own gradient test, if it has one. Its direction promises `gain`."""
        return None

    def learn(self, memory: Any, move: Move, forget: Flag, alone: bool = False) -> Any:
        """Take in `move` if it was taken, or drop everything if `forget`."""
        return memory

    def direction(self, memory: Any, turn: Turn) -> PyTree:
        """A descent direction."""
        raise NotImplementedError


def unit_scale(grad: PyTree) -> Scalar:
    """The factor that makes the largest component of `grad` 1: a first step without curvature."""
    peak = vectors.largest(grad)
    return jnp.where(peak > 0, 1 / peak, 0)


def curvature(move: Move) -> tuple[Scalar, Scalar, Flag]:
    """s·y, y·y, and whether the pair may enter a positive definite model."""
    sy, yy = move.sy, vectors.dot(move.grad_change, move.grad_change)
    usable = move.taken & (sy > 0) & jnp.isfinite(1 / sy) & jnp.isfinite(sy / yy) & (sy / yy > 0)
    return sy, yy, usable


def repeat_decrease(direction: PyTree, grad: PyTree, move: Move) -> PyTree:
    """Scale `direction` so that its tangent promises the decrease that the last step's did."""
    old_grad = vectors.subtract(grad, move.grad_change)
    factor = vectors.dot(old_grad, move.params_change) / vectors.dot(grad, direction)
    usable = move.taken & jnp.isfinite(factor) & (factor > 0)
    return vectors.scale(jnp.where(usable, factor, unit_scale(direction)), direction)


def confined_direction(
    rule: Rule, memory: Any, turn: Turn, params: PyTree, box: Box | None
) -> PyTree:
    """The direction of `rule` among the components that no bound holds."""
    if box is None:
        return rule.direction(memory, turn)
    held = box.held(params, turn.grad)
    free = turn._replace(
        grad=without(held, turn.grad), hessian=lambda: restricted(held, turn.hessian()), held=held
    )
    # What is still blocked goes uphill, so the rest descends all the more.
    return box.open_part(params, without(held, rule.direction(memory, free)))


def confined_change(
    grad_change: PyTree, params_change: PyTree, params: PyTree, box: Box | None
) -> PyTree:
    """`grad_change` without the components that stayed on a bound, whose curvature is of no use."""
    if box is None:
        return grad_change
    on_bound = box.blocked(params, vectors.zeros_like(params))
    return without(
        [flags & (s == 0) for flags, s in zip(on_bound, params_change, strict=True)], grad_change
    )


def negate(tree: PyTree) -> PyTree:
    return jax.tree.map(jnp.negative, tree)

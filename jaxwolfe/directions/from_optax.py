"""The direction of any Optax transformation.

The transformation is traced once for each call, so that whatever it closes over, such as a traced
hyperparameter, becomes data that the lane pool can hand to a lane.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from jaxwolfe.backend import mesh_axes
from jaxwolfe.backend.jaxprs import Jaxpr
from jaxwolfe.common import Flag, Leaves, PyTree, pytree_class, select, static
from jaxwolfe.directions.rule import Context, Rule, Step
from jaxwolfe.inputs.trees import Skeleton
from jaxwolfe.linalg import vectors
from jaxwolfe.linalg.secant import SecantPair
from jaxwolfe.objective.packing import Layout, unpacked
from jaxwolfe.tracing.program import Program, stage


class Memory(NamedTuple):
    state: Leaves
    """The leaves of the transformation's state."""
    direction: Leaves
    """What it gave at the last point that it saw. A retry from there takes this again."""
    is_due: Flag
    """Whether the solve is at a point that it has yet to see."""
    starts_over: Flag


@pytree_class
class FromOptax(Rule):
    """A transformation that has yet to meet its parameters."""

    transformation: optax.GradientTransformation = static()

    has_curvature = False

    def for_params(self, params: Leaves, skeleton: Skeleton) -> "Traced":
        layout, params = Layout.of(params, skeleton), vectors.widen(params)
        transformation = optax.with_extra_args_support(self.transformation)

        def init(params: Leaves) -> tuple[Leaves, Any]:
            leaves, structure = jax.tree.flatten(transformation.init(layout.unpack(params)))
            arrays = [jnp.asarray(leaf, jnp.asarray(leaf).dtype) for leaf in leaves]
            return mesh_axes.vary(arrays, mesh_axes.varying_axes(params)), structure

        first, first_data, structure = stage(init, params)

        def update(given: Any) -> tuple[Leaves, None]:
            (params, grad), state = map(layout.unpack, given[:2]), given[2]
            updates, after = transformation.update(
                grad, structure.unflatten(state), params, value=given[3], grad=grad
            )
            outputs = map(jnp.asarray, jax.tree.leaves((updates, after)))
            pairs = zip(outputs, [*given[1], *state], strict=True)
            return [new.astype(old.dtype) for new, old in pairs], None

        def example(params: Leaves) -> Any:
            return params, params, first(*params, *first_data), vectors.dot(params, params)

        try:
            step, step_data, _ = stage(update, jax.eval_shape(example, params))
        except TypeError as error:
            if "value_fn" in str(error):
                error.add_note(
                    "from_optax takes a direction with no line search of its own, as in "
                    "from_optax(optax.lbfgs(linesearch=None), linesearch=jaxwolfe.strong_wolfe())."
                )
            raise
        return Traced(
            init=first, init_data=first_data, update=step, update_data=step_data, layout=layout
        )


@pytree_class
class Traced(Rule):
    init: Program = static()
    update: Program = static()
    """From the params, the gradient, the state and the value to the updates and the new state."""
    init_data: list[Any]
    update_data: list[Any]
    layout: Layout = static()

    has_curvature = False
    keeps_the_lead = True
    is_users = True

    @property
    def jaxprs(self) -> list[Jaxpr]:
        return [self.update.jaxpr]

    def resting(self, memory: Memory) -> Leaves:
        return [leaf == 0 for leaf in memory.direction]

    def allows(self, params: Leaves) -> Flag | bool:
        """A long step can overrun a projection. Without a gradient, that moves once only."""
        count, params = len(self.layout.shapes), vectors.widen(params)
        if not self._reads(self.update.jaxpr.invars[:count]):
            return True

        def drift(at: Leaves) -> Leaves:
            given = *self._leaves(at), *self._leaves(vectors.zeros_like(at)), *self._first_state(at)
            updates = self.update(*given, vectors.dot(at, at), *self.update_data)[:count]
            return self.layout.pack(updates, at)

        first, eps = drift(params), vectors.epsilon(params)
        parts = zip(params, first, drift(list(map(jnp.add, params, first))), strict=True)
        return ~vectors.any_of(
            [(abs(b) <= 4 * eps * abs(x)) & (abs(a) > eps**0.5 * abs(x)) for x, a, b in parts]
        )

    def blank(self, params: Leaves) -> Memory:
        due, starts_over = jnp.ones((), bool), jnp.ones((), bool)
        return Memory(self._first_state(params), vectors.zeros_like(params), due, starts_over)

    def learn(self, memory: Memory, pair: SecantPair, forget: Flag, step: Step | None) -> Memory:
        # An update of 0, as at the start of a warm-up, is no failure: the next may move.
        has_rested = ~vectors.any_of([leaf != 0 for leaf in memory.direction])
        return memory._replace(
            is_due=memory.is_due | pair.taken | forget | has_rested,
            starts_over=memory.starts_over | (forget & ~has_rested),
        )

    def turn(self, memory: Memory, context: Context) -> tuple[Memory, PyTree]:
        params, count = vectors.widen(context.params), len(self.layout.shapes)
        state = select(memory.starts_over, self._first_state(params), memory.state)
        given = [*self._leaves(params), *self._leaves(context.grad), *state]
        value = self._value(context, len(given))
        outputs = self.update(*given, value, *self.update_data)
        updates = self.layout.pack(outputs[:count], params)
        state, direction = select(
            memory.is_due, (outputs[count:], updates), (memory.state, memory.direction)
        )
        slope = vectors.dot(context.grad, direction)
        downhill = select(slope > 0, vectors.negate(direction), direction)
        return Memory(state, direction, jnp.zeros((), bool), jnp.zeros((), bool)), downhill

    def _first_state(self, params: Leaves) -> Leaves:
        return list(self.init(*self._leaves(params), *self.init_data))

    def _leaves(self, vector: Leaves) -> Leaves:
        return unpacked(vector, self.layout.shapes)

    def _reads(self, inputs: Sequence[Any]) -> bool:
        read = {id(atom) for equation in self.update.jaxpr.eqns for atom in equation.invars}
        return not read.isdisjoint(map(id, inputs))

    def _value(self, context: Context, place: int) -> jax.Array:
        """The input of `update` at `place`. An Optax loop need not pass one that is not read."""
        like = vectors.dot(context.grad, context.grad)
        if context.value is not None:
            return jnp.zeros_like(like) + jnp.asarray(context.value, like.dtype)
        if self._reads([self.update.jaxpr.invars[place]]):
            raise TypeError("This direction reads the loss. Pass it to update as value=.")
        return like

"""The direction of any Optax transformation.

The transformation is traced once for each call, so that whatever it closes over, such as a traced
hyperparameter, becomes data that the lane pool can hand to a lane.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from jaxwolfe.backend import jaxprs, mesh_axes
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

    def frozen(self, params: Leaves) -> list[Any]:
        """Whole leaves whose updates depend on nothing, as under `optax.set_to_zero`.

        If the transformation holds an array, that may be a mask. Then trial updates show which
        entries it holds back, both ways: a projection holds one back in one direction only. A whole
        leaf of zeros would not do, since a schedule may start at 0.
        """
        jaxpr, count = self.update.jaxpr, len(params)
        facts: list[bool | None] = [True] * (len(jaxpr.invars) - len(self.update_data))
        facts += [None] * len(self.update_data)
        whole = [not flag for flag in jaxprs.propagate(jaxpr, facts, lambda *_: True)[:count]]
        if not any(map(jnp.ndim, [*self.init_data, *self.update_data])):
            return whole
        params = jax.lax.stop_gradient(vectors.widen(params))

        def moves(sign: float) -> Leaves:
            grad = [jnp.full_like(leaf, sign) for leaf in params]
            given = *params, *grad, *self._first_state(params), vectors.dot(grad, grad)
            return [update != 0 for update in self.update(*given, *self.update_data)[:count]]

        moving = map(jnp.logical_or, moves(1), moves(-1))
        return [flag or ~each & jnp.any(each) for flag, each in zip(whole, moving, strict=True)]

    def blank(self, params: Leaves) -> Memory:
        due, starts_over = jnp.ones((), bool), jnp.ones((), bool)
        return Memory(self._first_state(params), vectors.zeros_like(params), due, starts_over)

    def learn(self, memory: Memory, pair: SecantPair, forget: Flag, step: Step | None) -> Memory:
        return memory._replace(
            is_due=memory.is_due | pair.taken | forget, starts_over=memory.starts_over | forget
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

    def _value(self, context: Context, place: int) -> jax.Array:
        """The input of `update` at `place`. An Optax loop need not pass one that is not read."""
        jaxpr, like = self.update.jaxpr, vectors.dot(context.grad, context.grad)
        if context.value is not None:
            return jnp.zeros_like(like) + jnp.asarray(context.value, like.dtype)
        if any(atom is jaxpr.invars[place] for eqn in jaxpr.eqns for atom in eqn.invars):
            raise TypeError("This direction reads the loss. Pass it to update as value=.")
        return like

"""Limited-memory BFGS: the two-loop recursion over a ring of the last secant pairs."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxwolfe.common import Flag, PyTree, Scalar, first_match, select
from jaxwolfe.directions.rule import HessianAtPoint, Move, Rule, curvature, negate, unit_scale
from jaxwolfe.engine import vectors


class Pairs(NamedTuple):
    """A ring with one spare slot, `head`.

    Every move is written there, and `head` goes on only if the pair is kept. So the ring is
    updated in place, with no branch and no copy.
    """

    params_changes: PyTree
    grad_changes: PyTree
    weights: jax.Array
    """1 / s·y for each slot."""
    head: Scalar
    num_pairs: Scalar
    inverse_curvature: Scalar
    """The multiple of the identity that the recursion starts from."""


@dataclasses.dataclass(frozen=True)
class LBFGS(Rule):
    memory_size: int | None
    """`None` if it was traced. Only `blank` needs it; the rest goes by the ring's shape."""

    name = "lbfgs"

    def blank(self, params: PyTree) -> Pairs:
        if self.memory_size is None:
            raise ValueError(
                "memory_size sets the shape of the state, so it cannot be traced. "
                "With optax.inject_hyperparams, pass static_args='memory_size'."
            )
        slots, dtype = self.memory_size + 1, vectors.scalar_dtype(params)

        def ring() -> PyTree:
            return jax.tree.map(lambda x: lax.broadcast(jnp.zeros_like(x), (slots,)), params)

        head, num_pairs = jnp.zeros((), jnp.int32), jnp.zeros((), jnp.int32)
        return Pairs(ring(), ring(), jnp.zeros(slots, dtype), head, num_pairs, jnp.ones((), dtype))

    def learn(self, memory: Pairs, move: Move, forget: Flag) -> Pairs:
        sy, yy, usable = curvature(move)
        slots = memory.weights.size
        pair = (move.params_change, move.grad_change, 1 / sy)
        params_changes, grad_changes, weights = jax.tree.map(
            lambda ring, new: ring.at[memory.head].set(jnp.where(usable, new, 0), **_IN_BOUNDS),
            memory[:3],
            pair,
        )
        grown = jnp.minimum(memory.num_pairs + 1, slots - 1)
        return Pairs(
            params_changes,
            grad_changes,
            weights,
            head=jnp.where(usable, lax.rem(memory.head + 1, jnp.int32(slots)), memory.head),
            num_pairs=first_match((forget, 0), (usable, grown), otherwise=memory.num_pairs),
            inverse_curvature=jnp.where(usable, sy / yy, memory.inverse_curvature),
        )

    def direction(
        self, memory: Pairs, grad: PyTree, move: Move, hessian: HessianAtPoint, needed: Flag
    ) -> PyTree:
        slots = memory.weights.size
        ages = jnp.arange(slots - 1, dtype=jnp.int32)

        def pair(age: Scalar) -> tuple[PyTree, PyTree, Scalar]:
            slot = lax.rem(memory.head + (slots - 1) - age, jnp.int32(slots))
            s, y, weight = jax.tree.map(lambda ring: ring.at[slot].get(**_IN_BOUNDS), memory[:3])
            return s, y, weight

        def newest_first(vector: PyTree, age: Scalar) -> tuple[PyTree, Scalar]:
            s, y, weight = pair(age)
            share = jnp.where(age < memory.num_pairs, weight * vectors.dot(s, vector), 0)
            return vectors.add_scaled(vector, -share, y), share

        def oldest_first(vector: PyTree, entry: tuple[Scalar, Scalar]) -> tuple[PyTree, None]:
            age, share = entry
            s, y, weight = pair(age)
            excess = jnp.where(age < memory.num_pairs, weight * vectors.dot(y, vector), 0)
            return vectors.add_scaled(vector, share - excess, s), None

        vector, shares = lax.scan(newest_first, negate(grad), ages)
        factor = select(memory.num_pairs > 0, memory.inverse_curvature, unit_scale(grad))
        return lax.scan(oldest_first, vectors.scale(factor, vector), (ages, shares), reverse=True)[0]


_IN_BOUNDS = {"mode": "promise_in_bounds", "wrap_negative_indices": False}

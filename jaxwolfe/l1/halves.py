"""Parameters as x = u − v. A real leaf has a leading axis for u and v; a complex one is whole."""

import jax
import jax.numpy as jnp

from jaxwolfe.common import Leaves


def joined(halves: Leaves) -> Leaves:
    return [leaf if jnp.iscomplexobj(leaf) else leaf[0] - leaf[1] for leaf in halves]


def overlap(halves: Leaves) -> Leaves:
    """What both halves could lose, with no change of x. At a minimum it is 0."""

    def shared(leaf: jax.Array) -> jax.Array:
        if jnp.iscomplexobj(leaf):
            return jnp.zeros_like(leaf)
        least = jnp.where((leaf[0] > 0) & (leaf[1] > 0), jnp.minimum(leaf[0], leaf[1]), 0)
        return jnp.stack([least, least])

    return list(map(shared, halves))

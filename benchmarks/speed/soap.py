"""SOAP, of Vyas and others: Adam in the eigenbasis of Shampoo's two factors. Optax lacks it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

B1, B2, PERIOD = 0.95, 0.95, 10


class _Leaf(NamedTuple):
    factors: list
    bases: list
    momentum: jax.Array
    square: jax.Array


def _rotated(array, bases):
    for basis in bases:  # Each product moves the first axis to the end.
        array = jnp.tensordot(array, basis, (0, 0))
    return array


def _with_new_bases(leaf):
    """One step of orthogonal iteration, with the columns sorted by their eigenvalues."""
    bases, square = [], leaf.square
    for axis, (factor, basis) in enumerate(zip(leaf.factors, leaf.bases, strict=True)):
        image = factor @ basis
        order = jnp.argsort(-jnp.sum(basis * image, axis=0))
        bases.append(jnp.linalg.qr(image[:, order])[0])
        square = jnp.take(square, order, axis)
    return leaf._replace(bases=bases, square=square)


def _step(leaf, grad, count):
    momentum = B1 * leaf.momentum + (1 - B1) * grad
    square = B2 * leaf.square + (1 - B2) * _rotated(grad, leaf.bases) ** 2
    adam = _rotated(momentum, leaf.bases) / (1 - B1**count)
    adam /= jnp.sqrt(square / (1 - B2**count)) + 1e-8
    others = [[other for other in range(grad.ndim) if other != axis] for axis in range(grad.ndim)]
    factors = [
        B2 * factor + (1 - B2) * jnp.tensordot(grad, grad, (axes, axes))
        for factor, axes in zip(leaf.factors, others, strict=True)
    ]
    after = _Leaf(factors, leaf.bases, momentum, square)
    after = jax.lax.cond(count % PERIOD == 1, _with_new_bases, lambda leaf: leaf, after)
    return _rotated(adam, [basis.T for basis in leaf.bases]), after


def soap(rate, steps):
    """With a warm-up over a twentieth of the `steps`, and then a linear decay to 0."""

    def init(params):
        def blank(x):
            factors, bases = (
                [make(n) for n in x.shape] for make in (lambda n: jnp.zeros((n, n)), jnp.eye)
            )
            return _Leaf(factors, bases, jnp.zeros_like(x), jnp.zeros_like(x))

        return 0, [blank(x) for x in jax.tree.leaves(params)]

    def update(updates, state, params=None):
        (grads, structure), count = jax.tree.flatten(updates), state[0] + 1
        pairs = [_step(leaf, grad, count) for leaf, grad in zip(state[1], grads, strict=True)]
        length = rate * jnp.minimum(20 * count / steps, (1 - count / steps) / 0.95)
        moves = [-length * direction for direction, _ in pairs]
        return structure.unflatten(moves), (count, [leaf for _, leaf in pairs])

    return optax.GradientTransformation(init, update)

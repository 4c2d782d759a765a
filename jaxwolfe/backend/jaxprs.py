"""The one way to walk and rewrite a jaxpr. The rest of the package takes its types from here.

A *body* is a jaxpr among the parameters of an equation, as in a `jit`, a loop or a branch. It may
be closed over constants. Since JAX 0.12 one class serves for both kinds.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params

from jaxwolfe.backend import primitives
from jaxwolfe.common import T

__all__ = ["Jaxpr", "JaxprEqn", "Literal", "Var"]

Fact = TypeVar("Fact")
Transfer = Callable[[JaxprEqn, list[Fact | None]], Fact | None]
"""From an equation and the facts about its operands to the fact about all its results."""


def is_jaxpr(item: Any) -> bool:
    return isinstance(item, Jaxpr | ClosedJaxpr)


def opened(body: Any) -> Jaxpr:
    return body if isinstance(body, Jaxpr) else body.jaxpr


def bodies(equation: JaxprEqn) -> list[Jaxpr]:
    return list(jaxprs_in_params(equation.params))


def equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """Every equation of `jaxpr`, at any depth."""
    for equation in jaxpr.eqns:
        yield from within(equation)


def within(equation: JaxprEqn) -> Iterator[JaxprEqn]:
    """`equation`, and every equation of its bodies."""
    yield equation
    for body in bodies(equation):
        yield from equations(body)


def propagate(
    jaxpr: Jaxpr, facts: Sequence[Fact | None], transfer: Transfer[Fact]
) -> list[Fact | None]:
    """Forward dataflow: from `facts` about the last inputs of `jaxpr` to those about its outputs.

    `None` is no fact, and an equation with none about its operands is skipped. Calls are followed
    inside. A loop or a branch is one equation to `transfer`, which may `enter` it.
    """
    known = dict(zip(reversed(jaxpr.invars), reversed(facts), strict=False))

    def read(atoms: Sequence[Any]) -> list[Fact | None]:
        return [None if isinstance(atom, Literal) else known.get(atom) for atom in atoms]

    for equation in jaxpr.eqns:
        operands = read(equation.invars)
        if all(fact is None for fact in operands):
            continue
        if equation.primitive.name in primitives.CALLS:
            results = propagate(bodies(equation)[0], operands, transfer)
        else:
            results = [transfer(equation, operands)] * len(equation.outvars)
        known.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars)


def enter(equation: JaxprEqn, operands: list[Fact | None], transfer: Transfer[Fact]) -> None:
    """Propagate once through each body of `equation`, for what `transfer` notes on the way."""
    params = equation.params
    for body in bodies(equation):
        if equation.primitive.name == "while" and body is opened(params["cond_jaxpr"]):
            own, others = params["cond_nconsts"], params["body_nconsts"]
            propagate(body, operands[:own] + operands[own + others :], transfer)
        else:
            propagate(body, operands, transfer)


def replace(body: Any, **changes: Any) -> Any:
    """`body`, open or closed, with `changes` to the fields of its jaxpr."""
    jaxpr = opened(body).replace(**changes)
    return jaxpr if opened(body) is body else body.replace(jaxpr=jaxpr)


def rewrite(body: Any, change: Callable[[JaxprEqn], JaxprEqn]) -> Any:
    """`body` with `change` applied to each equation. If none changes, it is the same object."""
    old = opened(body).eqns
    new = list(map(change, old))
    return body if are_identical(new, old) else replace(body, eqns=new)


def rewrite_bodies(equation: JaxprEqn, change: Callable[[Any], Any]) -> JaxprEqn:
    """`equation` with `change` applied to each body. If none changes, it is the same object."""

    def changed(param: Any) -> Any:
        if type(param) is tuple and any(map(is_jaxpr, param)):
            parts = tuple(map(changed, param))
            return param if are_identical(parts, param) else parts
        return change(param) if is_jaxpr(param) else param

    params = {name: changed(param) for name, param in equation.params.items()}
    is_same = are_identical(params.values(), equation.params.values())
    return equation if is_same else equation.replace(params=params)


def traced(function: Callable[[], T]) -> tuple[Jaxpr, Callable[[Jaxpr], T]]:
    """The jaxpr of `function`, and a way to get `function()` from that or from a rewrite of it."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)()

    def call(jaxpr: Jaxpr) -> T:
        outputs = jax.core.eval_jaxpr(jaxpr, closed.consts)
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return opened(closed), call


def are_identical(new: Any, old: Any) -> bool:
    return all(a is b for a, b in zip(new, old, strict=True))

"""A `jax.Ref` that a function reads becomes data like any other."""

from collections.abc import Callable
from typing import Any

import jax

from jaxwolfe.backend import jaxprs, primitives
from jaxwolfe.backend.jaxprs import JaxprEqn, Var


def with_refs_read(make_jaxpr: Callable[..., Any], closed: Any) -> Any:
    """The jaxpr `closed`, with the present contents of each ref as a constant in its place."""
    jaxpr = jaxprs.opened(closed)
    consts = dict(zip(jaxpr.constvars, closed.consts, strict=True))
    contents = {name: const[...] for name, const in consts.items() if isinstance(const, jax.Ref)}
    for equation in jaxpr.eqns:
        takes_one = any(isinstance(atom, Var) and atom in contents for atom in equation.invars)
        if takes_one and _may_write(equation):
            raise ValueError(
                "The function writes to a jax.Ref, but it must be the same at every evaluation. "
                "Return the new contents instead, as aux from a loss, and store them afterwards."
            )

    def on_copies(*inputs: Any) -> list[Any]:
        copies = {name: jax.new_ref(content) for name, content in contents.items()}
        return jax.core.eval_jaxpr(jaxpr, list((consts | copies).values()), *inputs)

    return make_jaxpr(on_copies, *closed.in_avals)


def _may_write(equation: JaxprEqn) -> bool:
    return any(inner.primitive.name in primitives.REF_WRITES for inner in jaxprs.within(equation))

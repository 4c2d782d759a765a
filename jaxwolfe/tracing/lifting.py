"""Frees a jaxpr of what its function closed over, so that it can be kept and used again.

Scalars become inputs, so that new values compile nothing. Refs become their contents. A NumPy array
in an inner `jit` is copied: JAX reads it at each compilation, and its owner may have changed it.
"""

import functools
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxwolfe.backend import jaxprs, primitives
from jaxwolfe.backend.jaxprs import Jaxpr, JaxprEqn, Literal, Var

MAX_LIFTED = 256
"""More scalars than this come from an unrolled loop, and as inputs would slow every call."""

Lifted = dict[Var, Literal]

_bodies: weakref.WeakKeyDictionary[Any, tuple[list[JaxprEqn], list[Any], Lifted]] = (
    weakref.WeakKeyDictionary()
)


def lift_scalars(jaxpr: Jaxpr) -> tuple[list[JaxprEqn], list[Any], dict[Var, Any]]:
    """The equations and outputs of `jaxpr` with variables for constants, and their values."""
    for equations in (map(_with_operands, jaxpr.eqns), jaxpr.eqns):
        *parts, lifted = _lift(equations, jaxpr.outvars, floats_only=False)
        if len(lifted) <= MAX_LIFTED:
            return parts[0], parts[1], {name: literal.val for name, literal in lifted.items()}
    return list(jaxpr.eqns), list(jaxpr.outvars), {}


def _lift(equations: Any, outputs: Any, floats_only: bool) -> tuple[Any, Any, Lifted]:
    lifted: Lifted = {}

    def named(atom: Any, floats_only: bool = floats_only) -> Any:
        if not isinstance(atom, Literal):
            return atom
        if floats_only and not jnp.issubdtype(atom.aval.dtype, jnp.inexact):  # type: ignore[attr-defined]
            return atom
        lifted[variable := Var(atom.aval)] = atom
        return variable

    def rewritten(equation: JaxprEqn) -> JaxprEqn:
        count, fixed = len(lifted), _has_simple_exponent(equation)
        operands = [a if fixed and i == 1 else named(a) for i, a in enumerate(equation.invars)]
        return equation.replace(invars=operands) if len(lifted) > count else equation

    return list(map(rewritten, equations)), [named(atom, True) for atom in outputs], lifted


def _has_simple_exponent(equation: JaxprEqn) -> bool:
    """XLA turns a power that it knows to be whole or a half into products and roots."""
    if equation.primitive.name != "pow" or not isinstance(equation.invars[1], Literal):
        return False
    return bool((2 * equation.invars[1].val.real) % 1 == 0)


def _with_operands(equation: JaxprEqn) -> JaxprEqn:
    """A loop or a branch with the floats of its bodies as further operands."""
    name, params, operands = equation.primitive.name, equation.params, list(equation.invars)
    if name not in primitives.CONTROL_FLOW:
        return equation
    if any(isinstance(atom.aval, jax.ref.AbstractRef) for atom in operands):
        return equation  # Its effects name the refs by their places.
    if name == "cond":
        lifted = {k: v for branch in params["branches"] for k, v in _body(branch)[2].items()}
        changes = {"branches": tuple(_taking(lifted, branch) for branch in params["branches"])}
        operands[1:1] = lifted.values()
    elif name == "while":
        test, step = (_body(params[part])[2] for part in ("cond_jaxpr", "body_jaxpr"))
        changes = {}
        for part, place, lifted in [("body", params["cond_nconsts"], step), ("cond", 0, test)]:
            changes[f"{part}_jaxpr"] = _taking(lifted, params[f"{part}_jaxpr"])
            changes[f"{part}_nconsts"] = params[f"{part}_nconsts"] + len(lifted)
            operands[place:place] = lifted.values()
    else:
        body = params["jaxpr"]
        lifted = _body(body)[2]
        xs, ys = (
            _stacked(operands, jaxprs.opened(body).invars),
            _stacked(equation.outvars, jaxprs.opened(body).outvars),
        )
        carry = len(equation.outvars) - ys
        layout = _scan_layout(len(operands) - carry - xs + len(lifted), carry, xs, ys)
        changes = layout | {"jaxpr": _taking(lifted, body)}
        operands[:0] = lifted.values()
    if len(operands) == len(equation.invars):
        return equation
    return equation.replace(invars=operands, params=params | changes)


def _body(closed: Any) -> tuple[list[JaxprEqn], list[Any], Lifted]:
    if (known := _bodies.get(closed)) is None:
        equations = map(_with_operands, jaxprs.opened(closed).eqns)
        known = _bodies[closed] = _lift(equations, jaxprs.opened(closed).outvars, floats_only=True)
    return known


def _taking(lifted: Lifted, closed: Any) -> Any:
    """The body `closed`, with `lifted` as its first inputs."""
    equations, outputs, _ = _body(closed)
    inputs = [*lifted, *jaxprs.opened(closed).invars]
    return jaxprs.replace(closed, invars=inputs, eqns=equations, outvars=outputs)


def _stacked(outside: Any, inside: Any) -> int:
    """How many of a scan's operands or results have an axis more than its body sees."""
    return sum(a.aval.ndim > b.aval.ndim for a, b in zip(outside, inside, strict=True))


@functools.cache
def _scan_layout(consts: int, carry: int, xs: int, ys: int) -> dict[str, Any]:
    """The parameters by which this version of JAX tells the four parts of a scan apart."""

    def example(consts: list[Any], carry: list[Any], xs: list[Any]) -> Any:
        def step(carry: list[Any], x: list[Any]) -> Any:
            total = sum([*consts, *carry, *x], jnp.zeros((), "float32"))
            return [jnp.sin(total) for _ in carry], [jnp.cos(total) for _ in range(ys)]

        return lax.scan(step, carry, xs, length=2)

    one, two = (jax.ShapeDtypeStruct(shape, "float32") for shape in [(), (2,)])
    trace = jax.make_jaxpr(example)([one] * consts, [one] * carry, [two] * xs)
    (scan,) = (equation for equation in trace.eqns if equation.primitive.name == "scan")
    return {
        k: v for k, v in scan.params.items() if k not in ("jaxpr", "length", "reverse", "unroll")
    }


_copies: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()
"""`None` for a jaxpr that needs no copy. One that comes back at every call is copied once."""


def with_own_buffers(body: Any) -> Any:
    """`body`, open or closed, with a copy of every NumPy array in it at any depth."""
    if body not in _copies:
        copy = jaxprs.rewrite(body, _with_own_operands)
        if outputs := _copied(jaxprs.opened(copy).outvars):
            copy = jaxprs.replace(copy, outvars=outputs)
        if consts := _copied(getattr(copy, "consts", [])):
            copy = copy.replace(consts=consts)
        _copies[body], _copies[copy] = copy, None
    return _copies[body] or body


def _with_own_operands(equation: JaxprEqn) -> JaxprEqn:
    equation = jaxprs.rewrite_bodies(equation, with_own_buffers)
    operands = _copied(equation.invars)
    return equation.replace(invars=operands) if operands else equation


def _copied(items: Sequence[Any]) -> list[Any] | None:
    """`items` with a copy of each NumPy array, or `None` if they hold none."""

    def copy(item: Any) -> Any:
        if isinstance(item, Literal) and isinstance(item.val, np.ndarray):
            return Literal(item.val.copy(), item.aval)
        return item.copy() if isinstance(item, np.ndarray) else item

    copies = list(map(copy, items))
    return None if jaxprs.are_identical(copies, items) else copies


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

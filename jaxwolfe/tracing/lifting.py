"""Turns the scalar constants of a jaxpr into inputs, so that new values compile nothing."""

import functools
import weakref
from typing import Any

import jax
import jax.numpy as jnp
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

"""What the jaxpr of an evaluation shows of its cost and its kind."""

import math
from collections.abc import Callable

from jaxwolfe.backend import jaxprs, primitives
from jaxwolfe.backend.jaxprs import Jaxpr, JaxprEqn

ELEMENTWISE = 2
"""An element of any other result costs about as much as this many terms of a matrix product."""

ITERATIONS = 30
"""What a `while_loop` is taken to run for: about the steps of an adaptive integrator."""


Pick = Callable[[list[int]], int]


def work(jaxpr: Jaxpr, pick: Pick = max) -> int:
    """The work of `jaxpr`, in multiply-adds of a matrix product. `pick` chooses among branches."""
    return sum(_work_of(equation, pick) for equation in jaxpr.eqns)


def is_linear_model(jaxpr: Jaxpr, num_params: int) -> bool:
    """Whether the first inputs multiply fixed data, and never each other as in a network."""
    has_two: set[bool] = set()

    def note(equation: JaxprEqn, varies: list[bool | None]) -> bool:
        if equation.primitive.name in primitives.PRODUCTS and _size(equation) > 1:
            has_two.add(all(varies))
        jaxprs.enter(equation, varies, note)
        return True

    facts: list[bool | None] = [i < num_params or None for i in range(len(jaxpr.invars))]
    jaxprs.propagate(jaxpr, facts, note)
    return has_two == {False}


def largest_product(jaxpr: Jaxpr) -> int:
    """The entries of the largest result of a product or a convolution."""
    products = (e for e in jaxprs.equations(jaxpr) if e.primitive.name in primitives.PRODUCTS)
    return max(map(_size, products), default=0)


def _size(equation: JaxprEqn) -> int:
    return sum(_count(getattr(var.aval, "shape", ())) for var in equation.outvars)


def _work_of(equation: JaxprEqn, pick: Pick) -> int:
    name, settings = equation.primitive.name, equation.params
    if inner := [work(body, pick) for body in jaxprs.bodies(equation)]:
        repeats = {"scan": _count([settings.get("length")]), "while": ITERATIONS}.get(name, 1)
        return repeats * (pick(inner) if name == "cond" else sum(inner))
    operands = [getattr(atom.aval, "shape", ()) for atom in equation.invars]
    size = _size(equation)
    if name == "dot_general":
        return size * _count([operands[0][axis] for axis in settings["dimension_numbers"][0][0]])
    if name == "conv_general_dilated":
        outputs = operands[1][settings["dimension_numbers"].rhs_spec[0]]
        return size * _count(operands[1]) // max(_count([outputs]), 1)
    if name in primitives.FACTORISATIONS:
        return size * _count(operands[0][-1:])
    return 0 if name in primitives.FREE else ELEMENTWISE * size


def _count(extents: list[object] | tuple[object, ...]) -> int:
    """A symbolic extent counts as 1."""
    return math.prod(extent for extent in extents if isinstance(extent, int))

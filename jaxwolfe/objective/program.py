"""A Python function as a jaxpr with all its data as inputs, which a cache can recognise.

A function is traced at every call, as under `jax.grad`, so nothing that it reads can be stale.
Compiled code is reused when the trace is the same.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax.extend.core import Jaxpr, Var
from jax.sharding import AbstractMesh

from jaxwolfe.backend.transforms import is_staging
from jaxwolfe.common import PyTree, T
from jaxwolfe.objective import inputs, integers, precision, trees
from jaxwolfe.objective.buffers import with_own_buffers
from jaxwolfe.objective.lifting import lift_scalars
from jaxwolfe.objective.refs import with_refs_read
from jaxwolfe.objective.structure import structure_of

_staging_eagerly = contextvars.ContextVar("staging_eagerly", default=False)


class Program:
    """A jaxpr without constants. Equal programs give equal values.

    They also have equal derivatives, unless they have `custom_rules`. Then they agree in just those
    derivatives that went into `tag`, and `retag` traces these again.
    """

    def __init__(
        self, jaxpr: Jaxpr, tag: Hashable = None, retag: Callable[[], Hashable] | None = None
    ) -> None:
        self.jaxpr, self.structure, self.tag, self._retag = jaxpr, structure_of(jaxpr), tag, retag

    @property
    def custom_rules(self) -> bool:
        return self.structure.hides_rules

    def is_unchanged(self) -> bool:
        """Whether its rules, which may close over anything, still do what they did."""
        return self._retag is None or self._retag() == self.tag

    def with_jaxpr(self, jaxpr: Jaxpr) -> "Program":
        """The program of a `jaxpr` that calls this one, and has no other custom rules."""
        return Program(jaxpr, self.tag, self._retag)

    def __call__(self, *inputs: Any) -> list[Any]:
        return jax.core.eval_jaxpr(self.jaxpr, [], *inputs)

    def __hash__(self) -> int:
        return hash((self.structure, self.tag))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Program):
            return NotImplemented
        return (self.structure, self.tag) == (other.structure, other.tag)


def is_eager() -> bool:
    """Whether our outermost call is outside `jit`, and so is traced at every call."""
    return _staging_eagerly.get() or not is_staging()


def stage(
    function: Callable[[PyTree, PyTree], tuple[list[Any], T]],
    arguments: PyTree,
    others: PyTree,
    mesh: AbstractMesh | None = None,
    exact: set[int] | None = None,
) -> tuple[Program, list[Any], T]:
    """Trace `function(arguments, others)`, which returns arrays and a note in Python.

    Returns the program, its data and the note. The program takes the leaves of `arguments` and then
    the data: whatever was read of `others`, or from anywhere else. With `mesh`, it is traced for
    use inside a `shard_map` over that mesh. It gets the 64-bit leaves of `others` as they are if it
    computes with them, and their places are added to `exact`. Those that are there already are
    tried that way first; by default all are.
    """

    def make_jaxpr(function: Callable[..., Any], *args: PyTree) -> Any:
        if mesh is None:
            return jax.make_jaxpr(function)(*args)
        with jax.sharding.use_abstract_mesh(mesh):
            return jax.make_jaxpr(function, axis_env=list(mesh.shape.items()))(*args)

    token = _staging_eagerly.set(eager := is_eager())
    try:
        closed, given, note = _trace_leniently(make_jaxpr, function, arguments, others, exact)
    finally:
        _staging_eagerly.reset(token)
    integers.check_seeds(closed.jaxpr)
    if any(isinstance(const, jax.Ref) for const in closed.consts):
        closed = with_refs_read(make_jaxpr, closed)
    jaxpr, count = closed.jaxpr, len(jax.tree.leaves(arguments))
    data = dict(
        zip([*jaxpr.invars[count:], *jaxpr.constvars], [*given, *closed.consts], strict=True)
    )
    equations, outputs, scalars = lift_scalars(jaxpr) if eager else (jaxpr.eqns, jaxpr.outvars, {})
    data |= scalars

    atoms = [*(atom for equation in equations for atom in equation.invars), *outputs]
    read = dict.fromkeys(atom for atom in atoms if isinstance(atom, Var) and atom in data)
    invars = [*jaxpr.invars[:count], *read]
    jaxpr = jaxpr.replace(constvars=[], invars=invars, eqns=equations, outvars=outputs)
    return Program(with_own_buffers(jaxpr)), [data[variable] for variable in read], note


def _trace_leniently(
    make_jaxpr: Callable[..., Any],
    function: Callable[[PyTree, PyTree], tuple[list[Any], T]],
    arguments: PyTree,
    others: PyTree,
    exact: set[int] | None,
) -> tuple[Any, list[Any], T]:
    """Trace with as much of `others` abstract as `function` can bear.

    An abstract number can change without a new compilation, even inside a `jit` of the function's.
    But the function may branch on it, hand it to NumPy, or need the digits that JAX would drop.
    """
    leaves, structure = jax.tree.flatten(others)
    leaves = [inputs.native("an argument", x) if trees.is_array(x) else x for x in leaves]
    wide = list(map(precision.is_wide, leaves))
    first = set(range(len(leaves))) if exact is None else exact

    def trace(is_abstract: list[bool]) -> tuple[Any, list[Any], T]:
        # Copies, since `t -= t[0]` would change a NumPy array of the caller's.
        own = [
            leaf.copy() if isinstance(leaf, np.ndarray) and not abstract else leaf
            for leaf, abstract in zip(leaves, is_abstract, strict=True)
        ]
        (given, frame), notes = trees.split(own, is_abstract), []

        def flat(arguments: PyTree, given: list[Any]) -> list[Any]:
            outputs, note = function(arguments, jax.tree.unflatten(structure, frame.fill(given)))
            notes.append(note)
            return outputs

        return make_jaxpr(flat, arguments, given), given, notes.pop()

    def with_all_digits(is_abstract: list[bool]) -> tuple[Any, list[Any], T]:
        found = trace(is_abstract)
        places = [place for place, abstract in enumerate(is_abstract) if abstract]
        needed = {places[index] for index in precision.computed_with(found[0].jaxpr, found[1])}
        with contextlib.suppress(*inputs.REFUSALS):  # If it needs JAX arrays, they must be rounded.
            if needed:
                found = trace([flag and i not in needed for i, flag in enumerate(is_abstract)])
                first.update(needed)
        return found

    numbers = [trees.is_array(leaf) or type(leaf) is float for leaf in leaves]
    kept = [number and not (wide[i] and i in first) for i, number in enumerate(numbers)]
    choices = [kept, numbers, map(trees.is_array, leaves), [False] * len(leaves)]
    *attempts, last = dict.fromkeys(map(tuple, choices))
    for is_abstract in attempts:
        with contextlib.suppress(*inputs.REFUSALS):
            return with_all_digits(list(is_abstract))
    if any(inputs.is_array_like(leaf) and not trees.is_array(leaf) for leaf in leaves):
        with contextlib.suppress(*inputs.REFUSALS):
            return with_all_digits(list(last))
        # JAX cannot compute with a Series, as NumPy can.
        arrays = jax.tree.map(functools.partial(inputs.native, "an argument"), others)
        return _trace_leniently(make_jaxpr, function, arguments, arrays, exact)
    with contextlib.suppress(jax.errors.JAXTypeError, jax.errors.JAXIndexError):
        return with_all_digits(list(last))
    # The function may branch on something that it computes from its data alone.
    with jax.ensure_compile_time_eval():
        return trace([False] * len(leaves))

"""A Python function as a jaxpr with all its data as inputs, which a cache can recognise.

A function is traced at every call, as under `jax.grad`, so nothing that it reads can be stale.
Compiled code is reused when the trace is the same.
"""

import contextlib
import contextvars
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax.sharding import AbstractMesh

from jaxwolfe.backend.jaxprs import Jaxpr, Var, opened
from jaxwolfe.backend.transforms import is_staging
from jaxwolfe.common import PyTree, T
from jaxwolfe.inputs import conversion, integers, trees
from jaxwolfe.inputs.forms import Tracing
from jaxwolfe.tracing import precision
from jaxwolfe.tracing.buffers import with_own_buffers
from jaxwolfe.tracing.lifting import lift_scalars
from jaxwolfe.tracing.refs import with_refs_read
from jaxwolfe.tracing.structure import structure_of

_staging_eagerly = contextvars.ContextVar("staging_eagerly", default=False)


class Program:
    """A jaxpr without constants. Equal programs give equal values.

    They also have equal derivatives, unless these are custom ones. Then they agree in just those
    derivatives that went into `tag`, and `retag` traces these again.
    """

    def __init__(
        self, jaxpr: Jaxpr, tag: Hashable = None, retag: Callable[[], Hashable] | None = None
    ) -> None:
        self.jaxpr, self.structure, self.tag, self._retag = jaxpr, structure_of(jaxpr), tag, retag
        self._precision = jax.default_matmul_precision.value

    def precision(self) -> contextlib.AbstractContextManager[None]:
        """The precision of products that it was traced with. Its custom derivatives come later."""
        return jax.default_matmul_precision(self._precision)

    @property
    def has_custom_derivatives(self) -> bool:
        return self.structure.hides_derivatives

    def is_unchanged(self) -> bool:
        """Whether its custom derivatives, which may close over anything, still do what they did."""
        return self._retag is None or self._retag() == self.tag

    def with_jaxpr(self, jaxpr: Jaxpr) -> "Program":
        """The program of a `jaxpr` that calls this one, and has no other custom derivatives."""
        return Program(jaxpr, self.tag, self._retag)

    def __call__(self, *inputs: Any) -> list[Any]:
        return jax.core.eval_jaxpr(self.jaxpr, [], *inputs)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Program):
            return NotImplemented
        return self._key == other._key

    @property
    def _key(self) -> Hashable:
        return self.structure, self.tag, self._precision


def is_eager() -> bool:
    """Whether our outermost call is outside `jit`, and so is traced at every call."""
    return _staging_eagerly.get() or not is_staging()


def stage(
    function: Callable[[PyTree, PyTree], tuple[list[Any], T]],
    arguments: PyTree,
    others: PyTree = None,
    tracing: Tracing = Tracing.NUMBERS,
    mesh: AbstractMesh | None = None,
    needs_digits: set[int] | None = None,
) -> tuple[Program, list[Any], T]:
    """Trace `function(arguments, others)`, which returns arrays and a note in Python.

    Returns the program, its data and the note. The program takes the leaves of `arguments` and then
    the data: whatever was read of `others`, or from anywhere else. `tracing` says which of `others`
    the function gets as tracers, and `needs_digits` is for `precision.with_all_digits`. With
    `mesh`, it is traced for use inside a `shard_map` over that mesh.
    """
    leaves, structure = jax.tree.flatten(others)
    leaves = [conversion.native("an argument", x) if trees.is_array(x) else x for x in leaves]

    def make_jaxpr(function: Callable[..., Any], *args: PyTree) -> Any:
        if mesh is None:
            return jax.make_jaxpr(function)(*args)
        with jax.sharding.use_abstract_mesh(mesh):
            return jax.make_jaxpr(function, axis_env=list(mesh.shape.items()))(*args)

    def trace(places: set[int]) -> tuple[Any, tuple[list[Any], T]]:
        given, frame = trees.split(leaves, [place in places for place in range(len(leaves))])
        notes = []

        def flat(arguments: PyTree, given: list[Any]) -> list[Any]:
            # Copies, since `t -= t[0]` would change a NumPy array of the caller's.
            own = [leaf.copy() if isinstance(leaf, np.ndarray) else leaf for leaf in frame.rest]
            others = jax.tree.unflatten(structure, frame.fill(given, own))
            outputs, note = function(arguments, others)
            notes.append(note)
            return outputs

        evaluates = tracing is Tracing.EVALUATED
        with jax.ensure_compile_time_eval() if evaluates else contextlib.nullcontext():
            return make_jaxpr(flat, arguments, given), (given, notes.pop())

    traced = {place for place, leaf in enumerate(leaves) if tracing.traces(leaf)}
    token = _staging_eagerly.set(eager := is_eager())
    try:
        closed, (given, note) = precision.with_all_digits(trace, leaves, traced, needs_digits)
    finally:
        _staging_eagerly.reset(token)
    integers.check_seeds(opened(closed))
    if any(isinstance(const, jax.Ref) for const in closed.consts):
        closed = with_refs_read(make_jaxpr, closed)
    jaxpr, count = opened(closed), len(jax.tree.leaves(arguments))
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


def stage_whole(
    function: Callable[[PyTree], PyTree], arguments: PyTree
) -> tuple[Program, list[Any], trees.Skeleton]:
    """The program of `function(arguments)`, all its inputs, and the skeleton of its result."""
    program, data, skeleton = stage(
        lambda arguments, _: trees.split(function(arguments), trees.is_array), arguments
    )
    return program, [*jax.tree.leaves(arguments), *data], skeleton

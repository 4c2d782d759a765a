"""A Python function as a jaxpr with all its data as inputs, which a cache can recognise.

A function is traced at every call, as under `jax.grad`, so nothing that it reads can be stale.
Compiled code is reused when the trace is the same.
"""

import contextlib
import contextvars
from collections.abc import Callable, Hashable
from typing import Any

import jax
from jax.sharding import AbstractMesh

from jaxwolfe.backend.jaxprs import Jaxpr, Var, opened
from jaxwolfe.backend.transforms import is_staging
from jaxwolfe.common import PyTree, T
from jaxwolfe.inputs import trees
from jaxwolfe.tracing.lifting import lift_scalars, with_own_buffers, with_refs_read
from jaxwolfe.tracing.structure import structure_of

_staging_eagerly = contextvars.ContextVar("staging_eagerly", default=False)
_fleeting: contextvars.ContextVar[list[bool]] = contextvars.ContextVar("fleeting")
"""Whether each program that was made while a function was being staged `is_fleeting`."""


class Program:
    """A jaxpr without constants. Equal programs give equal values.

    They also have equal derivatives, unless these are custom ones. Then they agree in just those
    derivatives that went into `tag`, and `retag` traces these again.
    """

    def __init__(
        self,
        jaxpr: Jaxpr,
        tag: Hashable = None,
        retag: Callable[[], Hashable] | None = None,
        is_fleeting: bool = False,
    ) -> None:
        self.jaxpr, self.structure, self.tag, self._retag = jaxpr, structure_of(jaxpr), tag, retag
        self.is_fleeting = is_fleeting
        """Whether a custom derivative closes over a tracer or a NumPy array, so that it must not be
        kept. JAX goes on using its float32 copy of an array for as long as anything holds that."""
        _fleeting.get([]).append(is_fleeting)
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
        return Program(jaxpr, self.tag, self._retag, self.is_fleeting)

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
    function: Callable[[PyTree], tuple[list[Any], T]],
    arguments: PyTree,
    mesh: AbstractMesh | None = None,
) -> tuple[Program, list[Any], T]:
    """Trace `function(arguments)` once. It returns arrays, and a note in Python.

    Returns the program, its data and the note. The program takes the leaves of `arguments` and then
    the data: whatever else the function read. With `mesh`, it is traced for use inside a
    `shard_map` over that mesh.
    """
    notes = []

    def without_note(arguments: PyTree) -> list[Any]:
        outputs, note = function(arguments)
        notes.append(note)
        return outputs

    def make_jaxpr(function: Callable[..., Any], *args: PyTree) -> Any:
        if mesh is None:
            return jax.make_jaxpr(function)(*args)
        with jax.sharding.use_abstract_mesh(mesh):
            return jax.make_jaxpr(function, axis_env=list(mesh.shape.items()))(*args)

    inner: list[bool] = []
    tokens = _staging_eagerly.set(eager := is_eager()), _fleeting.set(inner)
    try:
        closed = make_jaxpr(without_note, arguments)
    finally:
        _staging_eagerly.reset(tokens[0])
        _fleeting.reset(tokens[1])
    if any(isinstance(const, jax.Ref) for const in closed.consts):
        closed = with_refs_read(make_jaxpr, closed)
    jaxpr = opened(closed)
    data = dict(zip(jaxpr.constvars, closed.consts, strict=True))
    equations, outputs, scalars = lift_scalars(jaxpr) if eager else (jaxpr.eqns, jaxpr.outvars, {})
    data |= scalars

    atoms = [*(atom for equation in equations for atom in equation.invars), *outputs]
    read = dict.fromkeys(atom for atom in atoms if isinstance(atom, Var) and atom in data)
    invars = [*jaxpr.invars, *read]
    jaxpr = jaxpr.replace(constvars=[], invars=invars, eqns=equations, outvars=outputs)
    program = Program(with_own_buffers(jaxpr), is_fleeting=any(inner))
    return program, [data[variable] for variable in read], notes.pop()


def stage_whole(
    function: Callable[[PyTree], PyTree], arguments: PyTree
) -> tuple[Program, list[Any], trees.Skeleton]:
    """The program of `function(arguments)`, all its inputs, and the skeleton of its result."""
    program, data, skeleton = stage(
        lambda arguments: trees.split(function(arguments), trees.is_array), arguments
    )
    return program, [*jax.tree.leaves(arguments), *data], skeleton

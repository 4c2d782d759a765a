"""A Python function as a jaxpr with all its data as inputs, which JAX's caches can recognise.

A function is traced at every call, as under `jax.grad`, so nothing that it reads can be stale.
Compiled code is reused when the trace is the same.
"""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, Literal, Var, get_opaque_trace_state
from jax.sharding import AbstractMesh

from jaxwolfe.common import PyTree, T, is_traced, pytree_class, static
from jaxwolfe.objective import trees
from jaxwolfe.objective.refs import with_refs_read
from jaxwolfe.objective.structure import structure_of
from jaxwolfe.objective.trees import Skeleton

MAX_LIFTED = 256
"""More scalars than this come from an unrolled loop, and as inputs would slow every call."""


class Program:
    """A jaxpr without constants. Equal programs give equal values.

    They also have equal derivatives, unless they have `custom_rules`. Then they agree in just those
    derivatives that went into `tag`.
    """

    def __init__(self, jaxpr: Jaxpr, tag: Hashable = None) -> None:
        self.jaxpr, self.structure, self.tag = jaxpr, structure_of(jaxpr), tag

    @property
    def custom_rules(self) -> bool:
        return self.structure.hides_rules

    def __call__(self, *inputs: Any) -> list[Any]:
        return jax.core.eval_jaxpr(self.jaxpr, [], *inputs)

    def __hash__(self) -> int:
        return hash((self.structure, self.tag))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Program):
            return NotImplemented
        return (self.structure, self.tag) == (other.structure, other.tag)


def is_staging() -> bool:
    """Whether operations are being recorded, as under `jit`, and not run."""
    return is_transforming() and is_traced(jnp.zeros(()))


def is_transforming() -> bool:
    """Whether any JAX transformation is under way."""
    with jax.core.eval_context():
        idle = get_opaque_trace_state()
    return get_opaque_trace_state() != idle


def stage(
    function: Callable[[PyTree, PyTree], tuple[list[Any], T]],
    arguments: PyTree,
    others: PyTree,
    mesh: AbstractMesh | None = None,
) -> tuple[Program, list[Any], T]:
    """Trace `function(arguments, others)`, which returns arrays and a note in Python.

    Returns the program, its data and the note. The program takes the leaves of `arguments` and then
    the data: whatever was read of `others`, or from anywhere else. With `mesh`, it is traced for
    use inside a `shard_map` over that mesh.
    """

    def make_jaxpr(function: Callable[..., Any], *args: PyTree) -> Any:
        if mesh is None:
            return jax.make_jaxpr(function)(*args)
        with jax.sharding.use_abstract_mesh(mesh):
            return jax.make_jaxpr(function, axis_env=list(mesh.shape.items()))(*args)

    closed, inputs, note = _trace_leniently(make_jaxpr, function, arguments, others)
    if any(isinstance(const, jax.Ref) for const in closed.consts):
        closed = with_refs_read(make_jaxpr, closed)
    jaxpr, count = closed.jaxpr, len(jax.tree.leaves(arguments))
    data = dict(
        zip([*jaxpr.invars[count:], *jaxpr.constvars], [*inputs, *closed.consts], strict=True)
    )
    equations = jaxpr.eqns if is_staging() else _lift_scalars(jaxpr.eqns, data)

    atoms = [*(atom for equation in equations for atom in equation.invars), *jaxpr.outvars]
    read = dict.fromkeys(atom for atom in atoms if isinstance(atom, Var) and atom in data)
    jaxpr = jaxpr.replace(constvars=[], invars=[*jaxpr.invars[:count], *read], eqns=equations)
    return Program(jaxpr), [data[variable] for variable in read], note


def _trace_leniently(
    make_jaxpr: Callable[..., Any],
    function: Callable[[PyTree, PyTree], tuple[list[Any], T]],
    arguments: PyTree,
    others: PyTree,
) -> tuple[Any, list[Any], T]:
    """Trace with as much of `others` abstract as `function` can bear.

    An abstract number can change without a new compilation, even inside a loop of the function.
    But the function may branch on it, or hand it to NumPy.
    """
    notes: list[T] = []

    def trace(is_input: Callable[[Any], bool]) -> tuple[Any, list[Any], T]:
        inputs, frame = trees.split(others, is_input)

        def flat(arguments: PyTree, inputs: list[Any]) -> list[Any]:
            outputs, note = function(arguments, frame.fill(inputs))
            notes.append(note)
            return outputs

        return make_jaxpr(flat, arguments, inputs), inputs, notes.pop()

    leaves, tried = jax.tree.leaves(others), []
    for is_input in (_is_array_or_float, trees.is_array, _never):
        if (flags := list(map(is_input, leaves))) in tried:
            continue
        tried.append(flags)
        try:
            return trace(is_input)
        except (TypeError, IndexError, ValueError) as error:  # JAX's tracer errors are among these.
            failure = error
    if not isinstance(failure, jax.errors.JAXTypeError | jax.errors.JAXIndexError):
        raise failure
    # The function may branch on something that it computes from its data alone.
    with jax.ensure_compile_time_eval():
        return trace(_never)


def _is_array_or_float(leaf: Any) -> bool:
    return trees.is_array(leaf) or type(leaf) is float


def _never(leaf: Any) -> bool:
    return False


def _lift_scalars(equations: Sequence[Any], data: dict[Any, Any]) -> Sequence[Any]:
    """`equations` with their scalar constants moved into `data`, so that new ones compile nothing.

    An exponent stays, since XLA turns a known power into products.
    """

    def is_liftable(equation: Any, place: int) -> bool:
        is_exponent = equation.primitive.name == "pow" and place == 1
        return isinstance(equation.invars[place], Literal) and not is_exponent

    places = [[i for i in range(len(e.invars)) if is_liftable(e, i)] for e in equations]
    if sum(map(len, places)) > MAX_LIFTED:
        return equations

    def lift(equation: Any, places: list[int]) -> Any:
        inputs = list(equation.invars)
        for place in places:
            variable = Var(inputs[place].aval)
            data[variable], inputs[place] = inputs[place].val, variable
        return equation.replace(invars=inputs) if places else equation

    return list(map(lift, equations, places))


def call_compiled(
    function: Callable[[PyTree, PyTree], tuple[list[Any], Skeleton]],
    arguments: PyTree,
    others: PyTree,
) -> PyTree:
    """The tree that `function` gives in pieces, with its compiled code reused outside `jit`."""
    if is_staging():
        leaves, skeleton = function(arguments, others)
        return skeleton.fill(leaves)
    program, data, skeleton = stage(function, arguments, others)
    results = _run(_Whole(program=program), [*jax.tree.leaves(arguments), *data])
    if program.jaxpr.effects and not is_traced(results):
        jax.effects_barrier()
    return skeleton.fill(results)


@pytree_class
class _Whole:
    program: Program = static()


def jit_if_safe(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """`jax.jit` for a function of an objective, or of a record of one, that has derivatives.

    JAX would differentiate the cached trace by the custom rules of the program that came first. So
    where there are such rules and a derivative is possible, the call is not cached as a whole.
    """
    jitted = jax.jit(function, **options)

    @functools.wraps(function)
    def call(first: Any, *others: Any) -> Any:
        program = getattr(first, "objective", first).program
        unsafe = program.custom_rules and is_traced((first, others))
        return (function if unsafe else jitted)(first, *others)

    return call


@jit_if_safe
def _run(whole: _Whole, inputs: list[Any]) -> list[Any]:
    return list(whole.program(*inputs))

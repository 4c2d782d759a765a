"""The one rule for the form in which a user's function gets its start and its data.

The first form is the one that compiles best: the start as given, floats for integers, and every
number traced. If the function refuses it, one thing at a time is changed: first what the error
names, then the rest. A change that takes the function further is kept. So a typo, which no change
moves, costs at most four runs. docs/models.md gives the rule for users.
"""

import enum
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax

from jaxwolfe.common import PyTree, T
from jaxwolfe.inputs import conversion, integers, trees
from jaxwolfe.inputs.refusal import Refusal, unless_refused


class Tracing(enum.IntEnum):
    """Which data are traced. A traced number can change without a new compilation, but the
    function cannot branch on it or hand it to NumPy."""

    NUMBERS = enum.auto()
    ARRAYS = enum.auto()
    NOTHING = enum.auto()
    EVALUATED = enum.auto()
    """Nothing, and even JAX's operations on the data are run at once."""

    def traces(self, leaf: Any) -> bool:
        if type(leaf) is float:
            return self is Tracing.NUMBERS
        return trees.is_array(leaf) and self <= Tracing.ARRAYS


class Form(NamedTuple):
    """What the function gets."""

    start: PyTree
    data: PyTree
    tracing: Tracing = Tracing.NUMBERS


Arrangement = Callable[[PyTree], PyTree]
"""One way to hand over the containers in the data, such as a table by its columns."""


def _unchanged(data: PyTree) -> PyTree:
    return data


def _with_arrays(data: PyTree) -> PyTree:
    return jax.tree.map(functools.partial(conversion.native, "an argument"), data)


OF_ARGUMENTS = _unchanged, _with_arrays, _unchanged


class _Choice(NamedTuple):
    start_as_array: bool = False
    arrangement: int = 0
    floats: frozenset[int] | None = None
    """The places of the integer leaves that become floats. `None` stands for all."""
    tracing: Tracing = Tracing.NUMBERS


def first_accepted(
    use: Callable[[Form], T],
    start: PyTree = None,
    data: PyTree = (),
    arrangements: Sequence[Arrangement] = OF_ARGUMENTS,
    as_floats: Arrangement = integers.wide_as_floats,
) -> T:
    """`use(form)` for the first form that is not refused. If all are, the function's own error.

    The first of `arrangements` is preferred, and the last leaves the containers as they were given.
    `as_floats` replaces those integer leaves of the data that should be floats if they can.
    """
    offer = _Offer(use, start, data, arrangements, as_floats)
    waiting, seen = [_Choice()], set()
    shown: Refusal | None = None
    try:
        while waiting:
            choice = waiting.pop(0)
            try:
                if results := offer.results(choice):
                    return offer.with_most_floats(choice, results[0])
                continue
            except Exception as error:
                refusal = Refusal.of(error)
            is_behind = shown is not None and shown.is_beyond(refusal)
            if refusal.is_final and not is_behind:
                raise refusal.error
            if shown is None or refusal.is_beyond(shown):
                shown, best = refusal, choice
                waiting = [*offer.remedies(choice, refusal), offer.as_given(choice)]
            elif is_behind and _may_lead_on(choice, refusal, best):
                waiting += offer.remedies(choice, refusal)
            elif not is_behind and (refusal.place, refusal.text) not in seen:
                # One operation can need two changes, as a product of two lists does.
                waiting += offer.remedies(choice, refusal)
                shown = refusal if shown.names_the_form and not refusal.names_the_form else shown
            seen.add((refusal.place, refusal.text))
        assert shown is not None
        raise shown.error
    finally:
        # A traceback would keep JAX's copies of the data, which it then reuses.
        shown = refusal = None  # type: ignore[assignment]


def _may_lead_on(choice: _Choice, refusal: Refusal, best: _Choice) -> bool:
    """Whether to pursue a `choice` that has failed at an earlier line than the `best` one.

    That line may be in a later turn of a Python loop, or may need a new array untraced.
    """
    needs_less_tracing = refusal.is_tracer_error and choice.tracing < Tracing.NOTHING
    return choice.arrangement == best.arrangement or needs_less_tracing


class _Offer:
    """The forms of one call. Two choices that come to the same form are tried once."""

    def __init__(
        self,
        use: Callable[[Form], Any],
        start: PyTree,
        data: PyTree,
        arrangements: Sequence[Arrangement],
        as_floats: Arrangement,
    ) -> None:
        self.use, self.start, self.data = use, start, data
        self.arrangements, self.as_floats = arrangements, as_floats
        self.tried: set[Hashable] = set()
        self.integers: list[int] = []
        """The places of the leaves that could be floats, in the last form."""

    def results(self, choice: _Choice) -> list[Any]:
        """The one result of `use`, or none if that form has been tried."""
        start, data = self.start, self.arrangements[choice.arrangement](self.data)
        if choice.start_as_array and conversion.is_sequence(start):
            start = conversion.as_floats(conversion.as_array("params", start))
        leaves, structure = jax.tree.flatten(data)
        floats = jax.tree.leaves(self.as_floats(data))
        self.integers = [place for place, leaf in enumerate(leaves) if floats[place] is not leaf]
        replaced = self.integers if choice.floats is None else choice.floats
        leaves = [floats[place] if place in replaced else leaf for place, leaf in enumerate(leaves)]

        fixed = [leaf for leaf in jax.tree.leaves(start) if not trees.is_inexact(leaf)]
        kinds = [(_kind_of(leaf), choice.tracing.traces(leaf)) for leaf in [*leaves, *fixed]]
        key = type(start), choice.tracing is Tracing.EVALUATED, *kinds
        if key in self.tried:
            return []
        self.tried.add(key)
        form = Form(start, jax.tree.unflatten(structure, leaves), choice.tracing)
        with integers.standing_in(bool(replaced)):
            return [self.use(form)]

    def remedies(self, choice: _Choice, refusal: Refusal) -> list[_Choice]:
        """The changes to try after a `refusal`, with those that it names first."""
        retraced = [choice._replace(tracing=tracing) for tracing in list(Tracing)[:-1]]
        found, as_array = [], choice._replace(start_as_array=True)
        if refusal.is_tracer_error:
            found += retraced
        if refusal.names_integers:
            found += [choice._replace(floats=frozenset() if choice.floats is None else None)]
        if refusal.names_a_list:
            found += [as_array]
        if refusal.names_tracing:
            found += retraced
        found += [choice._replace(arrangement=i) for i in range(len(self.arrangements) - 1)]
        if refusal.is_tracer_error:
            found += [choice._replace(tracing=Tracing.EVALUATED)]
        return [*found, as_array]

    def as_given(self, choice: _Choice) -> _Choice:
        """The data as `jax.grad` would hand them on."""
        tracing = max(choice.tracing, Tracing.NOTHING)
        return choice._replace(arrangement=-1, floats=frozenset(), tracing=tracing)

    def with_most_floats(self, choice: _Choice, result: T) -> T:
        """The `result` of `choice`, or of one that keeps only the integers that are needed."""
        if (floats := choice.floats) is None:
            return result
        for place in self.integers:
            more = choice._replace(floats=floats | {place})
            if results := unless_refused(functools.partial(self.results, more)):
                floats, result = floats | {place}, results[0]
        return result


def _kind_of(leaf: Any) -> Any:
    return (leaf.shape, leaf.dtype) if trees.is_array(leaf) else type(leaf)

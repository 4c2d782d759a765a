"""An error with which a user's function may have refused the form of its data."""

import inspect
import re
from collections.abc import Callable
from types import CodeType
from typing import NamedTuple, Self

import jax
import numpy as np

from jaxwolfe.common import T

REFUSALS = (
    TypeError,
    ValueError,
    LookupError,
    AttributeError,
    ZeroDivisionError,
    DeprecationWarning,
)
"""What a function raises for an argument of the wrong kind. JAX's tracer errors are among them."""

_LIBRARIES = "jaxwolfe", "jax", "numpy", "pandas"


def unless_refused(attempt: Callable[[], T]) -> T | None:
    """The result of `attempt`, or `None`. It serves to improve on a form that is known to work."""
    try:
        return attempt()
    except REFUSALS:
        return None


class Refusal(NamedTuple):
    error: Exception
    place: tuple[tuple[CodeType, int], ...]
    """Each of the user's functions that was running, with the instruction that it had reached."""

    @classmethod
    def of(cls, error: Exception) -> Self:
        place, entry = [], error.__traceback__
        while entry is not None:
            frame = entry.tb_frame
            if frame.f_globals.get("__name__", "").partition(".")[0] not in _LIBRARIES:
                place.append((frame.f_code, entry.tb_lasti))
            entry = entry.tb_next
        return cls(error, tuple(place))

    @property
    def is_final(self) -> bool:
        """Whether the error is of a kind that no other form can cure, such as a misspelt name."""
        in_module = isinstance(self.error, AttributeError) and inspect.ismodule(self.error.obj)
        return in_module or not isinstance(self.error, REFUSALS)

    @property
    def text(self) -> str:
        """The message. An attribute that no array has is one fault, whichever kind lacks it."""
        name = self.error.name if isinstance(self.error, AttributeError) else None
        return str(self.error) if name is None or hasattr(np.ndarray, name) else name

    @property
    def is_tracer_error(self) -> bool:
        return isinstance(self.error, jax.errors.JAXTypeError | jax.errors.JAXIndexError)

    @property
    def names_tracing(self) -> bool:
        return self._says("Tracer|[Tt]raced|[Cc]oncrete|immutable")

    @property
    def names_integers(self) -> bool:
        return self._says("[Ii]nteger|dtype")

    @property
    def names_a_list(self) -> bool:
        return self._says("list|tuple|sequence")

    @property
    def names_the_form(self) -> bool:
        return self.names_tracing or self.names_integers or self.names_a_list

    def _says(self, pattern: str) -> bool:
        return re.search(pattern, self.text) is not None

    def is_beyond(self, other: "Refusal") -> bool:
        """Whether the user's code is known to have run further than it did for `other`."""
        for (code, at), (other_code, other_at) in zip(self.place, other.place, strict=False):
            if code is not other_code or at != other_at:
                return code is other_code and at > other_at
        return False

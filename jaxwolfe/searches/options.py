"""The ranges of numeric options: checked at once if concrete, and inside the search if traced."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxwolfe.common import Option, is_traced


class Requirement(NamedTuple):
    """A condition on the options called `names`."""

    names: tuple[str, ...]
    text: str
    holds: Callable[..., Any]

    def is_met(self, options: Mapping[str, Option]) -> Any:
        """A flag that may be traced. Options that are not there break nothing."""
        with np.errstate(invalid="ignore"):
            return not options.keys() >= {*self.names} or self.holds(*map(options.get, self.names))


def between(name: str, low: float, high: float) -> Requirement:
    """An option that lies strictly between `low` and `high`."""
    return Requirement((name,), f"{low} < {name} < {high}", lambda x: (x > low) & (x < high))


def at_least(name: str, low: float) -> Requirement:
    """An option that is `low` or more."""
    return Requirement((name,), f"{name} >= {low}", lambda x: x >= low)


def whole(name: str, low: int) -> Requirement:
    """An option that counts something."""
    return Requirement(
        (name,), f"{name} to be a whole number >= {low}", lambda x: (x >= low) & (x // 1 == x)
    )


def check_concrete(requirements: Iterable[Requirement], options: Mapping[str, Option]) -> None:
    """Raise for the first requirement broken by options that are neither traced nor `None`."""
    for requirement in requirements:
        given = {name: options[name] for name in requirement.names}
        if any(value is None for value in given.values()) or is_traced(given):
            continue
        if not np.all(requirement.is_met({name: _as_real(name, given[name]) for name in given})):
            got = " and ".join(f"{name}={value}" for name, value in given.items())
            raise ValueError(f"Expected {requirement.text}, got {got}.")


def check_rounded(
    requirements: Iterable[Requirement], options: Mapping[str, Option], dtype: np.dtype
) -> None:
    """Raise for a concrete option that is in range, but no longer once it is a `dtype`."""
    for requirement in requirements:
        given = {name: options[name] for name in requirement.names if name in options}
        if is_traced(given):
            continue
        exact = {name: np.real(np.asarray(value)).astype(float) for name, value in given.items()}
        rounded = {name: as_scalar(name, value, dtype) for name, value in given.items()}
        if requirement.is_met(exact) and not requirement.is_met(rounded):
            got = " and ".join(f"{name}={given[name]} is {rounded[name]}" for name in given)
            raise ValueError(f"Expected {requirement.text}, but in {dtype} {got}.")


def _as_real(name: str, value: Option) -> np.ndarray:
    if callable(value):
        raise TypeError(
            f"{name} must be a number, got a function. "
            "To schedule it, wrap the factory in optax.inject_hyperparams."
        )
    if isinstance(value, bool) or not isinstance(
        value, int | float | np.number | np.ndarray | jax.Array
    ):
        raise TypeError(f"{name} must be a number, got {value!r}.")
    # inject_hyperparams casts options to the parameters' dtype, which may be complex.
    return np.real(np.asarray(value)).astype(float)


def as_scalar(name: str, value: Option, dtype: np.dtype) -> Any:
    """An option as a scalar of `dtype`, so that how it was written never causes a recompile."""
    if np.ndim(value) != 0:
        raise ValueError(
            f"{name} must be a scalar, got shape {np.shape(value)}. "
            "Use jax.vmap to try several values."
        )
    if is_traced(value):
        return jax.lax.convert_element_type(value.real, dtype)
    with np.errstate(over="ignore"):
        return np.array(np.real(np.asarray(value)), dtype)

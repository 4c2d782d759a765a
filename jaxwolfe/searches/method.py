"""What a line search must define. The parts that all searches share are in `machine`."""

import dataclasses
import functools
import math
import operator
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxwolfe.common import Flag, Option, Scalar, is_traced, pytree_class, static
from jaxwolfe.searches import adaptive, conditions, first_trial, options
from jaxwolfe.searches.conditions import Origin, Trial
from jaxwolfe.searches.first_trial import History
from jaxwolfe.searches.options import Requirement


class Proposal(NamedTuple):
    """A method's answer to a refused trial."""

    notes: Any
    step: Scalar
    stalled: Flag


def default_noise(eps: float) -> float:
    """The relative error assumed in a value computed with machine epsilon `eps`.

    A real objective loses digits to long sums and cancellation. Float64 can spare several for
    that, float32 about one, and the 16-bit types hardly any.
    """
    return max(2 * eps, min(16 * eps, 2e-6), 1e-10)


@pytree_class
class Method:
    """A line search: its options as leaves, its conditions, and its choice of the next step."""

    c1: Option
    initial_step: Option
    max_step: Option
    max_evals: Option
    noise: Option = None
    first_trial_rule: str | None = static(default=None)
    store_grad: bool = static(default=True)

    name: ClassVar[str]
    requirements: ClassVar[tuple[Requirement, ...]] = (
        options.between("initial_step", 0, math.inf),
        Requirement(("max_step",), "max_step > 0", lambda step: step > 0),
        options.whole("max_evals", 1),
        Requirement(("noise",), "0 <= noise < 1", lambda noise: (noise >= 0) & (noise < 1)),
    )

    # The conditions.

    def decrease_error(self, origin: Origin, trial: Trial) -> Scalar:
        """By how much the step is too long. At most 0 if it is not."""
        return conditions.decrease_error(origin, trial, self.c1)

    def curvature_error(self, origin: Origin, trial: Trial) -> Scalar:
        """By how much the second condition, if there is one, is broken."""
        return jnp.zeros_like(trial.value)

    def accepts(self, origin: Origin, trial: Trial) -> Flag:
        """Whether `trial` meets the conditions exactly."""
        # The required decrease can underflow to 0, and a level trial must still be refused.
        decreased = (self.decrease_error(origin, trial) <= 0) & (trial.value < origin.reference)
        return decreased & (self.curvature_error(origin, trial) <= 0)

    def approximates(self, origin: Origin, trial: Trial) -> Flag:
        """Whether `trial` is good enough although its decrease cannot be seen."""
        return jnp.zeros((), bool)

    def value_bounds(self) -> dict[str, Scalar]:
        """The lines that bound the value, by name, each as a share of the tangent's slope."""
        return {"Armijo line": self.c1}

    def slope_bounds(self) -> list[Scalar]:
        """The bounds on the slope, as shares of φ'(0)."""
        return []

    def leeway(self) -> Scalar:
        """On a parabola, the steps within this share of the exact one are acceptable."""
        return jnp.maximum(1 - 2 * self.c1, 0)

    # One search.

    def begin(self, origin: Origin, step: Scalar) -> Any:
        """The notes that `propose` keeps between trials, before the first one at `step`."""
        raise NotImplementedError

    def propose(
        self, notes: Any, origin: Origin, trial: Trial, unseen: Flag, count: Scalar
    ) -> Proposal:
        """The step to try after `trial`, the `count`-th, was refused.

        `unseen` says that the trial was too short for its value to mean anything.
        """
        raise NotImplementedError

    # From one search to the next.

    @property
    def is_adaptive(self) -> bool:
        return self.first_trial_rule == first_trial.ADAPTIVE

    def without_adapting(self) -> Self:
        """This method for a search that stands alone, or whose direction is scaled for it."""
        return dataclasses.replace(self, first_trial_rule=None) if self.is_adaptive else self

    def blank_history(self, dtype: np.dtype) -> History:
        """The history before any search."""
        return {key: jnp.zeros((), dtype) for key in first_trial.keys_of(self.first_trial_rule)}

    def origin(self, history: History, value: Scalar, slope: Scalar) -> Origin:
        """What the trials of a search are compared with."""
        return Origin(value, slope)

    def first_step(self, history: History, origin: Origin) -> Scalar:
        """The first trial of a search."""
        if self.first_trial_rule is None:
            return self.initial_step
        return first_trial.suggest(self.first_trial_rule, history, origin, self.initial_step)

    def plan(
        self, history: History, value: Scalar, slope: Scalar, survey: adaptive.Survey
    ) -> tuple[adaptive.Plan, History]:
        """The first trial of an adaptive search, and the history to `remember` that search in."""
        origin, memory = Origin(value, slope), first_trial.record_in(history, adaptive.Memory)
        rounding = conditions.allowance(origin, self.noise)
        survey = jax.tree.map(lambda number: number.astype(value.dtype), survey)
        plan, memory = adaptive.plan(memory, origin, survey, rounding, self.leeway())
        return plan, history | memory._asdict()

    def remember(self, history: History, origin: Origin, taken: Trial, success: Flag) -> History:
        """The history after a search that returned `taken`."""
        if self.first_trial_rule is None:
            return {}
        if not self.is_adaptive:
            return first_trial.record(self.first_trial_rule, origin, taken, success)
        memory = first_trial.record_in(history, adaptive.Memory)
        rounding = conditions.allowance(origin, self.noise)
        return adaptive.learn(memory, origin, taken, rounding, self.store_grad)._asdict()

    # The options.

    def defaults(self, eps: float) -> dict[str, float]:
        """What the options left at `None` mean, for values with machine epsilon `eps`."""
        return {"noise": default_noise(eps)}

    def resolve(self, dtype: np.dtype, eps: float) -> Self:
        """This method with its defaults filled in and every option a scalar of `dtype`.

        Traced options have passed the factory unchecked. If any is out of range, it gets no trials.
        """
        is_plain = all(type(option) in (int, float) for option in jax.tree.leaves(self))
        return _resolved(self, dtype, eps) if is_plain else self._resolve(dtype, eps)

    def _resolve(self, dtype: np.dtype, eps: float) -> Self:
        given = {
            field.name: value
            for field in dataclasses.fields(self)
            if not field.metadata.get("static") and (value := getattr(self, field.name)) is not None
        }
        scalars = {
            name: options.as_scalar(name, value, dtype)
            for name, value in (self.defaults(eps) | given).items()
        }
        options.check_rounded(self.requirements, given, dtype)
        valid = functools.reduce(operator.and_, (r.is_met(scalars) for r in self.requirements))
        library = jnp if is_traced(valid) else np
        budget = library.where(valid, scalars["max_evals"], np.zeros((), dtype))
        return dataclasses.replace(self, **scalars | {"max_evals": budget})

    def in_range(self) -> Flag:
        """Whether `resolve` found all the options valid."""
        return self.max_evals > 0


@functools.lru_cache(maxsize=64)
def _resolved(method: Any, dtype: np.dtype, eps: float) -> Any:
    return method._resolve(dtype, eps)


@pytree_class
class WolfeMethod(Method):
    """A search with a curvature condition. Slopes let it go on where values no longer tell."""

    c2: Option

    requirements = (
        *Method.requirements,
        options.between("c1", 0, 1),
        options.between("c2", 0, 1),
        Requirement(("c1", "c2"), "c1 <= c2", operator.le),
    )

    def curvature_error(self, origin: Origin, trial: Trial) -> Scalar:
        return conditions.strong_curvature_error(origin, trial, self.c2)

    def slope_bounds(self) -> list[Scalar]:
        return [self.c2, -self.c2]

    def leeway(self) -> Scalar:
        return jnp.minimum(self.slope_bounds()[0], super().leeway())

    def approximates(self, origin: Origin, trial: Trial) -> Flag:
        unseen = conditions.lost_in_noise(origin, trial, self.noise)
        within_noise = jnp.abs(trial.value - origin.value) <= conditions.tolerated(
            origin, self.noise
        )
        flattened = self.curvature_error(origin, trial) <= 0
        descended = conditions.decrease_by_slopes(origin, trial, self.c1)
        return (self.noise > 0) & unseen & within_noise & flattened & descended

"""What searches, solves and fits return."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxwolfe.common import PyTree, is_traced
from jaxwolfe.fitting import summary
from jaxwolfe.inputs import conversion, trees
from jaxwolfe.searches.status import Status, succeeded


def describe(result: Any) -> str:
    """The `repr` of a named tuple, with its status by name."""

    def show(name: str, field: Any) -> str:
        return f"{name}={_status_names(field) if name == 'status' else repr(field)}"

    return f"{type(result).__name__}({', '.join(map(show, result._fields, result))})"


def _status_names(status: Any) -> str:
    if isinstance(status, jax.core.Tracer) or not isinstance(status, jax.Array | np.ndarray):
        return repr(status)
    codes, counts = np.unique(np.asarray(status), return_counts=True)
    if status.dtype != np.int32 or not set(codes) <= set(Status):  # Mapped to something else.
        return repr(status)
    if status.ndim == 0:
        return Status(codes[0]).name
    return f"<{', '.join(f'{n} {Status(c).name}' for c, n in zip(codes, counts, strict=True))}>"


def _take(result: Any, index: Any) -> Any:
    if np.ndim(result.status) == 0:
        raise ValueError(
            "take is for a batch of results, from vmap or sweep. This is a single one."
        )
    size = len(result.status)
    index = np.arange(size)[index] if isinstance(index, slice) else index
    if (index := conversion.as_array("index", index)).dtype.kind not in "iub":
        raise TypeError(f"index must be integers, as from losses.argmin(), got {index.dtype}.")
    if not is_traced(index):  # NumPy objects to an index out of range, where JAX would clip it.
        index = np.arange(size)[np.asarray(index)]

    def member(leaf: Any) -> Any:
        if not trees.is_array(leaf):
            return leaf
        return (jnp.asarray(leaf) if is_traced(index) else leaf)[index]

    return jax.tree.map(member, result)


def _best(result: Any, values: jax.Array) -> Any:
    if np.ndim(values) != 1:
        raise ValueError(
            f"best is for results with one batch axis, got a batch of shape {np.shape(values)}. "
            "With two, call it inside the outer vmap, or write fits.take(i).best()."
        )
    return _take(result, jnp.argmin(jnp.where(jnp.isfinite(values), values, jnp.inf)))


class SearchResult(NamedTuple):
    """The end of one line search. `params`, `value`, `grad` and `aux` belong to one point."""

    step: jax.Array
    params: PyTree
    value: jax.Array
    grad: PyTree
    """As `jax.grad` gives it. `None` if the search takes no gradients."""
    aux: PyTree
    status: jax.Array
    num_evals: jax.Array
    """The number of trials. The start is not counted."""

    @property
    def success(self) -> jax.Array:
        """Whether the status is `SUCCESS` or `APPROXIMATE`."""
        return succeeded(self.status)

    def take(self, index: Any) -> Self:
        """The member of a batch at `index`, or those at an array of them, along the first axis."""
        return _take(self, index)

    def best(self) -> Self:
        """The member of a batch with the lowest finite `value`, whatever its status."""
        return _best(self, self.value)

    def __repr__(self) -> str:
        return describe(self)


class MinimizeResult(NamedTuple):
    """The end of one solve. `params`, `value`, `grad` and `aux` belong to one point."""

    params: PyTree
    value: jax.Array
    grad: PyTree
    aux: PyTree
    status: jax.Array
    num_iters: jax.Array
    """The number of steps taken."""
    num_evals: jax.Array
    """Every evaluation, the first too. Hessian-vector products are not counted."""

    @property
    def success(self) -> jax.Array:
        """Whether the status is `SUCCESS` or `APPROXIMATE`."""
        return succeeded(self.status)

    def take(self, index: Any) -> Self:
        """The member of a batch at `index`, or those at an array of them, along the first axis."""
        return _take(self, index)

    def best(self) -> Self:
        """The member of a batch with the lowest finite `value`, whatever its status."""
        return _best(self, self.value)

    def __repr__(self) -> str:
        return describe(self)


class FitResult(NamedTuple):
    """The end of one `curve_fit`."""

    params: PyTree
    standard_errors: PyTree
    """Shaped like `params`."""
    covariance: jax.Array
    """In the order of `jax.flatten_util.ravel_pytree(params)`."""
    chi_square: jax.Array
    """The sum of the squared residuals, each over its `sigma`; with a robust loss, of s²·ρ."""
    status: jax.Array
    num_iters: jax.Array
    num_evals: jax.Array

    @property
    def success(self) -> jax.Array:
        """Whether the status is `SUCCESS` or `APPROXIMATE`."""
        return succeeded(self.status)

    def take(self, index: Any) -> Self:
        """The member of a batch at `index`, or those at an array of them, along the first axis."""
        return _take(self, index)

    def best(self) -> Self:
        """The member of a batch with the lowest finite `chi_square`, whatever its status."""
        return _best(self, self.chi_square)

    def __repr__(self) -> str:
        return describe(self)

    def __str__(self) -> str:
        """A line of value ± error for each parameter, or for a batch a summary."""
        return summary.of_fit(self, _status_names(self.status)) or describe(self)

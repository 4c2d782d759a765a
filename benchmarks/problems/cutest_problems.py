"""The small CUTEst problems from `sif2jax`, behind a host that counts evaluations.

Every solver sees one function of `SIZE` unknowns that calls the current problem on the host. So
each solver compiles once, and all are counted alike, whatever they report themselves. The
unknowns beyond the problem's own have a zero gradient and never move.
"""

import functools
import importlib
import importlib.util
import sys
import types
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.buffer_callback import buffer_callback

from jaxwolfe.api.default_solver import by_cost
from jaxwolfe.inputs.trees import split
from jaxwolfe.objective.calls import Call, trace_objective

SIZE = 200
BUDGET = 10_000


class Problem:
    def __init__(self, source):
        self.name, self.dtype = source.name, jnp.result_type(float)
        self.start = np.asarray(source.y0, self.dtype)
        args, self.bounds = source.args, getattr(source, "bounds", None)
        if self.bounds is not None:
            self.bounds = [
                np.broadcast_to(b, self.start.shape).astype(self.dtype) for b in self.bounds
            ]
            self.start = np.clip(self.start, *self.bounds)

        def objective(x):
            return source.objective(x, args).astype(self.dtype)

        self._objective = objective
        self._value_and_grad = jax.jit(jax.value_and_grad(objective)).lower(self.start).compile()
        self.hessian_product = jax.jit(lambda x, v: jax.jvp(jax.grad(objective), (x,), (v,))[1])

    def default_solver(self):
        """That which `minimize` chooses for the problem itself, not padded and not on the host."""
        call, (leaves, skeleton) = Call(self._objective, (), {}, False), split(self.start, [True])
        return by_cost(
            leaves, lambda: trace_objective(call, leaves, skeleton)[0], None, False, False
        )

    def evaluate(self, x):
        value, grad = self._value_and_grad(x[: self.start.size])
        return np.asarray(value), np.asarray(grad)

    def gradient_size(self, x):
        x = np.asarray(x)[: self.start.size]
        grad = self.evaluate(x)[1]
        return float(
            np.abs(grad if self.bounds is None else np.clip(x - grad, *self.bounds) - x).max()
        )

    @functools.cached_property
    def gtol(self):
        return max(1e-6, 1e-12 * self.gradient_size(self.start))

    def is_solved_at(self, x):
        return self.gradient_size(x) <= self.gtol


def load(kind="unconstrained"):
    """The problems with at most `SIZE` unknowns, less the DMN family: 124, or 65 `"bounded"`."""
    # Importing all of sif2jax takes minutes, so empty packages stand in for its two top levels.
    root = Path(importlib.util.find_spec("sif2jax").origin).parent
    for name, path in [("sif2jax", root), ("sif2jax.cutest", root / "cutest")]:
        sys.modules[name] = types.ModuleType(name)
        sys.modules[name].__path__ = [str(path)]
    family = importlib.import_module(f"sif2jax.cutest._{kind}_minimisation")
    sources = getattr(family, f"{kind}_minimisation_problems")
    return [Problem(p) for p in sources if not p.name.startswith("DMN") and p.y0.size <= SIZE]


def pad(vector):
    padded = np.zeros(SIZE, vector.dtype)
    padded[: vector.size] = vector
    return padded


class Host:
    """Serves `problem` to a solver, through `loss` for JAX and `evaluate` for SciPy."""

    def __init__(self):
        self.problem, self.count = None, 0

        @jax.custom_jvp
        def value_and_grad(x):
            kinds = jax.ShapeDtypeStruct((), x.dtype), jax.ShapeDtypeStruct(x.shape, x.dtype)
            return buffer_callback(self._write_value_and_grad, kinds)(x)

        @value_and_grad.defjvp
        def _(primals, tangents):
            value, grad = value_and_grad(*primals)
            kind = jax.ShapeDtypeStruct(grad.shape, grad.dtype)
            product = buffer_callback(self._write_product, kind)(*primals, *tangents)
            return (value, grad), (grad @ tangents[0], product)

        self.loss = jax.custom_jvp(lambda x: value_and_grad(x)[0])

        @self.loss.defjvp
        def _(primals, tangents):
            value, grad = value_and_grad(*primals)
            return value, grad @ tangents[0]

    def serve(self, problem):
        self.problem, self.count = problem, 0

    def evaluate(self, x):
        self.count += 1
        value, grad = self.problem.evaluate(x)
        # Past the budget the run has failed; a zero gradient makes any solver stop.
        return value, grad if self.count <= BUDGET else np.zeros_like(grad)

    def _write_value_and_grad(self, _, outputs, x):
        value, grad = self.evaluate(np.asarray(x).copy())
        np.asarray(outputs[0])[...], np.asarray(outputs[1])[...] = value, pad(grad)

    def _write_product(self, _, output, x, vector):
        self.count += 1
        x, vector = (np.asarray(v)[: self.problem.start.size].copy() for v in (x, vector))
        np.asarray(output)[...] = pad(np.asarray(self.problem.hessian_product(x, vector)))

"""Everything compiles for an A100, with nothing in it that is meant for a CPU. Nothing is run."""

import functools
import importlib.util
import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxwolfe
from benchmarks import a100
from jaxwolfe import minimize
from jaxwolfe.engine import width
from tests.cases import SEARCHES, SOLVERS, rosenbrock

pytestmark = [
    pytest.mark.skipif(not importlib.util.find_spec("jax_cuda12_plugin"), reason="make test-gpu"),
    pytest.mark.usefixtures("float32"),
]
FOR_A_CPU = re.compile("xla_cpu|lapack|python_cpu_callback|python_gpu_callback|f64\\[")
TIMES = np.linspace(0, 4, 32, dtype="f4")


def decay(p, t):
    return p[0] * jnp.exp(-p[1] * t) + p[2]


def step(optimizer, x):
    value, grad = jax.value_and_grad(rosenbrock)(x)
    return optimizer.update(grad, optimizer.init(x), x, value=value, grad=grad, value_fn=rosenbrock)


def searched(factory, x):
    return jaxwolfe.search(rosenbrock, x, -x, linesearch=factory()), step(factory(), x)


def solved(factory, x):
    return minimize(rosenbrock, x, solver=factory()), step(factory(), x)


def adam():
    return jaxwolfe.from_optax(optax.adam(1.0))


USES = {
    **{factory.__name__: functools.partial(searched, factory) for factory in SEARCHES},
    **{factory.__name__: functools.partial(solved, factory) for factory in [*SOLVERS, adam]},
    "armijo_adam": lambda x: step(jaxwolfe.armijo_adam(100), x),
    "bounded": lambda x: step(jaxwolfe.bounded(jaxwolfe.lbfgs(), lower=0.0), x),
    "path": lambda x: jaxwolfe.path(lambda w, c: rosenbrock(w - c), x, x, l1=0.1),
    "least_squares": lambda x: jaxwolfe.least_squares(decay, x, args=(TIMES,), loss="huber"),
    "curve_fit": lambda x: jaxwolfe.curve_fit(decay, TIMES, jnp.cos(TIMES), x, lower=0.0),
    "standard_errors": lambda x: jaxwolfe.standard_errors(rosenbrock, x),
    "derivative": jax.grad(
        lambda x: minimize(lambda w: rosenbrock(w - x), x, gtol=1e-3, verify=False).params[0]
    ),
}


@pytest.mark.parametrize("batch", [(), (20_000,)], ids=["alone", "batched"])
@pytest.mark.parametrize("name", USES)
def test_it_compiles(name, batch):
    function = jax.vmap(USES[name]) if batch else USES[name]
    text = a100.compiled(function, jax.ShapeDtypeStruct((*batch, 3), np.float32)).as_text()
    assert "fusion" in text and not FOR_A_CPU.search(text)


def test_one_large_problem_waits_for_the_host_only_to_go_round_its_loop():
    def solve(x):
        return minimize(rosenbrock, x, solver=jaxwolfe.lbfgs())

    program = a100.Program(a100.compiled(solve, np.zeros(100_000, "f4")).as_text())
    (loop,) = program.open_loops(program.entry)
    assert program.of_iteration(loop).waits == 1


def test_the_products_of_a_solve_are_at_full_precision():
    def solve(x):
        return minimize(lambda w: jnp.sum(jnp.tanh(w @ w) ** 2), x, gtol=1e-3, verify=False)

    text = a100.compiled(solve, np.zeros((64, 64), "f4")).as_text()
    assert re.search("operand_precision.{1,4}highest", text, re.IGNORECASE)
    assert not re.search("operand_precision.{1,4}default", text, re.IGNORECASE)


def deep(x):
    def layer(hidden, _):
        return jnp.tanh(hidden @ x.reshape(16, 16)), None

    return jnp.sum(jax.lax.scan(layer, jnp.ones((500, 16)), length=50)[0] ** 2)


@pytest.mark.parametrize(
    ("loss", "size", "solver"), [(deep, 256, jaxwolfe.lbfgs()), (rosenbrock, 1000, jaxwolfe.bfgs())]
)
@pytest.mark.parametrize("gigabytes", [4, 40])
def test_a_pool_suits_the_devices_memory(loss, size, solver, gigabytes, monkeypatch):
    monkeypatch.setattr("jaxwolfe.backend.platforms.device_memory", lambda: gigabytes * 1e9)
    jax.clear_caches()
    solve = jax.vmap(lambda x: minimize(loss, x, solver=solver, gtol=1e-3, verify=False).value)
    compiled = a100.compiled(solve, jax.ShapeDtypeStruct((20_000, size), np.float32))
    share = compiled.memory_analysis().temp_size_in_bytes / (gigabytes * 1e9)
    assert width.DEVICE_SHARE / 10 < share < 1.5 * width.DEVICE_SHARE

"""L-BFGS with a learnt first matrix: `kron_lbfgs`, the test that it must pass, and its seam."""

import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from orbax.checkpoint import StandardCheckpointer

import jaxwolfe
from benchmarks.problems import network_problems
from benchmarks.reliability import stiff
from jaxwolfe import kron_lbfgs, minimize
from jaxwolfe.api.linesearches import method_of
from jaxwolfe.common import pytree_class, static
from jaxwolfe.directions.rule import Rule
from jaxwolfe.linalg import eigenbasis
from jaxwolfe.objective.packing import Layout
from tests.cases import assert_trees_equal, train


def test_a_basis_turns_to_the_eigenvectors_and_stays_orthogonal():
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(30, 30)))[0]
    eigenvalues = np.geomspace(1e-3, 1, 30)
    matrix = rotation * eigenvalues @ rotation.T
    basis = jax.lax.fori_loop(0, 60, lambda _, q: eigenbasis.improved(q, matrix), jnp.eye(30))
    np.testing.assert_allclose(basis.T @ basis, np.eye(30), atol=1e-6)
    np.testing.assert_allclose(np.sort(np.diag(basis.T @ matrix @ basis)), eigenvalues, rtol=1e-4)


@pytest.mark.parametrize("entry", [0, np.nan, np.inf])
def test_a_basis_outlasts_a_matrix_that_says_nothing(entry):
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))[0]
    np.testing.assert_allclose(
        eigenbasis.improved(basis, jnp.full((4, 4), entry)), basis, atol=1e-9
    )


def kronecker_bowl(shapes, dtype=float):
    """A quadratic whose Hessian for each leaf is a Kronecker product, and its minimum."""
    rng = np.random.default_rng(0)

    def factor(size):
        return np.linalg.qr(rng.normal(size=(size, size)))[0] * np.geomspace(1, 8, size)

    factors = [[factor(size) for size in shape] for shape in shapes]
    minimum = [rng.normal(size=shape) * (1 + 1j if dtype is complex else 1) for shape in shapes]

    def loss(leaves):
        total = 0
        for leaf, target, matrices in zip(leaves, minimum, factors, strict=True):
            error = leaf - target
            for matrix in matrices:
                error = jnp.tensordot(error, matrix, (0, 0))
            total += jnp.sum((error * error.conj()).real)
        return total

    return loss, [jnp.zeros(shape, dtype) for shape in shapes], minimum


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [float, complex])
def test_leaves_of_any_rank_are_rotated(dtype):
    loss, start, minimum = kronecker_bowl([(6, 5, 4), (9, 7), (5,), (1, 3), ()], dtype)
    ours, plain = (
        minimize(loss, start, solver=f(), gtol=1e-6) for f in (kron_lbfgs, jaxwolfe.lbfgs)
    )
    assert ours.success and ours.num_evals < plain.num_evals / 3
    for found, expected in zip(ours.params, minimum, strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-5)


@pytest.mark.slow
def test_a_curvature_keeps_its_options_and_serves_a_path_with_bounds(tmp_path):
    bowl, start, _ = kronecker_bowl([(6, 9), (4, 3)])
    options = {"lower": -1.0, "gtol": 1e-6, "return_curvature": True}

    def loss(leaves, shift=0.0):
        return bowl([leaf - shift for leaf in leaves])

    solver = pickle.loads(pickle.dumps(kron_lbfgs(4, max_axis=6)))
    cold, learnt = minimize(loss, start, solver=solver, **options)
    with StandardCheckpointer() as files:
        files.save(tmp_path / "curvature", learnt)
        files.wait_until_finished()
        restored = files.restore(tmp_path / "curvature")
    fits, later = jaxwolfe.path(loss, start, jnp.array([0, 0.01]), curvature=restored, **options)
    assert jax.tree.map(jnp.shape, later) == jax.tree.map(jnp.shape, learnt)
    assert fits.success.all() and fits.num_evals[0] < cold.num_evals
    peer = minimize(loss, start, solver=jaxwolfe.bfgs(), lower=-1.0)
    np.testing.assert_allclose([cold.value, fits.value[0]], peer.value, rtol=1e-9)


@pytest.mark.slow
def test_a_restored_run_continues_bit_for_bit(tmp_path):
    (loss, start, _), opt = kronecker_bowl([(6, 9), (4,)]), kron_lbfgs(max_axis=6)
    params, _, states = train(opt, loss, start, 60)
    state = jax.tree.map(lambda leaf: leaf[-1], states)
    with StandardCheckpointer() as files:
        files.save(tmp_path / "state", state)
        files.wait_until_finished()
        restored = files.restore(tmp_path / "state", opt.init(start))
    step = jax.jit(lambda state: opt.update(jax.grad(loss)(params), state, params, value_fn=loss))
    assert_trees_equal(step(restored), step(state))


@pytest.mark.slow
def test_the_pairs_outlast_a_few_failed_searches():
    """On a float32 network, a step along the gradient gains less than the noise in the values."""
    (loss, start, _), opt = kronecker_bowl([(6, 9)]), kron_lbfgs()
    params, _, states = train(opt, loss, start, 20)
    value, grad = jax.value_and_grad(loss)(params)

    @jax.jit
    def step(state, value):
        (update,), state = opt.update(grad, state, params, value=value, grad=grad, value_fn=loss)
        return update / jnp.linalg.norm(update), state

    state, directions = jax.tree.map(lambda leaf: leaf[-1], states), []
    for _ in range(9):
        directions.append(step(state, value)[0])
        state = step(state, jnp.full_like(value, np.nan))[1]
    np.testing.assert_allclose(directions[1:7], [directions[0]] * 6, atol=1e-9)
    np.testing.assert_allclose(directions[8], -grad[0] / np.linalg.norm(grad[0]), atol=0.1)


def test_the_state_is_linear_in_the_unknowns():
    def factor(*shape):
        state = jax.eval_shape(kron_lbfgs().init, jax.ShapeDtypeStruct(shape, float))
        return sum(leaf.size for leaf in jax.tree.leaves(state)) / np.prod(shape)

    assert max(factor(512, 512), factor(50_000, 100), factor(10**6), factor(3, 3, 64, 64)) < 30.1


@pytest.mark.parametrize("name", ["memory_size", "max_axis"])
def test_a_bad_option_is_a_quick_error(name):
    for value, error in (0, ValueError), (2.5, ValueError), ("8", TypeError), (None, TypeError):
        with pytest.raises(error, match=name):
            kron_lbfgs(**{name: value})
    with pytest.raises(ValueError, match=f"static_args='{name}'"):
        jax.jit(lambda size: kron_lbfgs(**{name: size}).init(jnp.ones(3)))(4)


def test_an_unknown_curvature_is_not_taken_for_that_of_lbfgs():
    with pytest.raises(ValueError, match="names no solver"):
        minimize(jnp.square, 1.0, curvature={"Later_1_00000000": {"0": jnp.zeros((11, 1))}})


def test_the_default_for_a_network_goes_by_its_size_and_its_cost():
    def chosen(width, points, **options):
        def solve(x):
            loss = lambda params: jnp.sum(network_problems.net(params, x, x) ** 2)  # noqa: E731
            start = network_problems.start(0, width)
            return minimize(loss, start, return_curvature=True, **options)[1]

        (label,) = jax.eval_shape(solve, jax.ShapeDtypeStruct((points,), float))
        return label.partition("_")[0]

    assert chosen(24, 5000) == "SSBroyden"
    assert chosen(64, 5000) == "KronLBFGS"
    assert chosen(64, 4) == chosen(64, 5000, l1=0.1) == "LBFGS"
    with pytest.raises(ValueError, match=r"kron_lbfgs\(\)"):
        chosen(100, 5000, solver=jaxwolfe.ssbroyden())


@pytest.mark.slow
@pytest.mark.parametrize("solver", [None, jaxwolfe.lbfgs(), kron_lbfgs()])
def test_a_penalty_term_takes_no_more_than_plain_lbfgs(solver):
    case = stiff.penalty(np.random.default_rng(7), 1e6)
    target, by_scipy = stiff.by_scipy(case)
    assert stiff.by_minimize(case, target, solver) <= 1.5 * by_scipy


@pytest.mark.slow
@pytest.mark.parametrize("width, budget, most", [(24, 1500, 2e-3), (64, 1000, 2e-3)])
def test_a_network_gets_the_solution_and_not_just_a_low_loss(width, budget, most, float32):
    problem = network_problems.poisson()
    fit = minimize(problem.loss, network_problems.start(11, width), max_evals=budget)
    assert problem.error(fit.params) < most


@pytest.mark.parametrize("make", network_problems.TUNED_ON[::2] + network_problems.HELD_OUT[:1])
def test_the_exact_solutions_solve_their_equations(make, monkeypatch):
    """A network that is the closed form must have no loss and no error."""
    forms = {
        "poisson": lambda x, y: jnp.sin(np.pi * x) * jnp.sin(2 * np.pi * y),
        "fisher": lambda x, t: (1 + jnp.exp(6 * x + 2 - 5 * t)) ** -2,
        "wave": lambda x, t: (
            sum(
                jnp.sin(k * np.pi * (x + 1) / 2) * (jnp.cos(k * np.pi * (t + 1) / 2) - 1) / k
                for k in (1, 3)
            )
            / jnp.maximum((t + 1) ** 2 * (1 - x**2) / 4, 1e-300)
        ),
    }
    monkeypatch.setattr(network_problems, "net", lambda _, *at: forms[make.__name__](*at))
    assert make().loss(None) < 1e-12 and make().error(None) < 1e-12


@pytest.mark.slow
def test_many_leaves_train_as_one_vector_does():
    scales = np.geomspace(1, 100, 60)

    def loss(params):
        return jnp.sum(scales * jnp.cosh(jnp.concatenate(params) - 1))

    one, many = (train(jaxwolfe.lbfgs(), loss, jnp.split(jnp.zeros(60), n), 10)[1] for n in (1, 20))
    np.testing.assert_allclose(many, one, rtol=1e-9)


@pytree_class
class Masked(Rule):
    """Steepest descent on the leaf called "head", at a rate that may be traced."""

    rate: float
    layout: object = static(default=None)

    def for_params(self, params, skeleton):
        return dataclasses.replace(self, layout=Layout.of(params, skeleton))

    def direction(self, memory, context):
        grad = self.layout.unpack(context.grad)
        moved = {"base": 0 * grad["base"], "head": -self.rate * grad["head"]}
        return self.layout.pack(moved, context.grad)


def test_a_rule_may_ask_for_the_pytree_and_carry_traced_data():
    start = {"base": jnp.ones((2, 2)), "head": jnp.ones(3)}

    def loss(params):
        return 0.5 * optax.tree.vdot(params, params)

    def one_step(rate):
        solver = jaxwolfe.Solver(Masked(rate=rate), method_of(jaxwolfe.backtracking()))
        return minimize(loss, start, solver=solver, max_iters=1).params, train(
            solver, loss, start, 1
        )[0]

    for found in jax.vmap(one_step)(jnp.array([0.25, 0.5])):
        np.testing.assert_allclose(found["head"], [[0.75] * 3, [0.5] * 3])
        np.testing.assert_array_equal(found["base"], 1)

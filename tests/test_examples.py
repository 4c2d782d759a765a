"""Every example runs, and prints what it should."""

import re
import runpy
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture(autouse=True)
def pictures_go_to_a_temporary_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(name, x64=False):
    """The example's global variables."""
    with jax.enable_x64(x64):
        return runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")


def test_demo():
    advantages = run("demo")["advantages"]
    assert min(advantages["sgd"], advantages["rmsprop"]) > 2 and advantages["adam"] > 0.6
    assert Path("demo.png").exists()


def test_sweep_and_pde(capsys):
    errors = run("sweep_and_pde", x64=True)["errors"]
    assert errors["jaxwolfe.ssbroyden()"] < errors["optax.lbfgs()"] / 10
    rows = [line.split()[-3:] for line in capsys.readouterr().out.splitlines() if "×" in line]
    assert rows == [rows[0]] * 6
    assert rows[0][0] == "256"


def test_regularisation_path_agrees_with_scikit_learn():
    example = run("regularisation_path", x64=True)
    assert np.all(example["fits"].success)
    assert example["largest_gap"] < 1e-3
    assert Path("regularisation_path.png").exists()


def test_elastic_net_agrees_with_scikit_learn():
    example = run("elastic_net")
    assert np.all(example["fits"].success)
    weights, best = np.asarray(example["weights"]), int(example["best"])
    assert abs(weights[0]).max() < 1e-4 < abs(weights[1]).max()
    rows, strength = len(example["y"]), float(example["strengths"][best])
    model = LogisticRegression(solver="saga", l1_ratio=0.8, tol=1e-8, max_iter=100_000)
    model.fit(example["x"], example["y"], np.full(rows, 1 / (strength * rows)))
    np.testing.assert_allclose(weights[best], model.coef_[0], atol=0.02)
    np.testing.assert_array_equal(weights[best] == 0, model.coef_[0] == 0)


def test_bootstrap_agrees_with_the_hessian():
    example = run("bootstrap")
    assert np.all(example["fits"].success)
    np.testing.assert_allclose(example["spread"], example["errors"], rtol=0.15)
    assert np.mean(example["fits"].num_evals) < 18 < int(example["full"].num_evals)


def test_loss_curve():
    example = run("loss_curve")
    assert len(example["losses"]) == int(example["fit"].num_iters)
    assert example["losses"][-1] < 1e-8


def test_unmixing_agrees_with_scipy():
    example = run("unmixing")
    assert np.all(example["fits"].success)
    assert example["largest_gap"] < 1e-2


def test_image_stack():
    example = run("image_stack")
    assert np.all(example["fits"].success)
    assert 0.65 < example["covered"] < 0.71


def test_curve_fits():
    example = run("curve_fits")
    assert np.mean(example["fits"].success) >= 0.999
    assert max(example["errors"].values()) < 0.02


def test_multi_start():
    known = [(-3.78, -3.28), (-2.81, 3.13), (3, 2), (3.58, -1.85)]
    np.testing.assert_allclose(run("multi_start")["minima"], known, atol=1e-5)


def test_tune_regularisation():
    example = run("tune_regularisation")
    x, y = example["x"], example["y"]

    def closed_form(log_decay):
        gram = x[:40].T @ x[:40] + 40 * np.exp(log_decay) * np.eye(30)
        return np.mean((x[40:] @ np.linalg.solve(gram, x[:40].T @ y[:40]) - y[40:]) ** 2)

    slope = (closed_form(-3.999) - closed_form(-4.001)) / 0.002
    assert float(example["slope"]) == pytest.approx(slope, rel=1e-2)
    best = min(map(closed_form, np.linspace(-4, 3, 300)))
    assert float(example["tuned"].value) == pytest.approx(best, rel=1e-3)


def test_flax_nnx(nnx):
    example = run("flax_nnx")
    before, after = np.asarray(example["steps"]).T
    assert np.all(after < before)
    assert before[-8:].mean() < before[0] / 2
    assert float(example["fit"].value) < 1e-3


def test_flax_linen():
    example = run("flax_linen")
    before, after = np.asarray(example["before"]), np.asarray(example["after"])
    assert np.all(after <= before * (1 + 1e-5))
    assert after[-1] < before[0] / 5
    assert float(example["fit"].value) < after[-1]


def test_equinox():
    example = run("equinox_model")
    assert bool(example["found"].success)
    assert example["fit"].params.layers[1].p == 0.1
    assert float(example["fit"].value) < 1e-4
    assert float(example["state"].search.value) < 1e-4


def test_resume_training():
    example = run("resume_training")
    first, last = example["params"], example["resumed"]["params"]
    assert example["identical"]
    np.testing.assert_array_equal(last["backbone"], first["backbone"])
    assert np.any(np.asarray(last["head"]) != 0)


def test_wolfe_pictures(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["", str(tmp_path)])
    run("wolfe_pictures", x64=True)
    drawn = {path.name for path in tmp_path.iterdir()}
    page = (EXAMPLES.parent / "docs" / "line-search.md").read_text(encoding="utf-8")
    section = page.split("## The conditions in pictures")[1]
    assert drawn == set(re.findall(r"images/(\w+\.png)", section))


def test_two_processes():
    # JAX's CPU collectives listen on the address of the host's name, and cannot be told another.
    hosts = Path("/etc/hosts")
    loopback = rf"^127\.0\.0\.1\s(.*\s)?{re.escape(socket.gethostname())}(\s|$)"
    if not (hosts.exists() and re.search(loopback, hosts.read_text(), re.MULTILINE)):
        pytest.skip("The host's name is not 127.0.0.1, so the test would bind to another address.")
    command = [sys.executable, str(EXAMPLES / "many_hosts.py")]
    output = subprocess.run(command, capture_output=True, text=True, timeout=300, check=True).stdout
    for rank in (0, 1):
        assert f"process {rank} of 2: 101 solved, largest error 0.0000" in output

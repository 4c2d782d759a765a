"""The code in the README, the docs and the docstrings runs."""

import doctest
import inspect
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import optax
import pytest

import jaxwolfe
from docs.draw import run_page

ROOT = Path(__file__).parents[1]
PAGES = {
    str(page.relative_to(ROOT)): page.read_text(encoding="utf-8")
    for page in [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
}
NNX_BLOCK = r"```python\n[^`]*from flax import nnx[^`]*```"


@pytest.mark.parametrize("page", [name for name, text in PAGES.items() if "```python" in text])
def test_code_blocks(page, float32, tmp_path, monkeypatch):
    """A page's blocks run in order in one namespace, and state their claims as assertions."""
    monkeypatch.chdir(tmp_path)
    text = PAGES[page].replace("WIDTH, EVALUATIONS = 100,", "WIDTH, EVALUATIONS = 48,")  # Quicker.
    assert "jaxwolfe" in run_page(ROOT / page, re.sub(NNX_BLOCK, "", text))


def test_the_block_that_needs_nnx(nnx, float32):
    (block,) = re.findall(NNX_BLOCK, "".join(PAGES.values()))
    assert "jaxwolfe" in run_page(ROOT / "docs" / "models.md", block)


@pytest.mark.parametrize("page", PAGES)
def test_links(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", PAGES[page])
    assert [t for t in targets if not ((ROOT / page).parent / t).exists()] == []


def test_docstring_examples(float32, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"jax": jax, "jnp": jnp, "optax": optax, "jaxwolfe": jaxwolfe}
    runner = doctest.DocTestRunner()
    for name in jaxwolfe.__all__:
        text = getattr(jaxwolfe, name).__doc__
        runner.run(doctest.DocTestParser().get_doctest(text, dict(names), name, None, 0))
    assert runner.tries > 20
    assert runner.failures == 0


@pytest.mark.parametrize("name", [name for name in jaxwolfe.__all__ if name.islower()])
def test_a_docstring_has_every_option_and_an_example(name):
    function = getattr(jaxwolfe, name)
    options = inspect.signature(function).parameters
    assert [option for option in options if f"{option}: " not in function.__doc__] == []
    assert ">>> " in function.__doc__

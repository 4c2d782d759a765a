"""Redraws the pictures of the tutorials from their code, and the speed chart from its table."""

import contextlib
import re
import runpy
from pathlib import Path

import numpy as np
from matplotlib import pyplot

DOCS = Path(__file__).parent


def run_page(path, text=None):
    """Run the code blocks of a page, or of another `text` for it, and return their namespace."""
    namespace, text = {}, text or path.read_text(encoding="utf-8")
    for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(compile(block, path.name, "exec"), namespace)
    return namespace


def draw_speed():
    page = (DOCS / "benchmarks.md").read_text(encoding="utf-8")
    section = page.split("## Batches of solves")[1].split("| mean |")[0]
    pattern = r"^\| `(\w+)` .*?% \| ([\d.]+)× \| [\d.]+× \| ([\d.]+)× \| ([\d.]+)× \|"
    names, *columns = zip(*re.findall(pattern, section, re.MULTILINE), strict=True)
    labels = "jit(vmap), short batch", "sweep, long batch", "the same, with compiling"
    figure, axes = pyplot.subplots(figsize=(11.5, 3.5), layout="constrained")
    for shift, label, column in zip((-0.28, 0, 0.28), labels, columns, strict=True):
        bars = axes.bar(np.arange(len(names)) + shift, np.array(column, float), 0.28, label=label)
        axes.bar_label(bars, fmt="%.1f", fontsize=8)
    axes.axhline(1, color="black", linewidth=0.8, label="the fastest peer")
    axes.set_xticks(range(len(names)), names)
    axes.set(ylabel="speed-up", title="Batches of minimize on two cores")
    axes.margins(y=0.12)
    figure.legend(loc="outside right center")
    figure.savefig("speed.png")


if __name__ == "__main__":
    with contextlib.chdir(DOCS / "images"):
        draw_speed()
        for name in "demo", "elastic_net":
            runpy.run_path(str(DOCS.parent / "examples" / f"{name}.py"))
        for name in ("line-search", "minibatches", "pde", "sweeps", "curve-fits"):
            run_page(DOCS / f"{name}.md")

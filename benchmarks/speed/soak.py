"""Long loops of calls outside `jit`, each in a process of its own. Memory must stay level.

It reads `/proc`, and so needs Linux.
"""

import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxwolfe
from benchmarks.report import table


def decay(p, t):
    return p[0] * jnp.exp(-p[1] * t) + p[2]


def squares(p, t, y):
    return jnp.sum((decay(p, t) - y) ** 2)


def curve(points):
    t = np.linspace(0, 4, points)
    return t, 3 * np.exp(-t) + 1 + 0.01 * np.sin(7 * t)


def new_trace(call):
    """A curve of a new length, through each entry point in turn."""
    (t, y), start = curve(5000 + call), np.ones(3)

    def fit(y):
        return jaxwolfe.least_squares(lambda p: decay(p, t) - y, start)

    return [
        lambda: jaxwolfe.curve_fit(decay, t, y, start),
        lambda: jaxwolfe.minimize(squares, start, args=(t, y)),
        lambda: jaxwolfe.search(squares, start, np.array([1.0, 0, 0]), args=(t, y)),
        lambda: jaxwolfe.sweep(fit)(np.stack([y, 2 * y])),
        lambda: jaxwolfe.path(lambda p, k: squares(p, t, k * y), start, [1.0, 1.1]),
    ][call % 5]()


def new_callback(call):
    steps = []
    fit = jaxwolfe.minimize(squares, np.ones(3), args=curve(100), callback=steps.append)
    assert len(steps) == fit.num_iters
    return fit


LOOPS = {"new_trace": (new_trace, 300), "new_callback": (new_callback, 1000)}


def usage():
    """Resident megabytes and memory mappings."""
    pages = int(Path("/proc/self/statm").read_text().split()[1])
    mappings = len(Path("/proc/self/maps").read_text().splitlines())
    return pages * os.sysconf("SC_PAGE_SIZE") / 1e6, mappings


def soak(name):
    """Print the usage halfway and at the end."""
    function, calls = LOOPS[name]
    for call in range(calls):
        assert jax.block_until_ready(function(call)).success.all()
        if call + 1 in (calls // 2, calls):
            print(*usage())


def main():
    rows = []
    for name, (_, calls) in LOOPS.items():
        command = [sys.executable, "-m", "benchmarks.speed.soak", name]
        output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
        halfway, end = np.array(output.split(), float).reshape(2, 2)
        cells = [f"{b:,.0f} ({b / a - 1:+.1%})" for a, b in zip(halfway, end, strict=True)]
        rows.append([f"`{name}`", f"{calls:,}", *cells])
    header = ["loop", "calls", "resident MB", "memory mappings"]
    table("Memory at the end (growth over the second half)", header, rows)


if __name__ == "__main__":
    soak(sys.argv[1])

"""Markdown tables for the terminal and the docs."""

import numpy as np


def table(title, header, rows):
    print(f"\n{title}\n")
    for cells in [header, ["---"] * len(header), *rows]:
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def mean(ratios):
    """The geometric mean."""
    return float(np.exp(np.mean(np.log(list(ratios)))))


def ms(seconds):
    return f"{seconds * 1e3:,.{2 if seconds < 1e-3 else 1 if seconds < 0.1 else 0}f} ms"


def times(ratio):
    return f"{ratio:.{2 if ratio < 10 else 1 if ratio < 100 else 0}f}×"


def percent(share):
    return f"{100 * share:.2f}%".replace(".00", "")

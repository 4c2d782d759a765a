"""Markdown tables for the terminal and the docs."""

import numpy as np


def table(title, header, rows):
    print(f"\n{title}\n")
    for cells in [header, ["---"] * len(header), *rows]:
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def mean(ratios):
    """The geometric mean."""
    return float(np.exp(np.mean(np.log(list(ratios)))))

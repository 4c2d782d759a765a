"""How much memory a program can have."""

import math
import os

import jax


def of_device() -> float:
    """The bytes of the default device, or infinity if they are not known."""
    if limit := (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit"):
        return limit
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError):  # Not every system has these.
        return math.inf

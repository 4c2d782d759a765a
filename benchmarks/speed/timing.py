"""Ahead-of-time compilation and alternating rounds, so that contenders share the same noise."""

import math
import time

import jax

SLOW_SECONDS = 4.0
"""A contender slower than this is run once."""


class Timed:
    """`function(*args)`, compiled. `compile_seconds` covers tracing, lowering and XLA."""

    def __init__(self, function, *args):
        self.args, self.seconds, self.result = args, math.inf, None
        jax.clear_caches()
        started = time.perf_counter()
        self.compiled = jax.jit(function).lower(*args).compile()
        self.compile_seconds = time.perf_counter() - started

    def run(self):
        started = time.perf_counter()
        self.result = jax.block_until_ready(self.compiled(*self.args))
        self.seconds = min(self.seconds, time.perf_counter() - started)
        return self.result

    @property
    def scratch_bytes(self):
        """Working memory beyond inputs and results, by XLA's own analysis."""
        return self.compiled.memory_analysis().temp_size_in_bytes


class Eager(Timed):
    """`function(*args)` outside `jit`, with all its work on the host."""

    def __init__(self, function, *args):
        self.args, self.compiled, self.seconds = args, function, math.inf
        self.run()
        self.seconds = math.inf


def race(contenders, rounds=5):
    """Run all in turn, `rounds` times; each keeps its best time."""
    for _ in range(rounds):
        for contender in contenders:
            if not SLOW_SECONDS < contender.seconds < math.inf:
                contender.run()


def best_seconds(functions, rounds=3, before=lambda: None):
    """The best time of each plain function, after one call that is not counted."""
    times = [[] for _ in functions]
    for _ in range(rounds + 1):
        for function, record in zip(functions, times, strict=True):
            before()
            started = time.perf_counter()
            jax.block_until_ready(function())
            record.append(time.perf_counter() - started)
    return [min(record[1:]) for record in times]


def in_turn(function):
    """Like `jax.vmap`, but one problem after another."""
    return lambda *batches: jax.lax.map(lambda row: function(*row), batches)

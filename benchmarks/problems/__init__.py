"""The losses and data that the benchmarks share."""

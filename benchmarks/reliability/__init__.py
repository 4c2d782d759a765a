"""Benchmarks that judge answers and count evaluations."""

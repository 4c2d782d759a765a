"""Benchmarks that measure time or memory beside a peer."""

"""Objective tracing, pytree arithmetic and the lane pool. Knows no search by name."""

"""Least squares and its statistics."""

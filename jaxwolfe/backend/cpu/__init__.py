"""Workarounds for XLA's CPU compiler."""

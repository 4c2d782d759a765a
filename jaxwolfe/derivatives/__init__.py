"""Derivative rules. The loops themselves are never differentiated; these go around them."""

"""The derivatives of steps and solutions. They go around the loops, which are never
differentiated."""

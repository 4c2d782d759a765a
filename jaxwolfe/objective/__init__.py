"""The user's function, ready to be evaluated with its derivatives."""

"""The user's function, as a program that is found by its trace."""

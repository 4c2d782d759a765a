"""Tools that explain why a step was accepted or refused."""

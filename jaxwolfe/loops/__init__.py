"""The search loop and the solve loop, and what watches or stops them."""

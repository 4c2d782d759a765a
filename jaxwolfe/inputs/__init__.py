"""The user's data, starts and bounds, as arrays."""

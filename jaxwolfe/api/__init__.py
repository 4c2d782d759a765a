"""The user-facing functions, and the loops that join searches to objectives."""

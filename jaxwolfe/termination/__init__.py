"""When a solve ends, and with which status."""

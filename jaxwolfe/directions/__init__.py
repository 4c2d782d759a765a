"""Rules that turn gradients into search directions."""

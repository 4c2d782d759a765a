"""What JAX and XLA need of us. Nothing here knows of searches or solves."""

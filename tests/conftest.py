import jax
import matplotlib
import pytest

# Set before JAX starts. Every test runs in 64-bit mode unless it asks for another.
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_enable_x64", True)
matplotlib.use("Agg")


@pytest.fixture
def float32():
    """JAX's usual mode, with 64-bit types off."""
    with jax.enable_x64(False):
        yield


@pytest.fixture
def compilations():
    """A list that grows by one for each XLA compilation."""
    events = []

    def record(name, *_, **__):
        if name == "/jax/core/compile/backend_compile_duration":
            events.append(name)

    jax.monitoring.register_event_duration_secs_listener(record)
    yield events
    jax.monitoring.unregister_event_duration_listener(record)

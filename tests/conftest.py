import gc
import os
from pathlib import Path

import jax
import pytest

# With JAXWOLFE_TEST_PLAIN=1 the process is as a user has it: no flag, no patch, one device.
PLAIN = os.environ.get("JAXWOLFE_TEST_PLAIN") == "1"

if not PLAIN:
    # The suite is nearly all compilation of tiny problems, so it asks XLA for speed there.
    _flags = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
    if jax.__version_info__ < (0, 11):
        _flags += " --xla_cpu_use_fusion_emitters=false"
    os.environ.setdefault("XLA_FLAGS", _flags)
    jax.config.update("jax_num_cpu_devices", 2)
    jax.config.update("jax_traceback_in_locations_limit", 0)
    # Many tests compile the same programs, and a second run compiles only what has changed.
    _cache = Path(__file__).parents[1] / ".jax_cache"
    jax.config.update("jax_compilation_cache_dir", str(_cache))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
# Tracing makes millions of objects that live on, and the collector would go through them in vain.
gc.set_threshold(100_000, 20, 100)
os.environ["MPLBACKEND"] = "Agg"


@pytest.fixture(autouse=True)
def one_device(request, monkeypatch):
    """Most users have one CPU device, where small loops become one kernel. So do most tests."""
    if not PLAIN and request.path.name != "test_devices.py":
        monkeypatch.setattr(jax, "device_count", lambda: 1)


# Every test runs in 64-bit mode unless it asks for JAX's usual one.
jax.config.update("jax_enable_x64", True)


@pytest.fixture
def float32():
    """JAX's usual mode, with 64-bit types off."""
    with jax.enable_x64(False):
        yield


@pytest.fixture
def nnx():
    """NNX uses JAX's internals, and cannot be imported with a JAX that is too new for it."""
    return pytest.importorskip("flax.nnx", exc_type=ImportError)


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

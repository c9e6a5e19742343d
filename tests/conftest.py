"""Three simulated devices, so that sharding is tested and does not divide anything evenly."""

import gc
import importlib.metadata
import os
import tempfile

os.environ.setdefault("JAX_NUM_CPU_DEVICES", "3")
os.environ.setdefault("MPLBACKEND", "Agg")
# Most of the tests' time is compilation, which halves without LLVM's optimizations,
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
if importlib.metadata.version("jaxlib").startswith("0.10."):
    # and again with this code generator. Later versions lack it.
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1")

if hasattr(os, "sched_setaffinity") and (worker := os.environ.get("PYTEST_XDIST_WORKER")):
    # A worker keeps to one core. With more, XLA's idle threads would spin on those of the other workers.
    cores = sorted(os.sched_getaffinity(0))
    os.sched_setaffinity(0, {cores[int(worker.removeprefix("gw")) % len(cores)]})

import jax
import pytest

# JAX's caches come to hold millions of objects, which the collector would walk again and again.
gc.set_threshold(100_000, 20, 100)


def pytest_configure(config):
    """The workers and the processes that tests start share one new cache of compiled programs."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
        config.add_cleanup(folder.cleanup)
        os.environ.update(JAX_COMPILATION_CACHE_DIR=folder.name, JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS="0.3")


@pytest.fixture
def optimized(monkeypatch):
    """Compiles as for a user: for a test that runs for longer than it compiles, or compares with another process."""
    monkeypatch.delenv("JAX_DISABLE_MOST_OPTIMIZATIONS")
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def strict():
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        yield


@pytest.fixture
def compilations():
    """The names of the functions that XLA compiles during the test."""
    names = []

    def listen(event, seconds, **details):
        if event.endswith("backend_compile_duration"):
            names.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)

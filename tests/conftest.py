"""Tests run in JAX's default float32 unless they ask for `x64` or for `dtype`, and with strict promotion."""

import gc
import os
import tempfile

import jax
import numpy as np
import pytest
from hypothesis import HealthCheck, settings

from evojax_suite.core.guest import standard_promotion

pytest_plugins = ["independent", "selection", "pytester"]

# Most of the time goes on compiling, so programs are not optimised unless a test is marked `optimised`.
# Set XLA_FLAGS, even to nothing, to test with the code that users get.
QUICK = "--xla_backend_optimization_level=1 --xla_cpu_parallel_codegen_split_count=1"
if jax.__version__.startswith("0.10."):
    QUICK += " --xla_cpu_use_fusion_emitters=false"
IS_QUICK = os.environ.setdefault("XLA_FLAGS", QUICK) == QUICK
os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = str(int(IS_QUICK))  # for child processes
jax.config.update("jax_disable_most_optimizations", IS_QUICK)
# Tracing makes millions of lasting objects, and lowering describes pytest's deep stack for each operation.
gc.set_threshold(100_000, 20, 100)
jax.config.update("jax_traceback_in_locations_limit", 0)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")

settings.register_profile(
    "quick",
    max_examples=25,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


def pytest_configure(config):
    """Compiled programs go to a new folder, which workers and other child processes inherit."""
    if not hasattr(config, "workerinput"):
        folder = tempfile.TemporaryDirectory(prefix="evojax-suite-tests-")
        config.add_cleanup(folder.cleanup)
        os.environ["EVOJAX_SUITE_CACHE"] = folder.name


@pytest.fixture(autouse=True)
def optimised(request):
    """For a test that spends longer on running than on compiling."""
    if request.node.get_closest_marker("optimised"):
        jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", IS_QUICK)


@pytest.fixture
def usual_promotion():
    """For a user's own code, and for the inside of an algorithm, which the core always runs this way."""
    with standard_promotion():
        yield


@pytest.fixture
def lowered():
    """The names of the runner's programs that have been lowered, to be compiled."""
    names = []

    def note(event, duration, fun_name="", **_):
        if event.endswith("jaxpr_to_mlir_module_duration") and "evojax_suite" in fun_name:
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(note)
    yield names
    jax.monitoring.unregister_event_duration_listener(note)


@pytest.fixture(params=["apart", "fused"])
def either_loop(request, monkeypatch):
    """Takes a test through both ways of compiling a job."""
    if request.param == "fused":
        monkeypatch.setattr("evojax_suite.engine.plan._SMALL_BUDGET", 0)


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(params=[np.float32, np.float64], ids=["float32", "float64"])
def dtype(request):
    with jax.enable_x64(request.param == np.float64):
        yield request.param

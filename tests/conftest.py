"""Tests run in JAX's default float32 unless they ask for `x64` or for `dtype`."""

import gc
import os

import jax
import numpy as np
import pytest
from hypothesis import HealthCheck, settings

# Most of the time goes on compiling. JAX 0.10's older code generator and fewer passes nearly halve that.
# Set XLA_FLAGS, even to nothing, to test with the usual ones.
QUICK = "--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=1"
if jax.__version__.startswith("0.10."):
    os.environ.setdefault("XLA_FLAGS", QUICK)
# Tracing makes millions of lasting objects, and lowering describes pytest's deep stack for each operation.
gc.set_threshold(100_000, 20, 100)
jax.config.update("jax_traceback_in_locations_limit", 0)

settings.register_profile(
    "quick",
    max_examples=25,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """A file's tests share compiled programs, so one worker takes them all."""
    for item in items:
        if not item.get_closest_marker("xdist_group"):
            item.add_marker(pytest.mark.xdist_group(item.path.stem))


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(params=[np.float32, np.float64], ids=["float32", "float64"])
def dtype(request):
    with jax.enable_x64(request.param == np.float64):
        yield request.param

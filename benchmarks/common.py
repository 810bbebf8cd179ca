"""What the benchmark scripts share: timing, a record of where they ran, and a quick mode.

Every script takes `--quick`, which only shows that it works: its figures then mean nothing.
"""

import itertools
import os
import platform
import sys
import time
from pathlib import Path

import jax

from evojax_suite.engine.plan import cores

if "--quick" in sys.argv:
    sys.argv.remove("--quick")
    os.environ["EVOJAX_SUITE_QUICK_BENCHMARKS"] = "1"  # child processes are quick too
QUICK = "EVOJAX_SUITE_QUICK_BENCHMARKS" in os.environ
DEFAULT = "de" if QUICK else "auto"  # which takes long to compile


def sized(full, quick):
    return quick if QUICK else full


def few(items, count=1):
    """A list of all, or in the quick mode of the first."""
    return list(itertools.islice(items, sized(None, count)))


def machine():
    """The device, cores and versions, as one line."""
    device = jax.devices()[0]
    name = device.device_kind
    if device.platform == "cpu" and Path("/proc/cpuinfo").exists():
        lines = [line for line in Path("/proc/cpuinfo").read_text().splitlines() if "model name" in line]
        name = lines[0].split(":")[1].strip() if lines else name
    return (
        f"{jax.device_count()} x {device.platform} ({name}), {cores()} cores, "
        f"JAX {jax.__version__}, Python {platform.python_version()}"
    )


def seconds(call):
    """The call's result and its wall time."""
    began = time.perf_counter()
    result = jax.block_until_ready(call())
    return result, time.perf_counter() - began


def cold_and_warm(call, repeats=3):
    """The result, the seconds that the first call took beyond a warm one, and the best warm time."""
    jax.config.update("jax_enable_compilation_cache", False)  # and ours with it, so that the call is cold
    result, cold = seconds(call)
    warm = min(seconds(call)[1] for _ in few(range(repeats)))
    return result, max(cold - warm, 0), warm


def print_table(columns, rows):
    """As Markdown, ready for the docs; rows appear as they are measured."""
    print(f"\n| {' | '.join(columns)} |\n|{'---|' * len(columns)}")
    for row in rows:
        print(
            f"| {' | '.join(f'{cell:.3g}' if isinstance(cell, float) else str(cell) for cell in row)} |",
            flush=True,
        )

"""How much memory a job may use."""

import contextlib
import os
from pathlib import Path
from typing import Any

import jax

WORKING_COPIES = 3
"""A step holds the old state, the new one and temporaries of about the same size."""
_ADVICE = "use a smaller population or record, or an objective that needs less"


def default_device() -> Any:
    """Where JAX would put a new array."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def cpu_device() -> Any:
    """A device whose memory no simulator on an accelerator needs; the default one if JAX was given no CPU."""
    with contextlib.suppress(RuntimeError):
        if default_device().platform != "cpu":
            return jax.local_devices(backend="cpu")[0]
    return default_device()


def beside(device: Any) -> contextlib.AbstractContextManager[Any]:
    """Within this, new arrays go to the CPU if that is where this device is."""
    leaves_the_default = device.platform == "cpu" != default_device().platform
    return jax.default_device(cpu_device()) if leaves_the_default else contextlib.nullcontext()


def capacity(device: Any = None) -> int:
    """Bytes on the device. If it does not say, the machine's, or a container's limit if that is lower."""
    limit = ((device or default_device()).memory_stats() or {}).get("bytes_limit", 0)
    if limit > 0:  # some allocators say 0 or -1
        return int(limit)
    try:
        total = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):
        import psutil  # which takes a twentieth of a second

        total = psutil.virtual_memory().total
    with contextlib.suppress(ValueError, OSError):
        total = min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return total


def require_state(size: int, task: Any, device: Any = None) -> None:
    """Refuse a task whose steps cannot hold one run's state, of so many bytes."""
    smaller = "population or record" if task.record else "population"
    advice = f"use a smaller {smaller}, or an algorithm whose memory is linear: 'sep-cmaes' or 'eggroll'"
    name = type(task.optimizer).__name__.removeprefix("_Bound")
    require(WORKING_COPIES * size, f"one run of {name} on {task.space.dim:,} variables", advice, device)


def require(needed: int, what: str = "one run", advice: str = _ADVICE, device: Any = None) -> None:
    """Refuse what cannot fit."""
    if needed > capacity(device):
        raise ValueError(
            f"{what} needs about {needed / 2**30:,.1f} GB of memory, "
            f"but the device has {capacity(device) / 2**30:,.1f} GB; {advice}"
        )

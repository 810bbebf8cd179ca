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


def capacity(device: Any = None) -> int:
    """Bytes on the device, or a container's limit if that is lower."""
    statistics = (device or default_device()).memory_stats() or {}
    if "bytes_limit" in statistics:
        return int(statistics["bytes_limit"])
    total = 16 * 2**30  # where the system does not say
    with contextlib.suppress(AttributeError, ValueError, OSError):
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    with contextlib.suppress(ValueError, OSError):
        total = min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return total


def require(needed: int, what: str = "one run", advice: str = _ADVICE, device: Any = None) -> None:
    """Refuse what cannot fit."""
    if needed > capacity(device):
        raise ValueError(
            f"{what} needs about {needed / 2**30:,.1f} GB of memory, "
            f"but the device has {capacity(device) / 2**30:,.1f} GB; {advice}"
        )

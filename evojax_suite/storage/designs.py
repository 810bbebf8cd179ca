"""The checkpoint of `design_operator`."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from evojax_suite.storage import files


class DesignCheckpoint:
    """`probe` holds the problems' values at random points, and so tells them apart."""

    def __init__(self, path: Any, settings: dict[str, Any], probe: np.ndarray) -> None:
        if not isinstance(path, str | os.PathLike) or Path(path).is_dir():
            raise ValueError(f"checkpoint must be a file's path, got {path!r}")
        self.path, self.settings, self.probe = path, settings, probe

    def read(self) -> dict[str, np.ndarray] | None:
        """What `write` was given, or None if there is no file yet."""
        if not Path(self.path).exists():
            return None
        header, arrays = files.read(self.path, "design checkpoint")
        differing = [name for name, value in self.settings.items() if header.get(name) != value]
        probe = arrays.pop("probe")
        alike = probe.shape == self.probe.shape and np.allclose(probe, self.probe, 1e-3, 0, equal_nan=True)
        if not differing and not alike:
            differing = ["problems"]
        if differing:
            raise ValueError(
                f"{self.path} is another design's checkpoint (different {', '.join(differing)}); "
                "repeat that design's settings, or give another path"
            )
        return arrays

    def write(self, arrays: dict[str, np.ndarray]) -> None:
        """Replace the file."""
        files.write(self.path, "design checkpoint", self.settings, {"probe": self.probe, **arrays})

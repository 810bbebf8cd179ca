"""A study's folder: `study.json`, which lists its cells, and `cells/<fingerprint>.npz`. Imports no JAX."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from evojax_suite.storage import files

Arrays = dict[str, np.ndarray]


def write_index(folder: Path, index: dict[str, Any]) -> None:
    """Replace the folder's study.json."""
    with files.atomic(folder / "study.json") as file:
        file.write(json.dumps(files.heading("study") | index, indent=1).encode())


def read_index(folder: Path) -> dict[str, Any] | None:
    """The folder's study.json, if it has one. Refuses another program's file, or a newer version's."""
    path = folder / "study.json"
    if not path.exists():
        return None
    try:
        index = json.loads(path.read_bytes())
    except ValueError:
        index = None
    if (
        not isinstance(index, dict)
        or index.get("format") != files.heading("study")["format"]
        or type(index.get("version")) is not int
    ):
        raise ValueError(f"{path} is damaged or another program's; remove it, and compare will write it anew")
    files.refuse_newer(path, "study", index["version"])
    return index


def write_cell(path: Path, runs: Arrays, shared: Arrays, run_seconds: float, compile_seconds: float) -> None:
    """Arrays with an axis of runs, arrays that are the same for every run, and the times."""
    header = {"run_seconds": run_seconds, "compile_seconds": compile_seconds, "shared": list(shared)}
    files.write(path, "cell", header, runs | shared)


def read_cell(path: Path) -> tuple[Arrays, Arrays, float, float]:
    """What `write_cell` was given."""
    header, arrays = files.read(path, "cell")
    shared = {name: arrays.pop(name) for name in header["shared"]}
    return arrays, shared, header["run_seconds"], header["compile_seconds"]

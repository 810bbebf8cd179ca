"""From a study's keys to its algorithms and problems. Every refusal happens here, before anything runs."""

import collections
import dataclasses
import itertools
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from evojax_suite.core import validation
from evojax_suite.study.spec import algorithms, keys, listing, problems
from evojax_suite.study.spec.algorithms import AlgorithmSpec
from evojax_suite.study.spec.problems import ProblemSpec
from evojax_suite.study.spec.sources import Sources

MAX_CELLS = 10_000

KEYS = ("name", "algorithms", "problems", *listing.SIZE_KEYS, "seed", "target", "dtype")


@dataclasses.dataclass(frozen=True)
class Study:
    """A checked study."""

    name: str
    algorithms: list[AlgorithmSpec]
    problems: list[ProblemSpec]
    seed: int
    target: float


def is_double(study: dict[str, Any]) -> bool:
    """Whether the study runs in float64. `make_study` must be called in that mode."""
    dtype = study.get("dtype", "float64")
    name = str(getattr(dtype, "__name__", dtype)).strip().lower()
    if name not in ("float32", "float64"):
        raise ValueError(f'dtype must be "float64" or "float32", got {dtype!r}')
    return name == "float64"


def make_study(study: dict[str, Any], folder: Path) -> Study:
    """Check the keys, and build every algorithm and problem. Users' files are relative to `folder`."""
    keys.refuse_others(study, KEYS)
    for key in ("algorithms", "problems"):
        if key not in study:
            raise ValueError(f"a study needs {key}, a list of names; in a file, put it above any [table]")
    name = keys.text("name", study.get("name", "study"))
    seed = validation.whole_number("seed", study.get("seed", 0), 0)
    target = keys.number("target", study.get("target", 1e-8), 0)
    entries = keys.entries("algorithms", study["algorithms"], ())
    most = MAX_CELLS // len(entries)
    requests = list(itertools.islice(listing.requests(study), most + 1))
    if len(requests) > most:
        raise ValueError(f"algorithms x problems x dims is above a study's {MAX_CELLS:,} cells; split it")

    sources = Sources(folder)
    tasks = _problems(requests, sources)
    kind = tasks[0].objectives > 1, tasks[0].first.cells is not None
    optimizers = [algorithms.build(entry, sources.for_an_entry(), *kind) for entry in entries]
    _refuse_twins("algorithms", (each.label for each in optimizers))
    return Study(name, optimizers, tasks, seed, target)


def _problems(requests: list[listing.Request], sources: Sources) -> list[ProblemSpec]:
    built = {}
    for request in requests:
        task = problems.build(request, sources.for_an_entry())
        # A problem whose size is its own is the same for each of the study's dims.
        built[request.place, task.case] = task
    _refuse_twins("problems", (str(task.case) for task in built.values()))
    if len(kinds := {task.kind: task.case for task in built.values()}) > 1:
        found = " and ".join(f"{kinds[kind]} has {kind}" for kind in sorted(kinds, reverse=True))
        raise ValueError(f"problems: {found}; make two studies")
    return list(built.values())


def _refuse_twins(key: str, labels: Iterable[str]) -> None:
    label, count = collections.Counter(labels).most_common(1)[0]
    if count > 1:
        raise ValueError(f"{key}: {count} are called {label!r}; give each its own label")

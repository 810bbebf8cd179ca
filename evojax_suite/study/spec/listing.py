"""Spelling out a study's list of problems: suites, ranges and dimensions. Nothing is built yet."""

import dataclasses
import itertools
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from evojax_suite import problems
from evojax_suite.core import registry, validation
from evojax_suite.study.spec import keys
from evojax_suite.study.spec.sources import is_reference

MAX_INSTANCES, MAX_RUNS, MAX_DIM = 1000, 100_000, 10**7

SIZE_KEYS = ("dims", "budget", "budget_per_dim", "instances", "runs")
COMMON_KEYS = ("name", "label", *SIZE_KEYS, "maximize", "host", "files", "worst")
BOX_KEYS = ("lower", "upper", "log", "integer", "x0", "scale")
LIMIT_KEYS = ("constraints", "equalities", "equality_tolerance")
SPACE_KEYS = (*BOX_KEYS, "variables", "space")
FUNCTION_KEYS = (*SPACE_KEYS, *LIMIT_KEYS, "optimum", "objectives", "noisy", "changes", "cells")


@dataclasses.dataclass(frozen=True)
class Sizes:
    """How much to run. None leaves it to the problem."""

    dims: tuple[int, ...] | None = None
    budget: int | None = None
    per_dim: bool = False
    """Whether the budget is for each variable."""
    instances: tuple[int, ...] | None = None
    runs: int | None = None

    def updated(self, given: dict[str, Any]) -> "Sizes":
        """With the sizes among these keys, checked, in place of its own."""
        if "budget" in given and "budget_per_dim" in given:
            raise ValueError("give budget or budget_per_dim, not both")
        new: dict[str, Any] = {}
        for key in given.keys() & {"budget", "budget_per_dim"}:
            new = {"budget": validation.whole_number(key, given[key]), "per_dim": key == "budget_per_dim"}
        if "dims" in given:
            new["dims"] = keys.whole_numbers("dims", given["dims"], 1, MAX_DIM)
        if "instances" in given:
            new["instances"] = _instance_numbers(given["instances"])
        if "runs" in given:
            new["runs"] = validation.whole_number("runs", given["runs"], 1, MAX_RUNS)
        return dataclasses.replace(self, **new)


@dataclasses.dataclass(frozen=True)
class Request:
    """One problem in one dimension."""

    place: int
    """Which of the study's entries asks for it."""
    entry: dict[str, Any]
    """That entry's keys, with this problem's own name and label."""
    dim: int | None
    sizes: Sizes


def requests(study: dict[str, Any]) -> Iterator[Request]:
    """Each of the study's problems in each of its dimensions."""
    defaults = Sizes().updated(study)
    entries = keys.entries("problems", study["problems"], (*COMMON_KEYS, *FUNCTION_KEYS))
    for place, entry in enumerate(entries):
        with keys.about("problem", entry):
            names, sizes = _members(entry["name"]), defaults.updated(entry)
            if sizes.budget is None:
                raise ValueError("it needs a budget or a budget_per_dim, its own or the study's")
        for dim, name in itertools.product(sizes.dims or [None], names):
            own = entry | {"name": name}
            if len(names) > 1 and "label" in entry:
                own["label"] = f"{name} ({entry['label']})"
            yield Request(place, own, dim, sizes)


def _instance_numbers(given: Any) -> tuple[int, ...]:
    """A list of them, or a count that stands for 1, 2, ..."""
    if not isinstance(given, list | tuple | range | np.ndarray):
        given = range(1, validation.whole_number("instances", given, 1, MAX_INSTANCES) + 1)
    if len(given) > MAX_INSTANCES:
        raise ValueError(f"instances may list at most {MAX_INSTANCES}, got {len(given)}")
    return keys.whole_numbers("instances", given, 0, validation.MAX_COUNT)


def _members(name: Any) -> list[Any]:
    """The built-in problems meant by a name, a suite ("bbob") or a range ("bbob/f1-f5")."""
    if not isinstance(name, str) or is_reference(name):
        return [name]
    spellings = [s for entry in registry.entries(problems.__name__) for s in (entry.name, *entry.aliases)]
    wanted, span = [name], re.fullmatch(r"(.+/f)(\d{1,3}) ?[-–] ?f?(\d{1,3})", name.strip().lower())
    if span:
        first, last = sorted(map(int, span.groups()[1:]))
        wanted = [f"{span[1]}{number}" for number in range(first, last + 1)]
    elif suite := [s for s in spellings if registry.plain(s).startswith(registry.plain(name) + "/")]:
        return suite
    spelt = {registry.plain(spelling): spelling for spelling in spellings}
    for member in wanted:
        if registry.plain(member) not in spelt:
            suites = [spelling.partition("/")[0] for spelling in spellings]
            raise ValueError(validation.unknown("problem", member, dict.fromkeys([*suites, *spellings])))
    return [spelt[registry.plain(member)] for member in wanted]

"""Checking a study's keys and values, whether they come from a file or from Python."""

import contextlib
import dataclasses
import inspect
import math
import numbers
import re
import sys
import unicodedata
from collections.abc import Callable, Collection, Iterator, Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from evojax_suite.core import checks, loading, registry

PATH_KEYS = ("data", "operator")
"""The options of built-in problems and algorithms that name a folder or a file."""


@dataclasses.dataclass
class Sources:
    """Loads the objects that a study refers to, running each of the user's files once."""

    folder: Path
    modules: dict[Path, ModuleType] = dataclasses.field(default_factory=dict)
    contents: list[bytes] = dataclasses.field(default_factory=list)
    """The files that this entry has named."""

    def for_an_entry(self) -> "Sources":
        """With the same modules, but no file named yet."""
        return Sources(self.folder, self.modules)

    def located(self, options: dict[str, Any]) -> dict[str, Any]:
        """With the paths among them starting at the study's folder."""
        paths = [key for key in PATH_KEYS if isinstance(options.get(key), str)]
        return options | {key: self.folder / Path(options[key]).expanduser() for key in paths}

    def load(self, value: Any) -> Any:
        """The object that `file.py:name` or `module:name` names; any other value as it is."""
        if not is_reference(value):
            return value
        source, _, name = value.strip().rpartition(":")
        if not source.endswith(".py"):
            return loading.load(value.strip(), self.folder)
        path = (self.folder / Path(source).expanduser()).resolve()
        if not hasattr(self.modules.get(path), name):
            before = sys.modules.copy()
            loading.load(value.strip(), self.folder)
            new = (module for key, module in sys.modules.copy().items() if module is not before.get(key))
            by_file = {getattr(module, "__dict__", {}).get("__file__"): module for module in new}
            self.modules[path] = by_file[str(path)]
        self.contents.append(path.read_bytes())
        return getattr(self.modules[path], name)


def is_reference(value: Any) -> bool:
    """Whether it reads like `file.py:name` or `module:name`."""
    return isinstance(value, str) and bool(re.fullmatch(r"(.+\.py|[\w.]+):\w+", value.strip()))


@contextlib.contextmanager
def about(kind: str, entry: Mapping[str, Any]) -> Iterator[None]:
    """Say which entry a refusal is about."""
    try:
        yield
    except (TypeError, ValueError) as error:
        if type(error) in (TypeError, ValueError):
            label = entry.get("label") or default_label(entry["name"], {})
            error.args = (f"{kind} {label!r}: {error}",)
        raise


def respelt(given: Mapping[Any, Any], known: Collection[str]) -> dict[str, Any]:
    """With each known key in its own spelling: keys ignore case, `-` and `_`."""
    spellings, result = {registry.plain(name): name for name in known}, {}
    for key, value in given.items():
        name = key if key in known else spellings.get(registry.plain(str(key)), str(key))
        if name in result:
            raise ValueError(f"{name} is given twice, once as {key!r}; keep one")
        result[name] = value
    return result


def without(given: Mapping[str, Any], unwanted: Collection[str]) -> dict[str, Any]:
    """The other keys, with their values."""
    return {key: value for key, value in given.items() if key not in unwanted}


def refuse_others(given: Mapping[str, Any], known: Collection[str]) -> None:
    """Refuse the first key that is not known."""
    for key in given:
        if key not in known:
            raise ValueError(checks.unknown("key", key, known))


def parameters(function: Callable[..., Any]) -> list[str]:
    """The names that it takes."""
    return list(inspect.signature(function).parameters)


def entries(key: str, value: Any, known: Collection[str]) -> list[dict[str, Any]]:
    """A list of names, objects and tables, or a table of them by label, as a list of tables."""

    def table(entry: Any) -> dict[str, Any]:
        return respelt(entry, ("name", "label", *known)) if isinstance(entry, Mapping) else {"name": entry}

    if isinstance(value, Mapping) and "name" not in table(value):
        tables = [
            ({"label": label} if "name" in table(entry) else {"name": label}) | table(entry)
            for label, entry in value.items()
        ]
    else:
        tables = [table(entry) for entry in listed(key, value)]
    for entry in listed(key, tables):
        if "name" not in entry:
            raise ValueError(f"each of {key} needs a name, got {entry!r}")
        if "label" in entry:
            entry["label"] = text("label", entry["label"])
    return tables


def listed(key: str, value: Any) -> list[Any]:
    """One value or several, as a list that is not empty."""
    several = isinstance(value, list | tuple | range) or (isinstance(value, np.ndarray) and value.ndim > 0)
    values = list(value) if several else [value]
    if not values:
        raise ValueError(f"{key} is empty; give at least one")
    return values


def whole_numbers(key: str, value: Any, minimum: int, maximum: int) -> tuple[int, ...]:
    """One whole number or several different ones."""
    values = tuple(checks.whole_number(key, number, minimum, maximum) for number in listed(key, value))
    if len(set(values)) < len(values):
        raise ValueError(f"{key} must all differ, got {value!r}")
    return values


def number(key: str, value: Any, minimum: float = -math.inf) -> float:
    """A finite number."""
    value = value.item() if getattr(value, "shape", None) == () else value
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{key} must be a number, got {value!r}")
    if not math.isfinite(value) or value < minimum:
        floor = f" of at least {minimum:g}" if minimum > -math.inf else ""
        raise ValueError(f"{key} must be a finite number{floor}, got {value!r}")
    return float(value)


def text(key: str, value: Any) -> str:
    """One line that can be printed."""
    if not isinstance(value, str):
        raise TypeError(f"{key} must be text, got {value!r}")
    line = " ".join(unicodedata.normalize("NFC", value).split())  # macOS stores é as two characters
    if not 0 < len(line) <= 200 or any(unicodedata.category(character) in ("Cc", "Cs") for character in line):
        raise ValueError(f"{key} must be 1 to 200 printable characters, got {value!r}")
    return line


def default_label(name: Any, options: Mapping[str, Any]) -> str:
    """The name, or the object's, followed by the options that are short enough to show."""
    if not isinstance(name, str):
        name = getattr(name, "fun", name)
        name = getattr(name, "name", None) or getattr(name, "__name__", type(name).__name__)
    shown = [
        f"{key}={value:g}" if isinstance(value, float) else f"{key}={value}"
        for key, value in options.items()
        if isinstance(value, str | int | float)
    ]
    return name.strip().rpartition(":")[2] + (f" ({', '.join(shown)})" if shown else "")

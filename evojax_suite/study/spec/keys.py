"""Checking a study's keys and values, whether they come from a file or from Python."""

import contextlib
import inspect
import math
import numbers
import unicodedata
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any

import numpy as np

from evojax_suite.core import registry, validation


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
            raise ValueError(validation.unknown("key", key, known))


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
    values = tuple(validation.whole_number(key, number, minimum, maximum) for number in listed(key, value))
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


def kind(multi: bool, diverse: bool) -> str:
    """A kind of job, in words."""
    return "cells to fill" if diverse else "several objectives" if multi else "one objective"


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

"""Variables inside a choice's options, which exist only while their option is chosen.

To a space such a choice is a dict: the index under "option", and beside it the variables of all its options.
Here a point has that form when it is *spread*, and the form that a host function gets when it is *filled*.
"""

import collections
import copy
import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from evojax_suite.core import templates
from evojax_suite.core.variables import Choice, Variable, indices_of, is_same, labels_of

OPTION = "option"


class Branches(NamedTuple):
    """Those of a choice that has variables inside."""

    labels: list[Any]
    inner: list[dict[str, Any]]
    """For each option, its variables by their keys in the spread dict."""


def branches_of(variable: Any) -> Branches | None:
    """None for any other variable."""
    if not isinstance(variable, Choice):
        return None
    if "_branches" not in vars(variable):
        vars(variable)["_branches"] = _branches(variable.options)
    return vars(variable)["_branches"]


def spread(variable: Any) -> Any:
    """A variable, or a dict of them none of which has any inside."""
    if (branches := branches_of(variable)) is None:
        return variable
    inner, start = {key: each for own in branches.inner for key, each in own.items()}, {}
    if variable.x0 is not Choice.x0:
        values: dict[str, Any] = {}
        (index,) = indices_of([variable.x0], branches.labels)
        if index is None:
            index, values = _reading(variable, branches, variable.x0, "x0")
        given = {key: value for key, value in values.items() if value is not inner[key]}
        inner |= {key: dataclasses.replace(inner[key], x0=value) for key, value in given.items()}
        start["x0"] = branches.labels[index]
    inner = {key: spread(each) for key, each in inner.items()}
    return {OPTION: Choice(branches.labels, ordered=variable.ordered, **start)} | inner


def filled(variable: Any, part: Any, row: int) -> Any:
    """One point's option with its values, from a column for each spread variable that holds labels."""
    if (branches := branches_of(variable)) is None:
        return part[row].item() if isinstance(part, np.ndarray) and part.ndim == 1 else part[row]
    index = next(i for i, label in enumerate(branches.labels) if is_same(label, part[OPTION][row]))
    values = (filled(each, part[key], row) for key, each in branches.inner[index].items())
    option = variable.options[index]
    option = copy.copy(option) if type(option) in (dict, list) else option  # a function may change it
    return templates.substituted(option, values)


def unfilled(variable: Any, given: Any, name: str) -> Any:
    """The spread form of a value in either form. What is switched off is None."""
    if (branches := branches_of(variable)) is None:
        return given
    blank = jax.tree.map(lambda _: None, spread(variable))
    if isinstance(given, dict) and given.keys() == blank.keys() and not templates.readings(variable, given):
        return given
    index, values = _reading(variable, branches, given, name)
    inner = {key: unfilled(each, values[key], f"{name}.{key}") for key, each in branches.inner[index].items()}
    return blank | {OPTION: branches.labels[index]} | inner


def outline(option: Any, names: Iterator[str]) -> list[Any]:
    """An option as JSON, with these names for its variables."""
    if isinstance(option, Variable):
        return ["variable", next(names)]
    if (parts := templates.parts_of(option)) is None:
        return ["label", labels_of([option])[0]]
    outlines = [outline(part, names) for part in parts.values()]
    if isinstance(option, list | tuple):
        return ["list" if isinstance(option, list) else "tuple", outlines]
    return ["dict", [[labels_of([key])[0], each] for key, each in zip(parts, outlines, strict=True)]]


def _branches(options: Any) -> Branches | None:
    found = [[*templates.variables_in(option)] for option in options]
    if not any(found):
        return None
    labels = labels_of([*map(_label, options, range(len(options)))])
    paths = [[".".join(map(str, path)) or "value" for path, _ in own] for own in found]
    counts = collections.Counter([OPTION, *(path for own in paths for path in own)])
    inner = [
        {path if counts[path] == 1 else f"{label}.{path}": each for path, (_, each) in zip(*own, strict=True)}
        for label, *own in zip(labels, paths, found, strict=True)
    ]
    if len({key for own in inner for key in own}) < sum(map(len, found)):
        raise ValueError(f"two variables in the options {list(options)!r} have one name; rename one")
    return Branches(labels, inner)


def _label(option: Any, index: int) -> Any:
    """Its first text or class, as "svc" in {"kind": "svc", ...}."""
    if isinstance(option, Variable):
        return type(option).__name__.lower()
    if (parts := templates.parts_of(option)) is None:
        return option
    if isinstance(option, functools.partial) or dataclasses.is_dataclass(option):
        return getattr(option, "func", type(option))
    return next((part for part in parts.values() if isinstance(part, str) or callable(part)), f"#{index}")


def _reading(choice: Choice, branches: Branches, given: Any, name: str) -> tuple[int, dict[str, Any]]:
    """The index of the option that suits a filled value best, and its variables' values by their keys."""
    if not (readings := templates.readings(choice, given)):
        raise ValueError(f"{name} must be one of {list(choice.options)!r} with its values, got {given!r}")
    index, pairs = min(readings, key=lambda reading: (templates.misfit(reading[1]), len(reading[1])))
    return index, dict(zip(branches.inner[index], (value for _, value in pairs), strict=True))

"""Variables inside a choice's options, which exist only while their option is chosen.

To a space such a choice is a dict: the index under "option", and beside it the variables of all its options.
Here a point has that form when it is *spread*, and the form that a host function gets when it is *filled*.
"""

import collections
import contextlib
import copy
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from evojax_suite.core.variables import Choice, Real, Variable, indices_of, is_same, labels_of

OPTION = "option"
# How deep to look for a variable that cannot be reached. One in a scikit-learn pipeline lies so deep.
_MOST_HIDDEN = 4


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
    x0 = variable.as_integer().x0
    start: Any = {} if x0 is None else {"x0": branches.labels[x0]}
    inner = {key: spread(each) for own in branches.inner for key, each in own.items()}
    return {OPTION: Choice(branches.labels, ordered=variable.ordered, **start)} | inner


def filled(variable: Any, part: Any, row: int) -> Any:
    """One point's option with its values, from a column for each spread variable that holds labels."""
    if (branches := branches_of(variable)) is None:
        return part[row].item() if isinstance(part, np.ndarray) and part.ndim == 1 else part[row]
    index = next(i for i, label in enumerate(branches.labels) if is_same(label, part[OPTION][row]))
    values = (filled(each, part[key], row) for key, each in branches.inner[index].items())
    return _substituted(variable.options[index], values)


def unfilled(variable: Any, given: Any, name: str) -> Any:
    """The spread form of a value in either form. What is switched off is None."""
    if (branches := branches_of(variable)) is None:
        return given
    blank = jax.tree.map(lambda _: None, spread(variable))
    if isinstance(given, dict) and given.keys() == blank.keys() and not _readings(variable, given):
        return given
    readings = _readings(variable, given)
    # Two options may have one form, and differ in what their variables allow.
    readings.sort(key=lambda reading: not all(map(_allows, *reading[1:])))
    if not readings:
        raise ValueError(f"{name} must be one of {list(variable.options)!r} with its values, got {given!r}")
    (index, variables, values), *_ = readings
    own = zip(branches.inner[index], variables, values, strict=True)
    inner = {key: unfilled(each, value, f"{name}.{key}") for key, each, value in own}
    return blank | {OPTION: branches.labels[index]} | inner


def outline(option: Any, names: Iterator[str]) -> list[Any]:
    """An option as JSON, with these names for its variables."""
    if isinstance(option, Variable):
        return ["variable", next(names)]
    if (parts := _parts(option)) is None:
        return ["label", labels_of([option])[0]]
    outlines = [outline(part, names) for part in parts.values()]
    if isinstance(option, list | tuple):
        return ["list" if isinstance(option, list) else "tuple", outlines]
    return ["dict", [[labels_of([key])[0], each] for key, each in zip(parts, outlines, strict=True)]]


def _branches(options: Any) -> Branches | None:
    found = [[*_variables(option)] for option in options]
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
    if (parts := _parts(option)) is None:
        return option
    if isinstance(option, functools.partial) or dataclasses.is_dataclass(option):
        return getattr(option, "func", type(option))
    return next((part for part in parts.values() if isinstance(part, str) or callable(part)), f"#{index}")


def _parts(node: Any) -> dict[Any, Any] | None:
    """Those of an object that can be made again with others."""
    if isinstance(node, dict):
        return node
    if isinstance(node, list | tuple):
        return dict(zip(getattr(node, "_fields", range(len(node))), node, strict=True))
    if isinstance(node, functools.partial):
        return dict(enumerate(node.args)) | node.keywords
    if dataclasses.is_dataclass(node) and _is_users(node):
        return {field.name: getattr(node, field.name) for field in dataclasses.fields(node) if field.init}
    return None


def _with_parts(node: Any, parts: dict[Any, Any]) -> Any:
    if isinstance(node, dict):
        (new := copy.copy(node)).update(parts)
        return new
    if isinstance(node, list | tuple):
        return getattr(node, "_make", type(node))(parts.values())
    if isinstance(node, functools.partial):
        return type(node)(node.func, *map(parts.pop, range(len(node.args))), **parts)
    return dataclasses.replace(node, **parts)


def _variables(node: Any, within: tuple[int, ...] = ()) -> Iterator[tuple[tuple[Any, ...], Any]]:
    """With their paths. An object may hold itself."""
    if isinstance(node, Variable):
        yield (), node
    elif (parts := _parts(node)) is None:
        if _hides_one(node, _MOST_HIDDEN):
            raise TypeError(
                f"an option holds a variable inside a {type(node).__name__}, where it cannot be filled in; "
                'write the option as a dict, such as {"kind": "svc", "c": Real(0.1, 10)}'
            )
    elif id(node) not in within:
        for key, part in parts.items():
            yield from (((key, *path), each) for path, each in _variables(part, (*within, id(node))))


def _hides_one(node: Any, depth: int) -> bool:
    if isinstance(node, Variable) or not depth:
        return isinstance(node, Variable)
    parts: Any = _parts(node) or {}
    if isinstance(node, set | frozenset) or (isinstance(node, np.ndarray) and node.dtype == object):
        parts = dict(enumerate(getattr(node, "flat", node)))
    elif not parts and _is_users(node):
        parts = getattr(node, "__dict__", {})
    return any(_hides_one(part, depth - 1) for part in parts.values())


def _is_users(node: Any) -> bool:
    """Not a class, a module, or an object of ours such as a space."""
    return not (isinstance(node, type | type(np)) or type(node).__module__.startswith("evojax_suite."))


def _substituted(node: Any, values: Iterator[Any]) -> Any:
    if isinstance(node, Variable):
        return next(values)
    if next(_variables(node), None) is None:
        return node
    return _with_parts(node, {key: _substituted(part, values) for key, part in _parts(node).items()})  # type: ignore[union-attr]


def _readings(choice: Choice, given: Any) -> list[tuple[int, list[Any], list[Any]]]:
    """For each option that has the form of `given`: its index, its variables, and their values."""
    readings = []
    for index, option in enumerate(choice.options):
        pairs: list[Any] = []
        if _matches(option, given, pairs.append):
            readings.append((index, [each for each, _ in pairs], [value for _, value in pairs]))
    return readings


def _matches(node: Any, given: Any, note: Callable[[Any], None]) -> bool:
    if isinstance(node, Variable):
        note((node, given))
        return isinstance(node, Choice) or not isinstance(given, dict)
    parts, others = _parts(node), _parts(given)
    if parts is None or others is None:
        return indices_of([given], [node]) == [0]
    if isinstance(node, functools.partial) and not is_same(node.func, getattr(given, "func", node.func)):
        return False
    is_alike = isinstance(given, dict | list | tuple) or type(given) is type(node)
    is_alike &= parts.keys() == others.keys()
    return is_alike and all(_matches(part, others[key], note) for key, part in parts.items())


def _allows(variable: Any, value: Any) -> bool:
    if isinstance(variable, Choice):
        return any(all(map(_allows, *reading[1:])) for reading in _readings(variable, value))
    with contextlib.suppress(TypeError, ValueError, AttributeError):
        numbers = np.asarray(value)
        is_whole = isinstance(variable, Real) or (numbers % 1 == 0).all()
        return bool(is_whole and ((variable.lower <= numbers) & (numbers <= variable.upper)).all())
    return np.ndim(value) == 1

"""Variables inside a choice's options, which exist only while their option is chosen.

To a space such a choice is a dict: the index under "option", and beside it the variables of all its options.
Here a point has that form when it is *spread*, and the form that a host function gets when it is *filled*.
"""

import collections
import contextlib
import copy
import dataclasses
import functools
import gc
import itertools
import operator
import warnings
from collections.abc import Callable, Iterator, Mapping, Set
from typing import Any, NamedTuple

import jax
import numpy as np

from evojax_suite.core.stepped import Steps
from evojax_suite.core.variables import Choice, Permutation, Real, Variable, indices_of, is_same, labels_of

OPTION = "option"
_MOST_SEARCHED = 10_000
"""The parts of an object among which a variable is looked for."""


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
    return _substituted(
        copy.copy(option) if type(option) in (dict, list) else option, values
    )  # fun may change it


def unfilled(variable: Any, given: Any, name: str) -> Any:
    """The spread form of a value in either form. What is switched off is None."""
    if (branches := branches_of(variable)) is None:
        return given
    blank = jax.tree.map(lambda _: None, spread(variable))
    if isinstance(given, dict) and given.keys() == blank.keys() and not _readings(variable, given):
        return given
    index, values = _reading(variable, branches, given, name)
    inner = {key: unfilled(each, values[key], f"{name}.{key}") for key, each in branches.inner[index].items()}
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
        _check_hidden(node)
    elif id(node) not in within:
        for key, part in parts.items():
            yield from (((key, *path), each) for path, each in _variables(part, (*within, id(node))))


def _check_hidden(option: Any) -> None:
    """An object's own attribute was surely meant to be searched. One in a table may be for another search."""
    pending, seen = [(option, False)], set[int]()
    while pending and len(seen) < _MOST_SEARCHED:
        node, is_attribute = pending.pop()
        if isinstance(node, Variable):
            message = (
                f"an option holds a variable inside a {type(option).__name__}, where it is not searched; "
                'write the option as a dict, such as {"kind": "svc", "c": Real(0.1, 10)}'
            )
            if is_attribute:
                raise TypeError(message)
            warnings.warn(message, stacklevel=1)
        elif id(node) not in seen and _is_users(node) and not isinstance(node, str | bytes | int | float):
            seen.add(id(node))
            is_table = isinstance(node, Mapping | Set | list | tuple | collections.deque)
            parts = gc.get_referents(node)[:_MOST_SEARCHED] if is_table or hasattr(node, "__slots__") else []
            pending += [(part, not is_table) for part in (*parts, *getattr(node, "__dict__", {}).values())]


def _is_users(node: Any) -> bool:
    """Not a class, a module, a function, or an object of ours such as a space."""
    return not (
        isinstance(node, type | type(np) | type(_parts)) or type(node).__module__.startswith("evojax_suite.")
    )


def _substituted(node: Any, values: Iterator[Any], within: tuple[int, ...] = ()) -> Any:
    if isinstance(node, Variable):
        return next(values)
    if (parts := _parts(node)) is None or id(node) in within:
        return node
    new = {key: _substituted(part, values, (*within, id(node))) for key, part in parts.items()}
    return node if all(map(operator.is_, new.values(), parts.values())) else _with_parts(node, new)


def _reading(choice: Choice, branches: Branches, given: Any, name: str) -> tuple[int, dict[str, Any]]:
    """The index of the option that suits a filled value best, and its variables' values by their keys."""
    if not (readings := _readings(choice, given)):
        raise ValueError(f"{name} must be one of {list(choice.options)!r} with its values, got {given!r}")
    index, pairs = min(readings, key=lambda reading: (_misfit(reading[1]), len(reading[1])))
    return index, dict(zip(branches.inner[index], (value for _, value in pairs), strict=True))


def _readings(choice: Choice, given: Any) -> list[tuple[int, list[Any]]]:
    """For each option that has the form of `given`: its index, and its variables paired with their values."""
    found: list[list[Any]] = [[] for _ in choice.options]
    return [
        (i, found[i]) for i, option in enumerate(choice.options) if _matches(option, given, found[i].append)
    ]


def _matches(node: Any, given: Any, note: Callable[[Any], None]) -> bool:
    if isinstance(node, Variable):
        note((node, given))
        return isinstance(node, Choice) or not isinstance(given, dict)
    if isinstance(node, np.ndarray | jax.Array):
        return node is given or np.array_equal(node, given)
    parts, others = _parts(node), _parts(given)
    if parts is None or others is None:
        return indices_of([given], [node]) == [0]
    kinds = [
        dict if isinstance(n, dict) else list if isinstance(n, list | tuple) else type(n)
        for n in (node, given)
    ]
    if kinds[0] is not kinds[1] or getattr(node, "func", None) != getattr(given, "func", None):
        return False
    return parts.keys() == others.keys() and all(_matches(parts[key], others[key], note) for key in parts)


def _misfit(pairs: list[Any]) -> int:
    """2 if a variable cannot have its value, and 1 if it would give it as another type: 1.0 is not 1."""

    def of_one(variable: Any, value: Any) -> int:
        if isinstance(variable, Choice):
            return min((_misfit(inner) for _, inner in _readings(variable, value)), default=2)
        with contextlib.suppress(TypeError, ValueError):
            if (numbers := np.asarray(value)).dtype.kind not in "iuf":
                return 2
            if isinstance(variable, Permutation):
                return 2 * (numbers.shape != (variable.size,))
            step = variable.step if variable.step is not None or isinstance(variable, Real) else 1
            first = variable.lower if variable.step is not None else 0
            places = 0 if step is None else Steps.of(first, variable.upper, step, False).places(numbers, 1e-7)
            if np.all((variable.lower <= numbers) & (numbers <= variable.upper) & (places % 1 == 0)):
                return int(isinstance(variable, Real) != (numbers.dtype.kind == "f"))
        return 2

    return max(itertools.starmap(of_one, pairs), default=0)

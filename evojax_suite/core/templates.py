"""An option as a template: finding the variables in it, filling them in, and reading their values back."""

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
from typing import Any

import jax
import numpy as np

from evojax_suite.core.stepped import Steps
from evojax_suite.core.variables import Choice, Permutation, Real, Variable, indices_of

_MOST_SEARCHED = 10_000
"""The parts of an object among which a variable is looked for."""


def parts_of(node: Any) -> dict[Any, Any] | None:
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


def variables_in(node: Any, within: tuple[int, ...] = ()) -> Iterator[tuple[tuple[Any, ...], Any]]:
    """With their paths. An object may hold itself."""
    if isinstance(node, Variable):
        yield (), node
    elif (parts := parts_of(node)) is None:
        _check_hidden(node)
    elif id(node) not in within:
        for key, part in parts.items():
            yield from (((key, *path), each) for path, each in variables_in(part, (*within, id(node))))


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
        isinstance(node, type | type(np) | type(parts_of))
        or type(node).__module__.startswith("evojax_suite.")
    )


def substituted(node: Any, values: Iterator[Any], within: tuple[int, ...] = ()) -> Any:
    """With these values for its variables, in their order. What holds none is not copied."""
    if isinstance(node, Variable):
        return next(values)
    if (parts := parts_of(node)) is None or id(node) in within:
        return node
    new = {key: substituted(part, values, (*within, id(node))) for key, part in parts.items()}
    return node if all(map(operator.is_, new.values(), parts.values())) else _with_parts(node, new)


def readings(choice: Choice, given: Any) -> list[tuple[int, list[Any]]]:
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
    parts, others = parts_of(node), parts_of(given)
    if parts is None or others is None:
        return indices_of([given], [node]) == [0]
    kinds = [
        dict if isinstance(n, dict) else list if isinstance(n, list | tuple) else type(n)
        for n in (node, given)
    ]
    if kinds[0] is not kinds[1] or getattr(node, "func", None) != getattr(given, "func", None):
        return False
    return parts.keys() == others.keys() and all(_matches(parts[key], others[key], note) for key in parts)


def misfit(pairs: list[Any]) -> int:
    """2 if a variable cannot have its value, and 1 if it would give it as another type: 1.0 is not 1."""

    def of_one(variable: Any, value: Any) -> int:
        if isinstance(variable, Choice):
            return min((misfit(inner) for _, inner in readings(variable, value)), default=2)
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

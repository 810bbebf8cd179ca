"""The space of a study's entry for a user's function."""

import numbers
from typing import Any

from evojax_suite.core.space import Space
from evojax_suite.core.variables import Choice, Integer, Permutation, Real, Variable
from evojax_suite.study.spec import keys
from evojax_suite.study.spec.listing import BOX_KEYS
from evojax_suite.study.spec.sources import Sources

_KINDS = {"real": Real, "integer": Integer, "choice": Choice, "permutation": Permutation}
_OPTIONS = {"choice": ["ordered", "x0"], "permutation": ["x0"]}
_OF_NUMBERS = ["log", "step", "x0", "scale"]


def build(entry: dict[str, Any], dim: int | None, sources: Sources) -> Space:
    """From `space`, from `variables`, or from `lower` and `upper`."""
    if "variables" in entry:
        if others := [key for key in (*BOX_KEYS, "space") if key in entry]:
            raise ValueError(f"variables describes the whole space; leave {others[0]} out")
        if not (isinstance(entry["variables"], dict) and entry["variables"]):
            raise TypeError(f"variables must be a table of them by name, got {entry['variables']!r}")
        return Space.of({name: _variable(name, given) for name, given in entry["variables"].items()})
    box = {key: entry[key] for key in BOX_KEYS if key in entry}
    if "space" in entry:
        space = sources.load(entry["space"])
        if box or not isinstance(space, Space):
            raise TypeError(f"space must be a Space, given in place of lower and upper, got {space!r}")
        return space
    if not {"lower", "upper"} <= box.keys():
        raise ValueError("it needs both lower and upper")
    if not (_is_one_number(box["lower"]) and _is_one_number(box["upper"])):
        return Space.box(**box)
    if dim is None:
        raise ValueError("lower and upper are single numbers, so it needs dims")
    return Space.box(**box, dim=dim)


def _is_one_number(bound: Any) -> bool:
    return isinstance(bound, numbers.Real) or getattr(bound, "shape", None) == ()


def _variable(name: str, given: Any) -> Any:
    """From a table with one of the keys in `_KINDS`, and that kind's options."""
    if isinstance(given, Variable):
        return given
    known = [*_KINDS, *_OF_NUMBERS, "ordered"]
    options = keys.respelt(given, known) if isinstance(given, dict) else {}
    keys.refuse_others(options, known)
    kinds = [kind for kind in _KINDS if kind in options]
    values = options.pop(kinds[0]) if len(kinds) == 1 else None
    is_listed = isinstance(values, list | tuple) and (kinds == ["choice"] or len(values) == 2)
    if not is_listed and kinds != ["permutation"]:
        raise ValueError(
            f"the variable {name} must be {{real = [lower, upper]}}, {{integer = [lower, upper]}}, "
            f"{{choice = [options]}} or {{permutation = size}}, got {given!r}"
        )
    keys.refuse_others(options, [kinds[0], *_OPTIONS.get(kinds[0], _OF_NUMBERS)])
    if kinds == ["choice"]:
        values = [_with_variables(name, option) for option in values]  # type: ignore[union-attr]
    return _KINDS[kinds[0]](*([values] if kinds[0] in _OPTIONS else values), **options)  # type: ignore[misc]


def _with_variables(name: str, option: Any) -> Any:
    """Within an option, a table that has a kind of variable's key, with a list or a size, is a variable."""
    if isinstance(option, list):
        return [_with_variables(name, part) for part in option]
    if not isinstance(option, dict):
        return option
    given = {str(key).lower(): value for key, value in option.items()}
    if any(type(given.get(kind)) is (int if kind == "permutation" else list) for kind in _KINDS):
        return _variable(name, option)
    return {key: _with_variables(f"{name}.{key}", part) for key, part in option.items()}

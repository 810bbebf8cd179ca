"""The space of a study's entry for a user's function."""

import numbers
from typing import Any

from evojax_suite.core.space import Space
from evojax_suite.core.variables import Choice, Integer, Real
from evojax_suite.study.spec import keys
from evojax_suite.study.spec.listing import BOX_KEYS
from evojax_suite.study.spec.sources import Sources

_KINDS = {"real": Real, "integer": Integer, "choice": Choice}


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
    """From `{real = [lower, upper]}`, the same with `integer`, or `{choice = [options]}`."""
    if isinstance(given, Real | Integer | Choice):
        return given
    known = [*_KINDS, "log", "x0", "scale"]
    options = keys.respelt(given, known) if isinstance(given, dict) else {}
    keys.refuse_others(options, known)
    kinds = [kind for kind in _KINDS if kind in options]
    values = options.pop(kinds[0]) if len(kinds) == 1 else None
    if not isinstance(values, list | tuple) or (kinds != ["choice"] and len(values) != 2):
        raise ValueError(
            f"the variable {name} must be {{real = [lower, upper]}}, {{integer = [lower, upper]}} or "
            f"{{choice = [options]}}, got {given!r}"
        )
    if kinds == ["choice"]:
        keys.refuse_others(options, ["choice", "x0"])
        return Choice(values, **options)
    return _KINDS[kinds[0]](*values, **options)

"""The JSON file of a designed operator, which people may also edit."""

import json
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from evojax_suite.storage import files

T = TypeVar("T")

_FORMAT = files.heading("operator")["format"]


def write(
    path: files.PathLike, form: str, draws: str, columns: Sequence[str], matrix: np.ndarray, origin: Any
) -> None:
    """A line for each parameter set."""
    # str gives the shortest digits that read back as the same number in its own width.
    rows = [[float(str(number)) for number in row] for row in matrix]
    sets = ",\n".join(f"    {json.dumps(dict(zip(columns, row, strict=True)))}" for row in rows)
    head = files.heading("operator") | {"form": form, "draws": draws}
    head |= {} if origin is None else {"origin": origin}
    lines = "".join(f'  "{name}": {json.dumps(value)},\n' for name, value in head.items())
    with files.atomic(path) as file:
        file.write(f'{{\n{lines}  "sets": [\n{sets}\n  ]\n}}\n'.encode())


def read(path: files.PathLike, forms: dict[str, Any], make: Callable[..., T]) -> T:
    """`make(form=, draws=, matrix=)`, given each form's columns. Any refusal names the file."""
    try:
        # Given bytes, json detects UTF-16 and byte-order marks.
        content = json.loads(Path(path).read_bytes(), object_pairs_hook=_without_repeats)
        return make(**_fields(content, forms))
    except json.JSONDecodeError as error:
        raise ValueError(f"{os.fspath(path)} is truncated, damaged or not JSON: {error}") from None
    except (UnicodeDecodeError, RecursionError):
        raise ValueError(f"{os.fspath(path)} is not JSON text in UTF-8 or UTF-16") from None
    except (TypeError, ValueError) as error:
        raise ValueError(f"{os.fspath(path)}: {error}") from None


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    names = [name for name, _ in pairs]
    for name in names:
        if names.count(name) > 1:
            raise ValueError(f"{name!r} is given twice in one object; keep one")
    return dict(pairs)


def _fields(content: Any, forms: dict[str, Any]) -> dict[str, Any]:
    """The fields of an `Operator`, from a file's parsed content."""
    if not isinstance(content, dict) or content.get("format") != _FORMAT:
        raise ValueError(f'not an operator file, which has "format": "{_FORMAT}"')
    version = content.get("version")
    if isinstance(version, bool) or not isinstance(version, int | float) or version < 1 or version % 1:
        raise ValueError(f"version must be a whole number of at least 1, got {version!r}")
    files.refuse_newer("it", "operator", int(version))
    form, draws, sets = (content.get(name) for name in ("form", "draws", "sets"))
    if form not in tuple(forms):
        raise ValueError(f"form must be one of {', '.join(forms)}, got {form!r}")
    if not isinstance(sets, list) or not sets:
        raise ValueError(f"sets must be a list of one or more parameter sets, got {sets!r}")
    for count, one in enumerate(sets, 1):
        if not isinstance(one, dict) or set(one) != set(forms[form]):
            raise ValueError(
                f"set {count} must hold exactly {', '.join(forms[form])} for form {form}, got {one!r}"
            )
        for name, number in one.items():
            if isinstance(number, bool) or not isinstance(number, int | float):
                raise ValueError(f"{name} of set {count} must be a number, got {number!r}")
    return {"form": form, "draws": draws, "matrix": [[one[name] for name in forms[form]] for one in sets]}

"""Which values decide whether a stored cell still holds."""

import functools
import warnings
from pathlib import Path
from typing import Any

import jax

from evojax_suite.engine.digest import digest

_PACKAGE = Path(__file__).parents[2]
_RUNNING_CODE = ("kernels", "storage", "core", "operators", "algorithms", "dynamic", "problems", "engine",
                 "evaluate", "runner", "study/spec", "study/run")  # fmt: skip


def fingerprint(label: str, value: Any) -> str:
    """Equal for equal code and data, in any process. What cannot be read gets a new one each time."""
    found = digest((value,), follow_code=True)
    if found.unread:
        warnings.warn(
            f"{label} holds a {found.unread[0]}, which cannot be checked for changes, so its cells "
            "are never reused",
            stacklevel=2,
        )
    return found.text


@functools.cache
def library() -> str:
    """Of the code that runs cells: a version number would miss an edited checkout."""
    files = [file for part in _RUNNING_CODE for file in sorted((_PACKAGE / part).rglob("*.py"))]
    return digest((jax.__version__, [file.read_bytes() for file in files])).text

"""Reading a study file as editors save it and as people type it."""

import json
import re
import tomllib
from pathlib import Path
from typing import Any

MAX_BYTES = 2**20

_QUOTED = r'''"""[\s\S]*?"""|'{3}[\s\S]*?'{3}|"(?:\\.|[^"\\\n])*"|'[^'\n]*'|#.*'''
# Outside strings and comments: a flag in any letter case, or the no-break space of a copied page.
_UNTIDY = re.compile(
    _QUOTED + r"|(\b(?:true|false)\b(?=\s*(?:[,\]}#]|$))|\xa0)", re.IGNORECASE | re.MULTILINE
)


def read(path: Path) -> dict[str, Any]:
    """The file's keys. It may be UTF-8, UTF-16 or UTF-32, with any line ending."""
    if not path.is_file():
        raise ValueError(f"there is no study file at {path}")
    with path.open("rb") as file:
        content = file.read(MAX_BYTES + 1)
    if len(content) > MAX_BYTES:
        raise ValueError(f"{path} is larger than the {MAX_BYTES:,} bytes that a study file may have")
    text = re.sub(r"\r\n?", "\n", content.decode(json.detect_encoding(content), "replace"))
    text = _UNTIDY.sub(lambda match: match[0].lower().replace("\xa0", " ") if match[1] else match[0], text)
    try:
        keys = tomllib.loads(text)
    except RecursionError:
        raise ValueError(f"{path} is nested too deeply to be a study") from None
    except ValueError as error:
        place = re.search(r"line (\d+)", str(error))
        line = ": " + repr(text.split("\n")[int(place[1]) - 1].strip()[:80]) if place else ""
        raise ValueError(f"{path} is not valid TOML: {error}{line}") from None
    # A code page cannot be told from the bytes, which matters only outside comments.
    if garbled := [word for word in repr(keys).split("'") if "\ufffd" in word]:
        raise ValueError(f"{path} is not UTF-8 or UTF-16, so {garbled[0]!r} is garbled; save it as UTF-8")
    return keys

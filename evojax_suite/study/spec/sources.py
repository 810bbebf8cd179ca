"""Loading the functions, classes and files that a study names."""

import dataclasses
import re
import sys
from pathlib import Path
from types import ModuleType
from typing import Any

from evojax_suite.core import loading

PATH_KEYS = ("data", "operator")
"""The options of built-in problems and algorithms that name a folder or a file."""


@dataclasses.dataclass
class Sources:
    """Loads the objects that a study refers to, running each of the user's files once."""

    folder: Path
    modules: dict[Path, ModuleType] = dataclasses.field(default_factory=dict)
    contents: list[bytes] = dataclasses.field(default_factory=list)
    """The files that this entry has named."""

    def for_an_entry(self) -> "Sources":
        """With the same modules, but no file named yet."""
        return Sources(self.folder, self.modules)

    def located(self, options: dict[str, Any]) -> dict[str, Any]:
        """With the paths among them starting at the study's folder."""
        paths = [key for key in PATH_KEYS if isinstance(options.get(key), str)]
        return options | {key: self.folder / Path(options[key]).expanduser() for key in paths}

    def load(self, value: Any) -> Any:
        """The object that `file.py:name` or `module:name` names; any other value as it is."""
        if not is_reference(value):
            return value
        source, _, name = value.strip().rpartition(":")
        if not source.endswith(".py"):
            return loading.load(value.strip(), self.folder)
        path = (self.folder / Path(source).expanduser()).resolve()
        if not hasattr(self.modules.get(path), name):
            before = sys.modules.copy()
            loading.load(value.strip(), self.folder)
            new = (module for key, module in sys.modules.copy().items() if module is not before.get(key))
            by_file = {getattr(module, "__dict__", {}).get("__file__"): module for module in new}
            self.modules[path] = by_file[str(path)]
        self.contents.append(path.read_bytes())
        return getattr(self.modules[path], name)


def is_reference(value: Any) -> bool:
    """Whether it reads like `file.py:name` or `module:name`."""
    return isinstance(value, str) and bool(re.fullmatch(r"(.+\.py|[\w.]+):\w+", value.strip()))

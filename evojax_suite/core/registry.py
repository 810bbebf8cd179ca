"""Names of algorithms and problems, resolved without importing their code. Imports no JAX."""

import dataclasses
import functools
import pkgutil
import re
from importlib import import_module
from typing import Any

from evojax_suite.core.validation import unknown


@dataclasses.dataclass(frozen=True)
class Entry:
    """One registry line. `target` is "module:attribute", relative to the family's folder."""

    name: str
    target: str
    summary: str
    aliases: tuple[str, ...] = ()
    multi: bool = False
    """Whether it is for several objectives."""
    diverse: bool = False
    """Whether it is for `minimize_diverse`."""
    preset: dict[str, Any] = dataclasses.field(default_factory=dict)
    """Keywords that this name passes to the target."""

    def load(self) -> Any:
        """Import the class or function."""
        module, attribute = self.target.split(":")
        return getattr(import_module(module), attribute)


def plain(name: str) -> str:
    """Names ignore case, `-` and `_`."""
    return re.sub(r"[-_\s]", "", name.lower())


@functools.cache
def entries(package: str) -> tuple[Entry, ...]:
    """The `ENTRIES` of each of the package's folders."""
    folders = [m.name for m in pkgutil.iter_modules(import_module(package).__path__) if m.ispkg]
    return tuple(
        dataclasses.replace(entry, target=f"{package}.{folder}.{entry.target}")
        for folder in folders
        for entry in import_module(f"{package}.{folder}").ENTRIES
    )


def find(package: str, kind: str, name: str) -> Entry:
    """The entry with this name or alias."""
    if not isinstance(name, str):
        raise TypeError(f"the {kind}'s name must be a string, got {name!r}")
    spelt = {spelling: entry for entry in entries(package) for spelling in (entry.name, *entry.aliases)}
    for spelling, entry in spelt.items():
        if plain(spelling) == plain(name):
            return entry
    raise ValueError(unknown(kind, name, spelt))

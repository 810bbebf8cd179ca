"""Public names that load on first use, so that the command line answers `--help` without importing JAX."""

from collections.abc import Callable
from importlib import import_module
from typing import Any


def exports(
    package: str, modules: tuple[str, ...], homes: dict[str, str]
) -> tuple[list[str], Callable[[str], Any], Callable[[], list[str]]]:
    """A package's `__all__`, `__getattr__` and `__dir__`, from its modules and each other name's home."""
    names = sorted([*modules, *homes])

    def find(name: str) -> Any:
        if name in modules:
            return import_module(f"{package}.{name}")
        if name in homes:
            found = getattr(import_module(f"evojax_suite.{homes[name]}"), name)
            setattr(import_module(package), name, found)
            return found
        raise AttributeError(f"module {package!r} has no attribute {name!r}")

    return names, find, lambda: names

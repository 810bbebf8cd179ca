"""Finding a user's function or class from text such as `mine.py:loss`. Imports no JAX."""

import sys
from importlib import import_module, util
from pathlib import Path
from types import ModuleType
from typing import Any

from evojax_suite.core import validation


def load(reference: str, folder: Path | None = None) -> Any:
    """The object named by `file.py:name` (relative to `folder`) or by `package.module:name`."""
    source, _, name = reference.rpartition(":")
    if not source or not name.isidentifier():
        raise ValueError(f"name an object in a file as file.py:name, got {reference!r}")
    folder = folder or Path.cwd()
    if source.endswith(".py"):
        module = _run_file(folder / Path(source).expanduser())
    else:
        _put_on_path(folder)
        if source.startswith(".") or util.find_spec(source.partition(".")[0]) is None:
            raise ValueError(f"there is no module {source!r}; name an object in a file as file.py:name")
        module = import_module(source)
    if not hasattr(module, name):
        defined = (n for n, value in vars(module).items() if callable(value) and not n.startswith("_"))
        raise ValueError(f"{source}: {validation.unknown('name', name, defined)}")
    return getattr(module, name)


def _put_on_path(folder: Path) -> None:
    if str(folder) not in sys.path:
        sys.path.append(str(folder))


def _run_file(path: Path) -> ModuleType:
    if not path.is_file():
        neighbours = sorted(file.name for file in path.parent.glob("*.py"))
        raise ValueError(f"{path.parent}: {validation.unknown('file', path.name, neighbours)}")
    path = path.resolve()
    # The file's neighbours become importable, and so does the file itself in worker processes.
    _put_on_path(path.parent)
    name = path.stem.replace(".", "_")
    taken = sys.modules.get(name) or util.find_spec(name)
    if taken is not None and str(path) not in (
        getattr(taken, "__file__", None),
        getattr(taken, "origin", None),
    ):
        name = f"_users_{name}"
    module = ModuleType(name)
    module.__file__ = str(path)
    sys.modules[name] = module
    exec(compile(path.read_bytes(), path, "exec"), vars(module))
    return module

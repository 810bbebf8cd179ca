"""Benchmark problems by name: `make("bbob/f10", dim=10, instance=1)`."""

import inspect
from typing import TYPE_CHECKING, Any

from evojax_suite.core import registry, validation

if TYPE_CHECKING:
    from evojax_suite.problems.problem import Problem

__all__ = ["Problem", "make", "names"]


def names(multi: bool | None = None) -> list[str]:
    """Every problem's name, or only those with several objectives (True) or one (False)."""
    return [entry.name for entry in registry.entries(__name__) if multi in (None, entry.multi)]


def make(name: str, dim: int | None = None, **options: Any) -> "Problem":
    """The named problem in `dim` variables (by default its usual number), with its suite's options."""
    entry = registry.find(__name__, "problem", name)
    build = entry.load()
    if dim is not None:
        options["dim"] = validation.whole_number("dim", dim)
    known = [option for option in inspect.signature(build).parameters if option not in entry.preset]
    for option in options:
        if option not in known:
            raise TypeError(validation.unknown(f"{entry.name} option", option, known))
    from evojax_suite.core.guest import standard_promotion  # `names` needs no JAX

    with standard_promotion():
        return build(**entry.preset, **options)


def __getattr__(name: str) -> Any:
    if name == "Problem":
        from evojax_suite.problems.problem import Problem

        return Problem
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

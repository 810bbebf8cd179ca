"""The algorithms, by name (`make("de", population=100)`) or by class (`DE(population=100)`).

Each family's folder lists its own in `ENTRIES`.
"""

from typing import TYPE_CHECKING, Any

from evojax_suite.core import registry

if TYPE_CHECKING:
    from evojax_suite.core.optimizer import Optimizer

__all__ = ["make", "names"]

PARETO_DEFAULT = "nsga2-plus"
"""What "auto" means to `minimize_pareto`."""


def names(multi: bool = False) -> list[str]:
    """The algorithms for one objective, or those for several."""
    return [entry.name for entry in registry.entries(__name__) if entry.multi == multi]


def resolve(name: str, multi: bool) -> str:
    """The algorithm that a name stands for: "auto" depends on whether there are several objectives."""
    return PARETO_DEFAULT if multi and registry.plain(name) == "auto" else name


def make(name: str, **options: Any) -> "Optimizer[Any]":
    """The named algorithm. Names ignore case, `-` and `_`."""
    entry = registry.find(__name__, "algorithm", name)
    return entry.load()(**entry.preset | options)


def _classes() -> dict[str, registry.Entry]:
    return {entry.target.partition(":")[2]: entry for entry in registry.entries(__name__)}


def __getattr__(name: str) -> Any:
    if name[:1].isupper() and name in _classes():
        return _classes()[name].load()
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, *_classes()])

"""Comparing algorithms over problems and runs: `compare`, then `report` or `export`."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from evojax_suite.study import dynamic as dynamic
    from evojax_suite.study import front_plots as front_plots
    from evojax_suite.study import indicators as indicators
    from evojax_suite.study import statistics as statistics
    from evojax_suite.study.experiment import compare as compare
    from evojax_suite.study.exporting import export as export
    from evojax_suite.study.reporting import report as report
    from evojax_suite.study.results import Results as Results

# Names load on first use, so that the command line answers `--help` without importing JAX.
_MODULES = ("dynamic", "front_plots", "indicators", "statistics")
_HOMES = {"Results": "results", "compare": "experiment", "export": "exporting", "report": "reporting"}
__all__ = [*_HOMES, *_MODULES]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"{__name__}.{name}")
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__

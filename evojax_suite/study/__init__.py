"""Comparing algorithms over problems and runs: `compare`, then `report` or `export`."""

from typing import TYPE_CHECKING

from evojax_suite.core import lazy as _lazy

if TYPE_CHECKING:
    from evojax_suite.study import dynamic as dynamic
    from evojax_suite.study import front_plots as front_plots
    from evojax_suite.study import indicators as indicators
    from evojax_suite.study import statistics as statistics
    from evojax_suite.study.experiment import compare as compare
    from evojax_suite.study.exporting import export as export
    from evojax_suite.study.reporting import report as report
    from evojax_suite.study.results import Results as Results

_MODULES = ("dynamic", "front_plots", "indicators", "statistics")
_HOMES = {
    "Results": "study.results",
    "compare": "study.experiment",
    "export": "study.exporting",
    "report": "study.reporting",
}
__all__, __getattr__, __dir__ = _lazy.exports(__name__, _MODULES, _HOMES)

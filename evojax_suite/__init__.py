"""Black-box optimisation on JAX: hundreds of runs in one compiled call."""

from typing import TYPE_CHECKING

from evojax_suite.core import lazy as _lazy
from evojax_suite.version import __version__ as __version__

if TYPE_CHECKING:
    from evojax_suite import algorithms as algorithms
    from evojax_suite import design as design
    from evojax_suite import extend as extend
    from evojax_suite import problems as problems
    from evojax_suite import study as study
    from evojax_suite.campaign.campaign import Campaign as Campaign
    from evojax_suite.core.archive import Archive as Archive
    from evojax_suite.core.carry import Carry as Carry
    from evojax_suite.core.cells import Grid as Grid
    from evojax_suite.core.cells import Voronoi as Voronoi
    from evojax_suite.core.fit import Fit as Fit
    from evojax_suite.core.optimizer import Optimizer as Optimizer
    from evojax_suite.core.per_run import per_run as per_run
    from evojax_suite.core.record import Record as Record
    from evojax_suite.core.result import ParetoResult as ParetoResult
    from evojax_suite.core.result import Result as Result
    from evojax_suite.core.space import Space as Space
    from evojax_suite.core.state import Batch as Batch
    from evojax_suite.core.state import State as State
    from evojax_suite.core.status import Status as Status
    from evojax_suite.core.variables import Choice as Choice
    from evojax_suite.core.variables import Integer as Integer
    from evojax_suite.core.variables import Permutation as Permutation
    from evojax_suite.core.variables import Real as Real
    from evojax_suite.dynamic.changes import Changes as Changes
    from evojax_suite.evaluate.host import ObjectiveError as ObjectiveError
    from evojax_suite.evaluate.host import host as host
    from evojax_suite.runner.diverse import minimize_diverse as minimize_diverse
    from evojax_suite.runner.least_squares import least_squares as least_squares
    from evojax_suite.runner.minimize import minimize as minimize
    from evojax_suite.runner.minimize import minimize_pareto as minimize_pareto
    from evojax_suite.runner.scipy_method import scipy_method as scipy_method

_MODULES = ("algorithms", "design", "extend", "problems", "study")
_HOMES = {
    "Archive": "core.archive",
    "Batch": "core.state",
    "Campaign": "campaign.campaign",
    "Carry": "core.carry",
    "Changes": "dynamic.changes",
    "Choice": "core.variables",
    "Fit": "core.fit",
    "Grid": "core.cells",
    "Integer": "core.variables",
    "ObjectiveError": "evaluate.host",
    "Optimizer": "core.optimizer",
    "ParetoResult": "core.result",
    "Permutation": "core.variables",
    "Real": "core.variables",
    "Record": "core.record",
    "Result": "core.result",
    "Space": "core.space",
    "State": "core.state",
    "Status": "core.status",
    "Voronoi": "core.cells",
    "host": "evaluate.host",
    "least_squares": "runner.least_squares",
    "minimize": "runner.minimize",
    "minimize_diverse": "runner.diverse",
    "minimize_pareto": "runner.minimize",
    "per_run": "core.per_run",
    "scipy_method": "runner.scipy_method",
}
__all__, __getattr__, __dir__ = _lazy.exports(__name__, _MODULES, _HOMES)

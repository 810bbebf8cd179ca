"""The algorithms, by name (`make("de", population=100)`) or by class (`DE(population=100)`).

Each family's folder lists its own in `ENTRIES`.
"""

from typing import TYPE_CHECKING, Any

from evojax_suite.core import registry

if TYPE_CHECKING:  # for editors and type checkers; the classes load on first use
    from evojax_suite.algorithms.baselines.random_search import RandomSearch as RandomSearch
    from evojax_suite.algorithms.bayesian.gp import GP as GP
    from evojax_suite.algorithms.differential.de import DE as DE
    from evojax_suite.algorithms.differential.imode import IMODE as IMODE
    from evojax_suite.algorithms.differential.jade import JADE as JADE
    from evojax_suite.algorithms.differential.jso import JSO as JSO
    from evojax_suite.algorithms.differential.lshade import LSHADE as LSHADE
    from evojax_suite.algorithms.differential.shade import SHADE as SHADE
    from evojax_suite.algorithms.diversity.auto import AutoDiverse as AutoDiverse
    from evojax_suite.algorithms.diversity.cma_mae import CMAMAE as CMAMAE
    from evojax_suite.algorithms.diversity.map_elites import MAPElites as MAPElites
    from evojax_suite.algorithms.firefly.cfmofa import CFMOFA as CFMOFA
    from evojax_suite.algorithms.firefly.mofa import MOFA as MOFA
    from evojax_suite.algorithms.firefly.mofa_maximin import MOFAMaximin as MOFAMaximin
    from evojax_suite.algorithms.firefly.mofa_nds import MOFANDS as MOFANDS
    from evojax_suite.algorithms.firefly.mofa_tem import MOFATEM as MOFATEM
    from evojax_suite.algorithms.fireworks.lotfwa import LoTFWA as LoTFWA
    from evojax_suite.algorithms.fireworks.tfwa import TFWA as TFWA
    from evojax_suite.algorithms.genetic.autov import AutoV as AutoV
    from evojax_suite.algorithms.genetic.ga import GA as GA
    from evojax_suite.algorithms.genetic.sbx_prime import SBXPrime as SBXPrime
    from evojax_suite.algorithms.local.bfgs import BFGS as BFGS
    from evojax_suite.algorithms.local.gauss_newton import GaussNewton as GaussNewton
    from evojax_suite.algorithms.local.lbfgs import LBFGS as LBFGS
    from evojax_suite.algorithms.local.sqp import SQP as SQP
    from evojax_suite.algorithms.pareto.acd import MOEADACD as MOEADACD
    from evojax_suite.algorithms.pareto.auto import AutoPareto as AutoPareto
    from evojax_suite.algorithms.pareto.ccmo import CCMO as CCMO
    from evojax_suite.algorithms.pareto.dgea import DGEA as DGEA
    from evojax_suite.algorithms.pareto.moead import MOEAD as MOEAD
    from evojax_suite.algorithms.pareto.mopso import MOPSO as MOPSO
    from evojax_suite.algorithms.pareto.nsga2 import NSGA2 as NSGA2
    from evojax_suite.algorithms.pareto.nsga2_plus import NSGA2Plus as NSGA2Plus
    from evojax_suite.algorithms.pareto.nsga3 import NSGA3 as NSGA3
    from evojax_suite.algorithms.pareto.pesa2 import PESA2 as PESA2
    from evojax_suite.algorithms.pareto.rvea import RVEA as RVEA
    from evojax_suite.algorithms.pareto.sdr import NSGA2SDR as NSGA2SDR
    from evojax_suite.algorithms.pareto.sms_emoa import SMSEMOA as SMSEMOA
    from evojax_suite.algorithms.pareto.top import ToP as ToP
    from evojax_suite.algorithms.portfolio.auto import Auto as Auto
    from evojax_suite.algorithms.programming.ep import EP as EP
    from evojax_suite.algorithms.restarts.bipop import BIPOPCMAES as BIPOPCMAES
    from evojax_suite.algorithms.restarts.ipop import IPOPCMAES as IPOPCMAES
    from evojax_suite.algorithms.strategies.ars import ARS as ARS
    from evojax_suite.algorithms.strategies.cmaes import CMAES as CMAES
    from evojax_suite.algorithms.strategies.crfmnes import CRFMNES as CRFMNES
    from evojax_suite.algorithms.strategies.eggroll import EGGROLL as EGGROLL
    from evojax_suite.algorithms.strategies.fcmaes import FCMAES as FCMAES
    from evojax_suite.algorithms.strategies.lm_maes import LMMAES as LMMAES
    from evojax_suite.algorithms.strategies.lq_cmaes import LQCMAES as LQCMAES
    from evojax_suite.algorithms.strategies.lra_cmaes import LRACMAES as LRACMAES
    from evojax_suite.algorithms.strategies.openes import OpenES as OpenES
    from evojax_suite.algorithms.strategies.pgpe import PGPE as PGPE
    from evojax_suite.algorithms.strategies.sep_cmaes import SepCMAES as SepCMAES
    from evojax_suite.algorithms.strategies.snes import SNES as SNES
    from evojax_suite.algorithms.swarm.cso import CSO as CSO
    from evojax_suite.algorithms.swarm.ipso import IPSO as IPSO
    from evojax_suite.algorithms.swarm.pso import PSO as PSO
    from evojax_suite.core.optimizer import Optimizer

if not TYPE_CHECKING:  # `import *` should not load every class
    __all__ = ["make", "names"]

PARETO_DEFAULT, DIVERSE_DEFAULT = "auto-pareto", "auto-diverse"
"""What "auto" means to `minimize_pareto` and to `minimize_diverse`."""


def names(multi: bool = False, diverse: bool = False) -> list[str]:
    """List the algorithms.

    Args:
        multi: those for several objectives, instead of those for one.
        diverse: those for `minimize_diverse` instead.

    Returns:
        Their names.

    Example:
        >>> import evojax_suite as ejs
        >>> "cmaes" in ejs.algorithms.names(), "nsga2" in ejs.algorithms.names(multi=True)
        (True, True)
    """
    return [e.name for e in registry.entries(__name__) if (e.multi, e.diverse) == (multi, diverse)]


def resolve(name: str, multi: bool, diverse: bool = False) -> str:
    """The algorithm that a name stands for: "auto" depends on the kind of job."""
    if registry.plain(name) != "auto":
        return name
    return DIVERSE_DEFAULT if diverse else PARETO_DEFAULT if multi else name


def make(name: str, **options: Any) -> "Optimizer[Any]":
    """Make an algorithm by name.

    Args:
        name: one of `names()`. Case, `-` and `_` are ignored.
        options: those of its class.

    Returns:
        The optimizer, to give to `minimize` or to use in a loop of your own.

    Example:
        >>> import evojax_suite as ejs
        >>> ejs.algorithms.make("de", f=0.7)
        DE(population=100, f=0.7, cr=0.9)
    """
    entry = registry.find(__name__, "algorithm", name)
    return entry.load()(**entry.preset | options)


def _classes() -> dict[str, registry.Entry]:
    return {entry.target.partition(":")[2]: entry for entry in registry.entries(__name__)}


def _load(name: str) -> Any:
    if name[:1].isupper() and name in _classes():
        return _classes()[name].load()
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


if not TYPE_CHECKING:  # or a misspelt class would pass
    __getattr__ = _load


def __dir__() -> list[str]:
    return sorted(["make", "names", *_classes()])

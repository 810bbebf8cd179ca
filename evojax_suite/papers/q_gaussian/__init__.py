"""Tinós and Yang (2008): evolutionary programming with q-Gaussian mutation on dynamic problems.

The parts share their runs: after Tables II and III, the others cost nothing.
"""

from collections.abc import Iterator

from evojax_suite.papers._settings import Settings
from evojax_suite.papers.q_gaussian import claims, tables
from evojax_suite.papers.q_gaussian.experiment import Experiment
from evojax_suite.papers.q_gaussian.figures import figures
from evojax_suite.study.output.findings import Finding

PARTS = ("table-2", "table-3", "table-4", "rankings", "figures")


def reproduce(settings: Settings) -> Iterator[Finding]:
    """A quick run has 4 runs a cell, and leaves tau = 2000 out of the tables and figures."""
    experiment = Experiment(settings.run_count(full=30, quick=4), settings.key)
    taus = (100, 800) if settings.quick else (100, 800, 2000)
    if settings.wants("table-2"):
        yield from tables.means(experiment, taus, isotropic=False)
    if settings.wants("table-3"):
        yield from tables.means(experiment, taus, isotropic=True)
    if settings.wants("table-4"):
        yield from tables.isotropy(experiment, taus)
    if settings.wants("rankings"):
        yield from claims.rankings(experiment)
    if settings.wants("figures"):
        yield from figures(experiment, taus[-1])
        yield from claims.adaptation(experiment, taus[-1])

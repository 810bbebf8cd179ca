"""Bayesian optimisation."""

from evojax_suite.core.registry import Entry

ENTRIES = [
    Entry("gp", "gp:GP", "Bayesian optimisation in a trust region, for up to a few hundred evaluations"),
]

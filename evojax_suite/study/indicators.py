"""The public names of `study.metrics.indicators`."""

from evojax_suite.study.metrics.indicators import hypervolume, igd, igd_plus

__all__ = ["hypervolume", "igd", "igd_plus"]

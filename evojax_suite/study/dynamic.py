"""The public names of `study.metrics.dynamic`."""

from evojax_suite.study.metrics.dynamic import Measures, measure

__all__ = ["Measures", "measure"]

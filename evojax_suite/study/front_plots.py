"""The public names of `study.output.front_plots`."""

from evojax_suite.study.output.front_plots import draw_front

__all__ = ["draw_front"]

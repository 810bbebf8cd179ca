"""A released import path of `engine.steps`."""

from evojax_suite.core import lazy

__all__, __getattr__, __dir__ = lazy.exports(__name__, (), {"per_run": "engine.steps"})

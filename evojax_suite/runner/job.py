"""A released import path of `core.per_run`."""

from evojax_suite.core import lazy

__all__, __getattr__, __dir__ = lazy.exports(__name__, (), {"per_run": "core.per_run"})

"""A released import path of `core.record`."""

from evojax_suite.core import lazy

__all__, __getattr__, __dir__ = lazy.exports(__name__, (), {"Record": "core.record"})

"""A released import path of `core.layers.history`."""

from evojax_suite.core import lazy

__all__, __getattr__, __dir__ = lazy.exports(__name__, (), {"Record": "core.layers.history"})

"""A released import path of `dynamic.changes`."""

from evojax_suite.core import lazy

__all__, __getattr__, __dir__ = lazy.exports(__name__, (), {"Changes": "dynamic.changes"})

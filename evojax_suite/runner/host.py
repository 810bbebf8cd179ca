"""A released import path of `evaluate.host`."""

from evojax_suite.core import lazy

__all__, __getattr__, __dir__ = lazy.exports(
    __name__, (), dict.fromkeys(("ObjectiveError", "host"), "evaluate.host")
)

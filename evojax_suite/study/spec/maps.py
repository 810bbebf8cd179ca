"""The cells of a study's entry for a user's function."""

from typing import Any

from evojax_suite.core.cells import Cells, Grid, Voronoi
from evojax_suite.study.spec import keys
from evojax_suite.study.spec.sources import Sources

_KEYS = ("lower", "upper", "shape", "count")


def build(given: Any, sources: Sources) -> Cells | None:
    """From the key `cells`: a table with a grid's `shape` or a `count` of Voronoi cells, or such cells."""
    given = sources.load(given)
    if given is None or isinstance(given, Cells):
        return given
    if isinstance(given, dict):
        keys.refuse_others(given := keys.respelt(given, _KEYS), _KEYS)
        for kind, size in ((Grid, "shape"), (Voronoi, "count")):
            if given.keys() == {"lower", "upper", size}:
                return kind(**given)
    raise TypeError(f"cells must be a table of lower, upper, and either shape or count, got {given!r}")

"""Tian et al. (2023) show what invariances are worth, design operators by search, and compare the best with
eight other algorithms.

Each cell gives our mean, then the paper's in brackets.
"""

from collections.abc import Callable, Iterator
from functools import partial

from evojax_suite.papers._settings import Settings
from evojax_suite.papers.autov import contests, designs, transformed
from evojax_suite.study.output.findings import Finding

_PARTS: dict[str, Callable[[Settings], Iterator[Finding]]] = {
    "table1": transformed.translation,
    "table2": transformed.scale,
    "table3": transformed.rotation,
    "table5": designs.forms,
    "table6": designs.training_functions,
    "k": designs.parameter_sets,
    "table7": partial(contests.small_scale, rotate=False),
    "table8": partial(contests.small_scale, rotate=True),
    "table9": contests.large_scale,
}
PARTS = tuple(_PARTS)


def reproduce(settings: Settings) -> Iterator[Finding]:
    """Tables 1-3 and 5-9, the study of k, and the claims drawn from them."""
    for name, part in _PARTS.items():
        if settings.wants(name):
            yield from part(settings)

"""Algorithms that choose among others."""

from evojax_suite.core.registry import Entry

ENTRIES = [
    Entry(
        "auto",
        "auto:Auto",
        "The default: descents, line searches, CMA-ES, DE and a surrogate, as they pay",
    ),
]

"""The standard problems of quality-diversity, with their cells."""

from evojax_suite.core.registry import Entry

ENTRIES = [
    Entry("qd/sphere", "maps:sphere", "A sphere, mapped by the sums of each half of x", diverse=True),
    Entry("qd/rastrigin", "maps:rastrigin", "Rastrigin's function, with the same measures", diverse=True),
    Entry("qd/arm", "maps:arm", "A planar arm: the smoothest pose that reaches each place", diverse=True),
]

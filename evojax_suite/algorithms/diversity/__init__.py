"""Quality-diversity: a good point for every cell of some measures."""

from evojax_suite.core.registry import Entry

ENTRIES = [
    Entry("auto-diverse", "auto:AutoDiverse", "The default: chooses by dimension and budget", diverse=True),
    Entry("map-elites", "map_elites:MAPElites", "Varies elites, along lines between them", diverse=True),
    Entry("cma-mae", "cma_mae:CMAMAE", "Several CMA-ES climb where the map can still gain", diverse=True),
]

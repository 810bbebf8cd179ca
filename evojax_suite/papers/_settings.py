"""What a paper's reproduction is given. Imports no JAX."""

import dataclasses
from pathlib import Path


@dataclasses.dataclass(frozen=True)
class Settings:
    """How to run a reproduction."""

    quick: bool = False
    """Fewer runs and smaller experiments, to finish within minutes."""
    runs: int | None = None
    """Runs for each cell, instead of the paper's or the quick number."""
    only: tuple[str, ...] = ()
    """Names from the module's `PARTS`; all of them when empty."""
    data: Path | None = None
    """A folder with a suite's data files."""
    key: int = 0

    def wants(self, part: str) -> bool:
        """Whether to run this part."""
        return not self.only or part in self.only

    def run_count(self, full: int, quick: int) -> int:
        """Runs for each cell, unless `runs` says otherwise."""
        return self.runs or (quick if self.quick else full)

"""A whole study from a cold start to its report, and the share of that time spent compiling.

python benchmarks/study.py [--keep FOLDER]
"""

import argparse
import csv
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from common import sized

FULL = """
algorithms = ["cmaes", "fcmaes", "de", "jade", "pso", "ipso"]
problems = ["bbob"]
dims = 10
instances = 15
budget = 10_000
"""
SMALL = 'algorithms = ["de", "pso"]\nproblems = ["bbob/f1-f2"]\ndims = 2\ninstances = 3\nbudget = 500\n'
COMMAND = "import sys; from evojax_suite.cli.main import main; sys.exit(main())"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--keep", type=Path, help="a new folder in which to leave the results and the report")
    options = parser.parse_args()
    if options.keep and options.keep.exists():
        parser.error(f"{options.keep} exists, and stored cells would not be run again")
    with tempfile.TemporaryDirectory() as scratch:
        study, out = Path(scratch, "bbob.toml"), options.keep or Path(scratch, "results")
        study.write_text(sized(FULL, SMALL))
        cold = os.environ | {"EVOJAX_SUITE_CACHE": str(Path(scratch, "empty-cache"))}
        began = time.perf_counter()
        subprocess.run(
            [sys.executable, "-c", COMMAND, "compare", study, "--out", out, "--quiet"], env=cold, check=True
        )
        total = time.perf_counter() - began
        with (out / "report" / "summary.csv").open(encoding="utf-8-sig") as file:
            cells = list(csv.DictReader(file))
    compiling, running = (
        sum(float(cell[f"{part}_seconds"]) for cell in cells) for part in ("compile", "run")
    )
    print(f"\n{len(cells)} cells in {total:.0f} s")
    rest = total - compiling - running
    for part, seconds in (
        ("compiling", compiling),
        ("running", running),
        ("start-up, storing, report", rest),
    ):
        print(f"  {part:26}{seconds:6.1f} s {seconds / total:5.0%}")


if __name__ == "__main__":
    main()

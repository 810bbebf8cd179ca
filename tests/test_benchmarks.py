"""Every benchmark runs to its end in its quick mode. No time or score is judged."""

import os
import re
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

FOLDER = Path(__file__).parents[1] / "benchmarks"
SCRIPTS = [path.name for path in sorted(FOLDER.glob("*.py")) if "__main__" in path.read_text("utf-8")]
# Without this it is the paper's quick reproduction, which takes minutes.
ARGUMENTS = {"q_gaussian.py": ["--peaks"]}


@pytest.mark.skipif(not find_spec("pypop7"), reason="needs the peers extra")
@pytest.mark.parametrize(
    "script", [pytest.param(name, marks=pytest.mark.xdist_group(name)) for name in SCRIPTS]
)
def test_a_quick_run_prints_figures(script, tmp_path):
    command = [sys.executable, FOLDER / script, "--quick", *ARGUMENTS.get(script, [])]
    environment = os.environ | {"MPLBACKEND": "Agg"}
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    figures = [line for line in done.stdout.splitlines() if re.search(r"\d", line) and "JAX" not in line]
    assert figures, done.stdout

"""`compare`, `report` and `reproduce` as they are typed."""

import io
import subprocess
import sys

import pytest

from evojax_suite.cli.findings import show
from evojax_suite.cli.main import main
from evojax_suite.papers import comparison
from evojax_suite.study import Results
from evojax_suite.study.output.findings import Claim, Figure, Table

MINE = """
import os, pathlib
import evojax_suite as ejs

HERE = pathlib.Path(__file__).parent

class Guess(ejs.Optimizer):
    rows: int = ejs.extend.static(5, minimum=1)
    def start(self, key, run):
        return self.propose(key, (), run)
    def propose(self, key, state, run):
        return state, run.space.sample(key, self.rows)
    def update(self, key, state, told, run):
        return state

def first(x):
    with open(HERE / "calls.log", "a") as log:
        log.write("x")
    return float(abs(x - 0.3).sum())

def second(x):
    if (HERE / "die").exists():
        os._exit(9)
    return float(x.sum())
"""
STUDY = """
dims = 2
budget = 2e1
runs = 3
algorithms = [{name = "guessing.py:Guess", rows = 10, label = "[red]mine"}]
problems = [
  {name = "guessing.py:first", lower = 0, upper = 1, host = true, optimum = 0},
  {name = "guessing.py:second", lower = 0, upper = 1, host = true, maximize = true},
]
"""


def test_a_killed_study_continues_in_another_process_and_is_reported(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(sys, "path", sys.path.copy())
    for name, text in {"guessing.py": MINE, "mine.toml": STUDY, "die": ""}.items():
        (tmp_path / name).write_text(text)
    study, folder = str(tmp_path / "mine.toml"), tmp_path / "mine-results"
    command = [sys.executable, "-c", "from evojax_suite.cli.main import main; main()", "compare", study]
    assert subprocess.run(command, capture_output=True).returncode == 9
    assert len(Results.load(folder).cells) == 1

    (tmp_path / "die").unlink()
    assert main(["compare", study, "--no-report"]) == 0
    assert "1 of them already stored" in capsys.readouterr().err
    assert len((tmp_path / "calls.log").read_text()) == 3 * 20

    assert main(["report", study, "--target", "1", "--export", "IOH"]) == 0
    printed = capsys.readouterr().out
    assert all(text in printed for text in ("[red]mine", "(3/3)", "second 2-D (higher is better)"))
    assert (folder / "report" / "index.html").exists() and len(list(folder.glob("ioh/*/*.json"))) == 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["compare", "absent.toml"], "no study file at absent.toml"),
        (["compare", "failing.toml", "--quiet"], "1 of 1 cells failed, first de on factorial 1-D"),
        (["report", "."], "not a results folder"),
        (["reproduce", "comparisn"], "did you mean 'comparison'"),
        (["reproduce", "comparison", "--only", "tim"], "did you mean 'time'"),
    ],
)
def test_a_mistake_is_one_line(arguments, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    problem = 'problems = [{name = "math:factorial", lower = [0], upper = [1]}]'
    (tmp_path / "failing.toml").write_text(f'algorithms = "de"\nbudget = 5\n{problem}')
    assert main(arguments) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_reproduce_prints_and_saves_what_came_before_a_crash(tmp_path, monkeypatch, capsys):
    def findings(settings):
        assert (settings.quick, settings.runs, settings.only) == (True, 4, ("time",))
        yield Table("Table 1", ["f", "mean"], [["sphere", 1.23456e-7]])
        yield Claim("It is best", "it is last", False)
        yield Figure("Figure 1", lambda figure: figure.subplots().plot([1, 2]))
        raise RuntimeError("out of memory")

    monkeypatch.setattr(comparison, "reproduce", findings)
    line = "reproduce Comparison --quick --runs 4 --only TIME --out"
    assert main([*line.split(), str(tmp_path)]) == 1
    printed = capsys.readouterr().out
    assert "1.235e-07" in printed and "does not hold: It is best" in printed
    assert "1.23456e-07" in (tmp_path / "table-1.csv").read_text() and (tmp_path / "figure-1.png").exists()
    assert "it is last" in (tmp_path / "index.html").read_text(encoding="utf-8")


def test_tables_print_where_the_output_is_not_unicode(monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "ascii", write_through=True))
    show(Table("Étude", ["a", "b"], [["1 ± 2 ≈", "∞"]]))
    assert b"1 +- 2 ~" in sys.stdout.buffer.getvalue()

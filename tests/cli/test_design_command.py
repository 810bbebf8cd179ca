import json
import shlex
from pathlib import Path

import pytest

from evojax_suite.cli.main import main

SMALL = "--candidates 10 --generations 2 --population 10 --budget 200"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("shapes.py").write_text("def drag(x):\n    return ((x - 1.5) ** 2).sum()\n")


def test_the_file_holds_the_command_that_makes_it_again(capsys):
    assert main(f"design sphere --dim 4 --integer 0,2 --seed 7 {SMALL}".split()) == 0
    assert "re-scored" in capsys.readouterr().out
    written = Path("operator.json").read_text()
    origin = json.loads(written)["origin"]
    assert "--integer 0,2" in origin
    assert main([*shlex.split(origin)[1:], "--out", "again.json"]) == 0
    assert Path("again.json").read_text() == written


def test_an_operator_for_a_users_function_runs(capsys):
    problem = "shapes.py:drag --lower -2,-3,0 --upper 4"
    assert main(f"design {problem} {SMALL} --out mine.json".split()) == 0
    capsys.readouterr()
    assert main(f"run {problem} -a autov -o operator=mine.json --budget 200".split()) == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("rastrigen", "did you mean 'rastrigin'"),
        ("shapes.py:drag --dim 3", "needs --lower and --upper"),
        ("sphere --out shapes.py/a.json", "cannot write"),
        ("sphere --checkpoint operator.json", "a file of their own"),
        ("sphere --sets 0", "--sets must be"),
        ("zdt1", "one objective"),
    ],
)
def test_mistakes_get_one_line(capsys, arguments, message):
    assert main(["design", *arguments.split()]) != 0
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line

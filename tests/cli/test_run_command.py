import csv
import json
import os
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest

import evojax_suite as ejs
from evojax_suite.cli import arguments
from evojax_suite.cli.main import main

MINE = """
import math, os
import jax.numpy as jnp

def loss(x):
    print("chatter")
    return jnp.sum((x - 1.5) ** 2)

def nothing(x):
    return jnp.nan * x[0]

def below_one(x):
    return x[0] - 1

def two(x):
    return [x[0], x[0] ** 2 + (x[1] - 1) ** 2]

def plain(x):
    os.write(1, b"a simulator's chatter")
    return math.hypot(*(x - 1.5))

anonymous = lambda x: plain(x)

def broken(x):
    return {}["mesh"]

def impatient(x, calls=[]):
    calls.append(x)
    if len(calls) == 26:
        raise KeyboardInterrupt
    return plain(x)

number = 3
"""
BOX = "--lower -3 --upper 4 --dim 2"
DE = "--algorithm de -o population=20"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.delenv("EVOJAX_SUITE_DEBUG", raising=False)
    (tmp_path / "mine.py").write_text(MINE)
    (tmp_path / "slip.py").write_text("def loss(x:\n")
    yield tmp_path
    sys.modules.pop("mine", None)


@pytest.fixture
def run(capfd):
    def run(line, code=0):
        returned, (out, err) = main(["run", *line.split()]), capfd.readouterr()
        assert returned == code, err
        return json.loads(out, parse_constant=pytest.fail) if "--json" in line else out + err

    return run


def test_json_has_the_best_point_and_each_run_and_the_files_agree(run):
    report = run(
        f"mine.py:loss --lower -3,2 --upper 4 {DE} --budget 2e3 --runs 3 --json --save r.npz --csv r.csv"
    )
    np.testing.assert_allclose(report["best"]["x"], [1.5, 2], atol=1e-3)
    values = [each["fun"] for each in report["runs"]]
    assert report["best"]["fun"] == min(values) and report["device"]
    assert [(each["evaluations"], each["status"]) for each in report["runs"]] == [(2_000, "BUDGET")] * 3
    assert ejs.Result.load("r.npz").fun.tolist() == values
    with open("r.csv") as file:
        assert [float(row["fun"]) for row in csv.DictReader(file)] == values


def test_text_shows_the_device_the_best_point_and_the_spread(run):
    text = run(
        f"mine.py:loss {BOX} {DE} --runs 3 --maximize --constraints mine.py:below_one --target 40.4999"
    )
    assert "float32" in text and "3 reached the target" in text and "median 40." in text
    assert "best x       [-2.9999" in text or "best x       [-3.0" in text


def test_a_map_is_scored_saved_and_drawn(run):
    line = f"mine.py:two {BOX} --measure 0:9:3 --host --budget 99 --json"
    report = run(f"{line} --runs 2 --worst 4 --save map.npz --plot map.png")
    archive = ejs.Archive.load("map.npz")
    assert [each["qd_score"] for each in report["runs"]] == pytest.approx((4 - archive.fun).mean(1))
    assert report["best"]["fun"] == archive.fun.min() and os.path.getsize("map.png")
    assert "add --measure" in run(f"mine.py:loss {BOX} -a map-elites", code=1)


def test_json_stays_strict_without_a_finite_value(run):
    best = run(f"mine.py:nothing {BOX} {DE} --budget 50 --json")["best"]
    assert (best["fun"], best["status"]) == (None, "NO_FINITE_VALUE")


def test_a_built_in_problem_gives_what_python_gives(run, x64):
    report = run(f"Rastrigin --dim 3 --instance 2 -p rotate=true {DE} --budget 300 --seed 5 --float64 --json")
    problem = ejs.problems.make("rastrigin", dim=3, instance=2, rotate=True)
    result = ejs.minimize(problem, None, ejs.algorithms.DE(population=20), budget=300, runs=1, key=5)
    assert report["best"]["x"] == result.x[0].tolist()


def test_other_bounds_keep_a_problems_integers_and_constraints(run):
    best = run(f"pressure-vessel --lower 20,20,10,10 {DE} --budget 1000 --json")["best"]
    assert best["x"][0] % 1 == 0 and best["x"][1] == 20 and best["violation"] == 0 and best["x"][2] > 40


def test_integer_and_log_mark_variables_by_position(run):
    line = f"mine.py:plain --lower 1e-30,-3,-3 --upper 1e6,4,4 {DE} --budget 20 --runs 9 --host --json"
    x = np.array([each["x"] for each in run(f"{line} --log 0 --integer 2")["runs"]])
    # On a linear scale, the best of 20 draws of x[0] would be near 50,000.
    assert x[:, 0].max() < 10 and (x[:, 1] % 1 != 0).all() and (x[:, 2] % 1 == 0).all()


def test_all_of_a_problems_variables_can_be_made_integers():
    request = SimpleNamespace(dim=None, lower=None, upper=None, integer="all", log=None)
    space = arguments.space(request, ejs.problems.make("rastrigin", dim=2))
    assert space.integer.all() and space.log is None and space.upper.tolist() == [5, 5]


def test_a_changing_problem_runs(run):
    assert "1 spent the budget" in run(f"moving-peaks {DE} --budget 6000")


def test_several_objectives_are_noticed_and_the_front_is_written(run, folder):
    report = run(f"mine.py:two {BOX} -o population=20 --directions max,min --budget 1500 --runs 2 --json "
                 "--csv front.csv --plot front.png")  # fmt: skip
    x, front = np.array(report["best"]["x"]), np.array(report["best"]["fun"]) * [-1, 1]
    assert len(front) > 10 and ((front[:, None] <= front[None]).all(2) == np.eye(len(front))).all()
    assert x[:, 0].min() > -0.2 and np.median(abs(x[:, 1] - 1)) < 0.3
    assert len((folder / "front.csv").read_text().splitlines()) == 1 + sum(
        len(r["x"]) for r in report["runs"]
    )
    assert (folder / "front.png").read_bytes().startswith(b"\x89PNG")
    assert "best fun[1]" in run(f"mine.py:two {BOX} -o population=20 --host --objectives 2 --budget 60")


@pytest.mark.slow
@pytest.mark.parametrize(
    "line", [f"sphere {DE}", f"mine.py:plain {BOX} --host -o local=false", f"mine.py:plain {BOX} --host"]
)
def test_one_objective_is_plotted_as_progress(run, folder, line):
    assert "spent the budget" in run(f"{line} --budget 90 --plot progress.svg")
    assert "evaluations" in (folder / "progress.svg").read_text()


def test_workers_give_the_same_answer_and_their_chatter_stays_out_of_the_json(run):
    line = f"mine.py:anonymous {BOX} {DE} --budget 90 --host --constraints mine.py:below_one --json"
    alone = run(line)
    assert run(f"{line} --workers 2")["runs"] == alone["runs"] and alone["best"]["x"][0] <= 1
    assert alone["algorithm"] == "de"


def test_ctrl_c_prints_the_best_so_far_and_the_same_line_resumes(run):
    line = f"mine.py:impatient {BOX} {DE} --budget 45 --host --checkpoint c.npz --json"
    assert run(line, code=130)["best"]["evaluations"] == 25
    assert run(line)["runs"] == run(f"mine.py:plain {BOX} {DE} --budget 45 --host --json")["runs"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("rastrign", "did you mean 'rastrigin'"),
        ("sphere -a cmeas", "did you mean 'cmaes'"),
        ("sphere -a de -o populaton=9", "did you mean 'population'"),
        ("sphere -o population", "NAME=VALUE"),
        ("sphere --budgte 5", "--budget"),
        ("sphere --budget 2.5", "--budget must be a whole number"),
        ("sphere --budget many", "such as 200 or 2e4"),
        ("sphere --data here", "unknown sphere option 'data'"),
        ("sphere --workers 2", "add --host"),
        ("sphere -a nsga2", "nsga2 is for several objectives"),
        ("sphere --save mine.py/r.npz", "cannot write"),
        ("sphere --save r --checkpoint r", "--checkpoint and --save each need a file of their own"),
        ("sphere --dim 3 --integer 1,3", "counted from 0 to 2"),
        ("sphere --integer -1", "such as 0,2, or all"),
        ("sphere --log ALL", "needs lower > 0"),
        ("zdt1 -a de", "de is for one objective"),
        ("zdt1 --target 1", "--target is for one objective"),
        ("welded-beam --dim 5", "has 4 variables"),
        (f"mine.py {BOX}", "file.py:name"),
        (f"mien.py:loss {BOX}", "did you mean 'mine.py'"),
        (f"mine.py:los {BOX}", "did you mean 'loss'"),
        (f"no_such_module:loss {BOX}", "there is no module"),
        (f"mine.py:number {BOX}", "must be a function"),
        (f"slip.py:loss {BOX}", "slip.py, line 1"),
        ("mine.py:loss --dim 2", "needs --lower and --upper"),
        ("mine.py:loss --lower 0 --upper 1", "--dim"),
        ("mine.py:loss --lower 0,0 --upper 1,1,1", "--lower has 2 numbers"),
        ("mine.py:loss --lower 0;0 --upper 1", "comma list"),
        ("mine.py:loss --lower 2 --upper 1 --dim 2", "lower must not exceed upper"),
        (f"mine.py:loss {BOX} --instance 1", "for built-in problems"),
        (f"mine.py:broken {BOX} {DE}", "KeyError: 'mesh' (mine.py, line 25)"),
        (f"mine.py:broken {BOX} {DE} --host", "broken raised KeyError: 'mesh' at x ="),
        (f"mine.py:two {BOX} {DE} --host", "--objectives"),
        (f"mine.py:plain {BOX} {DE}", "--host"),
    ],
)
def test_a_mistake_is_one_line(capfd, line, message):
    assert main(["run", *line.split()]) != 0
    (error,) = capfd.readouterr().err.splitlines()
    assert error.startswith("error: ") and message in error


def test_list_names_everything(capfd):
    assert main(["list", "--json"]) == 0
    listed = json.loads(capfd.readouterr().out)
    kinds = ({}, {"multi": True}, {"diverse": True})
    assert set(listed["algorithms"]) == {name for kind in kinds for name in ejs.algorithms.names(**kind)}
    assert sorted(listed["problems"]) == sorted(ejs.problems.names() + ejs.problems.names(diverse=True))
    assert main(["list"]) == 0
    names = [line.split()[0] for line in capfd.readouterr().out.splitlines() if line.startswith(" ")]
    assert names[0] == "auto" and "welded-beam" in names
    assert set(names) <= {*listed["algorithms"], *listed["problems"]}  # no summary is wrapped in a pipe
    assert main(["lsit"]) == 2 and "did you mean 'list'" in capfd.readouterr().err


def test_help_and_list_do_not_import_jax(folder):
    script = "import sys; from evojax_suite.cli.main import main; main(['-h']); main(['list']); "
    environment = os.environ | {"XDG_CACHE_HOME": str(folder)}
    subprocess.run(
        [sys.executable, "-c", script + "assert 'jax' not in sys.modules"], env=environment, check=True
    )


def test_named_variables_reach_a_host_function_and_the_output(run, folder):
    (folder / "tune.py").write_text(
        "def score(p):\n"
        "    return (p['kernel'] != 'rbf') + abs(p['n'] - 3) + [0, 1][p['n'] % 1] + 1 / (1 + p['c'])\n"
    )
    line = (
        f"tune.py:score -v kernel=choice:poly,rbf,7 -v n=integer:1:6 -v c=real:0:inf --host {DE} --budget 400"
    )
    best = run(f"{line} --remember --json")["best"]["x"]
    assert (best["kernel"], best["n"]) == ("rbf", 3) and best["c"] > 3
    assert "kernel=rbf, n=3" in run(line)
    assert "leave --dim out" in run(f"{line} --dim 3", 1)
    for bad in ("c", "d=real:1", "d=choice:", "d=float:0:1", "d=real:0:1:lin", "n=integer:0:1"):
        assert "--variable" in run(f"{line} -v {bad}", 2)
    for bad in ("d=real:0:1:step", "d=permutation:x", "kernel[no].d=real:0:1", "kernal[rbf].d=real:0:1"):
        assert "--variable" in run(f"{line} -v {bad}", 2)


def test_steps_orders_and_options_with_variables_are_printed_as_the_function_got_them(run, folder):
    (folder / "plan.py").write_text(
        "def cost(p):\n    return abs(p['f'] - 0.3) + p['r'][0] + abs(p['m'].get('k', 0) - 2)\n"
    )
    kinds = "-v f=real:0:0.4:step=0.1 -v r=permutation:2 -v m=choice:a,b -v m[b].k=integer:1:2"
    line = f"plan.py:cost {kinds} --host -a random-search --budget 400"
    assert run(f"{line} --json")["best"]["x"] == {"f": 0.3, "r": [0, 1], "m": {"kind": "b", "k": 2}}
    assert "f=0.3, m={'kind': 'b', 'k': 2}, r=[0, 1]" in run(line)


def test_half_bounds_equalities_and_a_time_limit(run):
    line = "mine.py:loss --lower 0,-inf --upper inf --x0 5,9 --equalities mine.py:below_one -a sqp"
    best = run(f"{line} --budget 1e9 --seconds 0.5 --json")["best"]
    assert best["status"] == "TIME" and best["x"] == pytest.approx([1, 1.5], abs=2e-3)

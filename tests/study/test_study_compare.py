"""Running studies: what a cell holds, what is stored and reused, and what the exports say."""

import importlib.util
import json
import os
import shutil
import subprocess
import sys

import jax
import jax.numpy as jnp
import matplotlib
import moocore
import numpy as np
import pytest

import evojax_suite as ejs
from evojax_suite.study import Results, compare, export, report
from evojax_suite.study.metrics import measures
from evojax_suite.study.metrics.statistics import expected_evaluations
from evojax_suite.study.run import cell as cells

DE = {"name": "de", "population": 10}
BBOB = {
    "algorithms": {"usual": DE, "it's slow, 100%": DE | {"CR": 0.0}},
    "problems": ["bbob/f1", "bbob/f10"],
    "dims": 2,
    "instances": [3, 7],
    "runs": 2,
    "budget": 700,
    "progress": False,
}


@pytest.fixture(scope="module")
def bbob(tmp_path_factory):
    return compare(out=tmp_path_factory.mktemp("bbob"), **BBOB)


@pytest.fixture
def copy(bbob, tmp_path):
    return shutil.copytree(bbob.folder, tmp_path / "results")


@pytest.fixture
def ran(monkeypatch):
    """The cases that get run, rather than read."""
    seen, run = [], cells.run
    monkeypatch.setattr(cells, "run", lambda *args: seen.append(args[1].case.label) or run(*args))
    return seen


def test_each_run_is_on_its_own_instance_in_float64(bbob):
    ioh = pytest.importorskip("ioh")
    assert len(bbob.cells) == 4 and not jax.config.jax_enable_x64
    for (_, case), cell in bbob.cells.items():
        assert cell["instance"].tolist() == [3, 3, 7, 7] and len(np.unique(cell["x"], axis=0)) == 4
        for x, value, optimum, instance in zip(
            *(cell[k] for k in ("x", "fun", "optimum", "instance")), strict=True
        ):
            oracle = ioh.get_problem(int(case.name[6:]), int(instance), 2)
            np.testing.assert_allclose([value, optimum], [oracle(x), oracle.optimum.y], rtol=1e-11)


def test_a_suite_compiles_once(either_loop, lowered):
    results = compare(algorithms=[DE], problems=["bbob/f2-f5"], dims=3, budget=50, runs=1, progress=False)
    assert len(results.cells) == 4 >= len(lowered) > 0  # the stages of one job


def test_runs_stop_at_the_target(bbob):
    rows = [row for row in bbob.rows() if row["status"] == "TARGET"]
    assert rows and all(row["error"] == 0 and row["evaluations"] <= 700 for row in rows)
    assert all(row["error"] > 1e-8 for row in bbob.rows() if row["status"] == "BUDGET")


def test_only_missing_or_damaged_cells_run_again_and_give_the_same_bits(bbob, copy, ran):
    compare(out=copy, **BBOB | {"algorithms": {"renamed": DE}})
    assert ran == []
    key = ("usual", bbob.cases[1])
    file = copy / "cells" / f"{bbob.fingerprints[key]}.npz"
    file.write_bytes(file.read_bytes()[:200])
    assert "damaged" in next(iter(Results.load(copy).failures.values()))
    again = compare(out=copy, **BBOB)
    assert ran == ["bbob/f10"] and not again.failures
    for name, array in bbob.cells[key].runs.items():
        np.testing.assert_array_equal(Results.load(copy).cells[key][name], array)


@pytest.mark.parametrize(
    "change",
    [
        {"seed": 1},
        {"budget": 300},
        {"target": 1e-3},
        {"instances": [3, 8]},
        {"algorithms": {"usual": DE | {"F": 0.6}}},
    ],
)
def test_a_changed_study_reuses_nothing(change, copy, ran):
    results = compare(out=copy, **BBOB | change)
    assert len(ran) == len(results.cells) == len(Results.load(copy).cells) > 0


def test_a_folder_of_another_version_or_program_is_refused(copy):
    index = json.loads((copy / "study.json").read_text())
    for content, message in ((index | {"version": 2}, "upgrade"), ({"mine": 1}, "another program")):
        (copy / "study.json").write_text(json.dumps(content))
        for use in (report, lambda folder: compare(out=folder, **BBOB)):
            with pytest.raises(ValueError, match=message):
                use(copy)
        assert json.loads((copy / "study.json").read_text()) == content


def test_users_functions_with_constraints_maximising_and_a_failure(tmp_path):
    top = {"height": 7.0}

    def hill(p):
        return top["height"] - (p["a"] - 1) ** 2 - (p["n"] - 3) ** 2

    def broken(x):
        raise RuntimeError("no licence")

    box = {"lower": {"a": -2, "n": 1}, "upper": {"a": 2, "n": 9}, "integer": {"a": False, "n": True}}
    problems = [
        {"name": broken, "lower": [0], "upper": [1]},
        {"name": hill, "constraints": lambda p: p["a"] - 0.5, "maximize": True, "optimum": 6.75} | box,
    ]
    study = {"algorithms": ejs.algorithms.DE(population=20), "problems": problems, "budget": 1500, "runs": 2}
    with pytest.warns(UserWarning, match="1 of 2 cells failed.*no licence"):
        results = compare(out=tmp_path, target=1e-3, progress=False, **study)
    (cell,) = results.cells.values()
    np.testing.assert_allclose(cell["x"], [[0.5, 3]] * 2, atol=1e-3)
    assert [row["error"] for row in results.rows()] == [0, 0] and (cell["fun"] <= 6.75).all()
    assert list(Results.load(tmp_path).failures.values()) == ["RuntimeError: no licence"]
    # Neither the stored cell nor the compiled program may outlive the data.
    top["height"] = 5.0
    lower = compare(out=tmp_path, target=1e-3, progress=False, **study | {"problems": problems[1:]})
    assert [row["error"] for row in lower.rows()] == pytest.approx([2, 2], abs=0.01)


def test_instances_with_their_own_boxes_share_one_program(lowered):
    def bowl(x, centre):
        return jnp.sum((x - centre) ** 2)

    def family(dim, instance):
        space = ejs.Space.box(instance - 0.5, instance + 2, dim=dim)
        return ejs.problems.Problem(
            name="family", function=bowl, space=space, data=float(instance), optimum=0.0
        )

    problem = {"name": family, "instances": 8}
    results = compare(algorithms=[DE], problems=problem, dims=2, budget=1000, runs=1, progress=False)
    (cell,) = results.cells.values()
    np.testing.assert_array_equal(np.rint(cell["x"]).T, [cell["instance"]] * 2)
    assert cell["instance"].tolist() == [*range(1, 9)] and len(lowered) <= 4  # the stages of one job


def test_dynamic_measures_equal_those_of_the_logged_values():
    log = []

    def drifting(x, time):
        log.append(float(np.sum((x - 0.1 * time) ** 2)))
        return log[-1] + 3

    problem = {"name": drifting, "lower": -2, "upper": 2, "optimum": 3, "host": True}
    problem["changes"] = {"every": 50}
    blind = {"name": "random-search", "population": 10}
    (row,) = compare(algorithms=[blind], problems=problem, dims=2, budget=200, runs=1, progress=False).rows()
    best = np.minimum.accumulate(np.reshape(log, (4, 50)), axis=1)
    assert row["offline error"] == pytest.approx(best.mean())
    assert row["best error before change"] == pytest.approx(best[:, -1].mean())


def test_fronts_are_measured_against_the_true_one(tmp_path):
    nsga2 = {"name": "nsga2", "population": 12}
    results = compare(algorithms=[nsga2], problems="zdt1", dims=3, budget=600, runs=2, progress=False)
    (cell,) = results.cells.values()
    for row, points, valid in zip(results.rows(), cell["fun"], cell["valid"], strict=True):
        distances = np.linalg.norm(cell["true_front"][:, None] - points[valid], axis=2)
        assert row["IGD"] == pytest.approx(distances.min(1).mean()) and row["IGD+"] < row["IGD"] < 0.3
        assert row["hypervolume"] == pytest.approx(moocore.hypervolume(points[valid], ref=[1.1, 1.1]))
    (curve,) = measures.curves(results.row(results.cases[0])).values()
    assert curve[:, -1].tolist() == [row["IGD"] for row in results.rows()]
    files = set(os.listdir(report(results, tmp_path).page.parent))
    assert {"convergence.png", "fronts-on-zdt1-3-d.png", "median-igd.csv", "median-igd-plus.csv"} <= files
    with pytest.raises(ValueError, match="BBOB problems"):
        export(results, "coco", tmp_path)


# cocopp fetches its list of archives when it is imported, so its way to the network is closed first.
READ_WITH_COCOPP = """
import json, socket, sys, urllib.request
def offline(*args, **keywords):
    raise OSError("offline")
urllib.request.urlretrieve = urllib.request.urlopen = socket.getaddrinfo = socket.socket.connect = offline
import cocopp
sets = [data for folder in sys.argv[1:] for data in sorted(cocopp.load(folder), key=lambda d: d.funcId)]
targets = [10, 1e-1, 1e-3, 1e-8]
rows = [[d.funcId, d.dim, list(d.instancenumbers), list(map(float, d.detERT(targets)))] for d in sets]
print(json.dumps(rows))
"""


def test_cocopp_finds_our_expected_evaluations(bbob, tmp_path):
    if not importlib.util.find_spec("cocopp"):
        pytest.skip("needs cocopp")
    command = [sys.executable, "-c", READ_WITH_COCOPP, *export(bbob, "coco", tmp_path / "coco")]
    home = {"HOME": str(tmp_path), "XDG_CACHE_HOME": str(tmp_path), "MPLCONFIGDIR": matplotlib.get_cachedir()}
    done = subprocess.run(command, env=os.environ | home, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    loaded = json.loads(done.stdout.splitlines()[-1])
    for ((_, case), cell), (number, dim, instances, expected) in zip(bbob.cells.items(), loaded, strict=True):
        assert (f"bbob/f{number}", dim, instances) == (case.name, 2, [3, 3, 7, 7])
        hits = [measures.hits(cell, target) for target in (10, 1e-1, 1e-3, 1e-8)]
        assert expected == pytest.approx([expected_evaluations(own, cell["evaluations"]) for own in hits])


def test_the_ioh_export_has_the_layout_of_iohs_own_logger(bbob, tmp_path):
    ioh = pytest.importorskip("ioh")
    problem, logger = ioh.get_problem(1, 3, 2), ioh.logger.Analyzer(root=str(tmp_path), folder_name="theirs")
    problem.attach_logger(logger)
    problem([0, 0])
    problem.reset()
    logger.close()

    def layout(node):
        if isinstance(node, dict):
            return {key: layout(value) for key, value in node.items()}
        return layout(node[0]) if isinstance(node, list) else type(node) is str

    folder = export(bbob, "ioh", tmp_path / "ours")[0]
    theirs, ours = (
        json.loads(next(f.glob("*_f1_*.json")).read_text()) for f in (tmp_path / "theirs", folder)
    )
    assert layout(ours) == layout(theirs)
    header = next(tmp_path.glob("theirs/*/*.dat")).read_text().splitlines()[0]
    cell = next(iter(bbob.cells.values()))
    blocks = (folder / ours["scenarios"][0]["path"]).read_text().split(header)[1:]
    for run, block in zip(range(4), blocks, strict=True):
        at, errors = np.loadtxt(block.splitlines()).T
        assert (np.diff(at) > 0).all() and (np.diff(errors) <= 0).all() and at[-1] == cell["evaluations"][run]
        assert errors[-1] == cell["fun"][run] - cell["optimum"][run]
        assert at[errors <= 1e-2][0] == measures.hits(cell, 1e-2)[run]


def test_iohinspector_reads_every_run_of_every_problem(tmp_path):
    iohinspector = pytest.importorskip("iohinspector")

    def half_nan(x):
        return jnp.where(x[0] > 4.5, jnp.sum(x**2), jnp.nan)  # some runs never see a number

    box = {"lower": -5, "upper": 5, "dims": 2}
    problems = [
        "bbob/f1",
        "welded-beam",
        {"name": half_nan, **box},
        {"name": jnp.sum, "maximize": True, **box},
    ]
    results = compare(algorithms={"de": DE}, problems=problems, runs=6, budget=25, progress=False)
    manager = iohinspector.DataManager()
    manager.add_folder(str(export(results, "ioh", tmp_path)[0]))
    read = {data.function.name: data.scenarios[0].load() for data in manager.data_sets}
    assert len(read) == 4 and np.isnan(results.cells["de", results.cases[2]]["fun"]).any()
    for (_, case), cell in results.cells.items():
        ends = read[case.label].group_by("run_id").last().sort("run_id")
        assert ends["evaluations"].to_list() == cell["evaluations"].tolist()
        found = np.isfinite(cell["fun"]) & (cell["violation"] == 0)
        expected = cell["fun"] - cell.runs.get("optimum", 0)
        np.testing.assert_allclose(ends["raw_y"].to_numpy(), np.where(found, expected, sys.float_info.max))


def test_an_export_replaces_the_one_before_but_not_other_files(copy):
    (copy / "coco").mkdir()
    (copy / "coco" / "notes.txt").write_text("mine")
    export(copy, "COCO")
    export(compare(out=copy, **BBOB | {"problems": "bbob/f1", "algorithms": {"usual": DE}}), "coco")
    assert sorted(os.listdir(copy / "coco")) == [".exported", "notes.txt", "usual"]
    assert sorted(os.listdir(copy / "coco" / "usual")) == ["bbobexp_f1_DIM2.info", "data_f1"]


def test_maps_are_ranked_by_their_qd_score(tmp_path):
    own = {"name": lambda x: (x @ x, x[0]), "lower": -1, "upper": 1, "label": "bowl"}
    own |= {"cells": {"lower": -1, "upper": 3, "count": 4}}
    study = {"algorithms": ["map-elites"], "problems": [{"name": "qd/arm", "side": 6}, own], "dims": 2}
    compare(**study, runs=2, budget=400, out=tmp_path, progress=False)
    results = Results.load(tmp_path)
    with jax.enable_x64(True):
        arm = ejs.problems.make("qd/arm", dim=2, side=6)
        alone = ejs.minimize_diverse(arm, algorithm="map-elites", budget=400, runs=2)
    rows, bowl = results.rows(), results.cells["map-elites", results.cases[1]]
    np.testing.assert_allclose([row["QD-score"] for row in rows[:2]], alone.qd_score())
    worst = np.nanmax(bowl["map"])
    np.testing.assert_allclose([row["QD-score"] for row in rows[2:]], np.nansum(worst - bowl["map"], 1) / 4)
    for case, found in zip(results.cases, (rows[:2], rows[2:]), strict=True):
        curve = measures.curves(results.row(case))["map-elites"]
        np.testing.assert_allclose(curve[:, -1], [row["QD-score"] for row in found], atol=1e-12)
    assert report(results).page.with_name("maps-of-bowl-2-d.png").exists()
    with pytest.raises(ValueError, match="for one objective, but the problems have cells"):
        compare(**study | {"algorithms": ["de"]}, budget=9)

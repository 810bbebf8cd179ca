"""Reading and checking a study. Nothing here runs a cell."""

import dataclasses
import sys
import tomllib

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import evojax_suite as ejs
from evojax_suite.study.spec import file as studyfile
from evojax_suite.study.spec import keys, spaces
from evojax_suite.study.spec.study import KEYS, make_study

CLEAN = """\
# café
dims = [2, 3]
budget = 100000
instances = 2
algorithms = ["cmaes", {name = "pso", population = 20, draws = "particle"}]

[[problems]]
name = "bbob/f1-f2"

[[problems]]
name = "rastrigin"
rotate = true
"""


def planned(path):
    with jax.enable_x64(True):
        made = make_study(keys.respelt(studyfile.read(path), KEYS), path.parent)
    return [(c.label, c.fingerprint) for c in made.algorithms], [
        (t.case, t.fingerprint) for t in made.problems
    ]


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    path = tmp_path_factory.mktemp("clean") / "study.toml"
    path.write_bytes(CLEAN.encode())
    return planned(path)


def test_suites_and_dimensions_are_spelt_out(clean):
    assert [label for label, _ in clean[0]] == ["cmaes", "pso (population=20, draws=particle)"]
    assert [str(case) for case, _ in clean[1]] == [
        *(f"bbob/f{number} {dim}-D" for dim in (2, 3) for number in (1, 2)),
        *(f"rastrigin (rotate=True) {dim}-D" for dim in (2, 3)),
    ]


SAVED = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "code page in a comment": CLEAN.encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n").encode(),
    "cr": CLEAN.replace("\n", "\r").encode(),
    "no-break spaces": CLEAN.replace(" = ", "\xa0=\xa0").encode(),
    "upper case": CLEAN.upper().encode(),
    "title case": CLEAN.title().encode(),
    "floats": CLEAN.replace("100000", "1e5").replace("= 20", "= 2e1").encode(),
}


@pytest.mark.parametrize("form", SAVED)
def test_a_file_as_people_save_it_is_the_same_study(form, clean, tmp_path):
    (tmp_path / "study.toml").write_bytes(SAVED[form])
    assert planned(tmp_path / "study.toml") == clean


@given(st.text("#=,] é\xa0"), st.booleans())
def test_text_that_looks_like_a_flag_is_left_alone(tmp_path_factory, noise, flag):
    path, text = tmp_path_factory.mktemp("text") / "study.toml", f"{noise} True, {noise} FALSE"
    path.write_bytes(f"a = '{text}'\nb = \"{text}\" # it's\nc = [{flag}]".encode())
    assert studyfile.read(path) == {"a": text, "b": text, "c": [flag]}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"budget = 10,000\n", r"not valid TOML.*budget = 10,000"),
        ('name = "café"'.encode("cp1252"), "save it as UTF-8"),
        (b"#" * (studyfile.MAX_BYTES + 1), "1,048,576 bytes"),
        (b"a = " + b"[" * 5000, "nested too deeply|not valid TOML"),
        (b"runs = 1\nRUNS = 2", "runs is given twice"),
        (b"", "needs algorithms"),
    ],
    ids=["syntax", "code page", "size", "nesting", "twice", "empty"],
)
def test_a_bad_file_is_refused(content, message, tmp_path):
    (tmp_path / "study.toml").write_bytes(content)
    with pytest.raises(ValueError, match=message):
        ejs.study.compare(tmp_path / "study.toml")


def zdt(instance):
    return ejs.problems.make(f"zdt{instance}")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"budgte": 5}, "unknown key 'budgte'; did you mean 'budget'"),
        ({"budget": 2.5}, "budget must be a whole number"),
        ({"budget": "100"}, "budget must be a whole number"),
        ({"budget_per_dim": 10}, "not both"),
        ({"runs": 0}, "runs must be"),
        ({"runs": 10**5, "instances": 2}, "runs x instances"),
        ({"dims": [2, 2]}, "dims must all differ"),
        ({"dims": []}, "dims is empty"),
        ({"algorithms": {}}, "algorithms is empty"),
        ({"problems": {}}, "problems is empty"),
        ({"target": -1}, "target must be"),
        ({"seed": True}, "seed must be"),
        ({"dtype": "half"}, "dtype must be"),
        ({"algorithms": ["de", "cmeas"]}, "did you mean 'cmaes'"),
        ({"algorithms": ["de", "DE"]}, "2 are called 'de'"),
        ({"algorithms": [{"name": "de", "populaton": 9}]}, "algorithm 'de'.*did you mean 'population'"),
        ({"algorithms": [{"name": "de", "population": -1}]}, "population must be"),
        ({"algorithms": [{"name": "pso", "c1": [1, 2]}]}, "c1 must be one number"),
        ({"algorithms": [{"label": "x"}]}, "needs a name"),
        ({"algorithms": [{"name": "de", "label": "\x1b[2J"}]}, "label must be"),
        ({"algorithms": [7]}, "name must be"),
        ({"algorithms": ["nsga2"]}, "it is for several objectives"),
        ({"problems": ["sphere", "zdt1"]}, "make two studies"),
        ({"problems": ["bbob/f20-f25"]}, "unknown problem 'bbob/f25'"),
        ({"problems": [{"name": "sphere", "rotat": True}]}, "problem 'sphere'.*did you mean 'rotate'"),
        ({"problems": [{"name": "sphere", "dim": 3}]}, r"write dims = \[3\]"),
        ({"problems": [{"name": "sphere", "files": ["absent.csv"]}]}, "absent.csv"),
        ({"problems": [{"name": ejs.problems.make("sphere"), "instances": 3}]}, "has no instances"),
        ({"problems": [{"name": zdt, "instances": 2}], "algorithms": "nsga2"}, "share one true front"),
        ({"problems": ["absent.py:loss"]}, "absent.py"),
        ({"problems": [lambda x: 0]}, "needs lower and upper"),
        ({"problems": [{"name": abs, "lower": 0}]}, "both lower and upper"),
        ({"problems": [{"name": abs, "lower": 1, "upper": 0}]}, "lower must not exceed upper"),
        ({"problems": [{"name": abs, "lower": 0, "upper": 1, "maximise": True}]}, "did you mean 'maximize'"),
        ({"problems": ["bbob"], "dims": range(2, 500)}, "10,000 cells"),
    ],
)
def test_a_wrong_key_or_value_is_refused_before_anything_is_written(change, message, tmp_path):
    study = {"algorithms": ["de"], "problems": ["sphere"], "dims": 2, "budget": 100} | change
    with pytest.raises((TypeError, ValueError), match=message):
        ejs.study.compare(out=tmp_path / "results", **study)
    assert not (tmp_path / "results").exists()


def test_a_users_file_runs_once_however_often_it_is_named(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "path", sys.path.copy())
    (tmp_path / "costly.py").write_text("print('loading')\ndef loss(x): return x.sum()\nlimits = loss")
    problem = {"name": "costly.py:loss", "constraints": "costly.py:limits", "lower": 0, "upper": 1}
    made = make_study({"algorithms": "de", "problems": problem, "dims": [2, 3], "budget": 9}, tmp_path)
    assert len(made.problems) == 2 and capsys.readouterr().out == "loading\n"


def tasks_of(problems, **more):
    study = {"algorithms": "de", "problems": problems, "dims": 3, "budget": 9} | more
    with jax.enable_x64(True):
        return make_study(study, None).problems


def test_an_operators_path_keeps_its_case_and_starts_at_the_study(tmp_path):
    ejs.design.Operator(matrix=[[0.25, 1]], form="h2").save(tmp_path / "Mine.json")
    autov = {"name": "AutoV", "operator": "Mine.json", "draws": "Offspring"}
    (made,) = make_study({"algorithms": autov, "problems": "sphere", "budget": 9}, tmp_path).algorithms
    assert made.label == "autov (operator=Mine.json, draws=offspring)"
    assert made.optimizer.operator.matrix.tolist() == [[0.25, 1]]


def test_a_maximised_problems_lowest_value_is_no_target():
    own = {"name": abs, "lower": 0, "upper": 1, "optimum": 1, "maximize": True}
    built_in, described = tasks_of([{"name": "sphere", "maximize": True}, own])
    assert built_in.first.optimum is None and described.first.optimum == 1


@pytest.mark.parametrize("number", [float, np.float32, np.array])
def test_any_kind_of_single_bound_stands_for_all_dims(number):
    (task,) = tasks_of({"name": abs, "lower": number(0.0), "upper": number(1.0)})
    assert task.case.dim == 3


def test_a_float32_problem_is_widened_and_keeps_its_own_size():
    problem = dataclasses.replace(ejs.problems.make("bbob/f1", dim=2), name="mine")
    (task,) = tasks_of(problem, dims=[3, 4])
    assert str(task.case) == "mine 2-D"
    assert {leaf.dtype for leaf in jax.tree.leaves(task.first) if leaf.dtype.kind == "f"} == {np.dtype(float)}


def test_a_labels_accents_are_the_same_however_they_are_stored():
    assert keys.text("label", "cafe\u0301") == "caf\xe9"


TUNING = """\
budget = 300
runs = 2
algorithms = ["de"]

[[problems]]
name = "tuned.py:score"
host = {remember = true}
equalities = "tuned.py:three"

[problems.variables]
Kernel = {choice = ["poly", "RBF"]}
n = {Integer = [1, 6], x0 = 2}
c = {real = [0, inf], scale = 2}
"""


def test_a_table_gives_steps_orders_and_variables_inside_options():
    text = """
    flow = {real = [0, 1], Step = 0.05}
    size = {choice = ["S", "M", "L"], ordered = true}
    route = {permutation = 3, x0 = [2, 0, 1]}
    model = {choice = [{kind = "a", real = true}, {kind = "b", k = {choice = [0, {integer = [2, 9]}]}}]}
    """
    model = ejs.Choice([{"kind": "a", "real": True}, {"kind": "b", "k": ejs.Choice([0, ejs.Integer(2, 9)])}])
    variables = {"flow": ejs.Real(0, 1, step=0.05), "size": ejs.Choice(["S", "M", "L"], ordered=True)}
    wanted = ejs.Space.of(variables | {"route": ejs.Permutation(3, x0=[2, 0, 1]), "model": model})
    got = spaces.build({"variables": tomllib.loads(text)}, None, None)
    assert jax.tree.all(jax.tree.map(np.array_equal, got, wanted))


def test_a_study_takes_named_variables_equalities_and_a_host_s_options(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "tuned.py").write_text(
        "def score(p):\n    return (p['Kernel'] != 'RBF') + p['n'] + p['c'] ** 0.5 / 100\n"
        "def three(p):\n    return p['n'] - 3\n"
    )
    (path := tmp_path / "study.toml").write_text(TUNING)
    results = ejs.study.compare(path, out=tmp_path / "out", progress=False)
    np.testing.assert_allclose(results.row(results.cases[0])["de"]["fun"], 3, atol=0.02)
    for wrong, message in (
        ("{real = [0]}", "the variable c must be"),
        ("{reel = [0, 1]}", "did you mean 'real'"),
    ):
        path.write_text(TUNING.replace("{real = [0, inf], scale = 2}", wrong))
        with pytest.raises(ValueError, match=message):
            planned(path)


def test_a_maker_keeps_its_own_option_called_worst(tmp_path):
    def bowl(worst=1.0):
        space = ejs.Space.box(0, 1, dim=2)
        return ejs.problems.Problem(
            name="bowl", function=lambda x, data: x @ x + data, data=worst, space=space
        )

    study = {"algorithms": ["de"], "problems": [{"name": bowl, "worst": 7.0}], "budget": 9}
    assert make_study(study, tmp_path).problems[0].first.data == 7
    with pytest.raises(ValueError, match="needs cells"):
        make_study(study | {"problems": [{"name": "sphere", "worst": 7.0}]}, tmp_path)

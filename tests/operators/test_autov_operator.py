import json
from dataclasses import replace

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import evojax_suite as ejs
from evojax_suite.kernels import random
from evojax_suite.operators.autov import FORMS, Operator, parameter_ranges

SPACE = ejs.Space.box([1.0, -30.0, 2.0], [2.0, 50.0, 2.0])
FAMILY = np.float32([[1.2, 10, 2], [1.9, -20, 2], [1.0, 45, 2]])
SETS = {
    "span": [0.01, 0.3],
    "mu2": [0.9, -0.5],
    "sigma2": [0.05, 0.4],
    "mu3": [-0.2, 0.6],
    "sigma3": [0.1, 0.7],
    "p": [0.6, 0.2],
}
ROWS = 8000


def make(form, draws="variable"):
    return Operator(matrix=np.transpose([SETS[name] for name in FORMS[form]]), form=form, draws=draws)


def by_equation_69(form, draws):
    """A weighted sum of parents and bounds, with each weight drawn on its own."""
    generator = np.random.default_rng(0)
    chosen = generator.choice(2, (ROWS, 3 if draws == "variable" else 1), p=[0.75, 0.25])
    value = {name: np.array(SETS[name])[chosen] * (name in FORMS[form]) for name in SETS}
    r2, r3 = (generator.normal(value[f"mu{i}"], value[f"sigma{i}"]) for i in (2, 3))
    r = generator.normal(0, value["span"])
    bounds = r * np.asarray(SPACE.upper) - r * np.asarray(SPACE.lower)
    return (1 - r2 - r3) * FAMILY[0] + r2 * FAMILY[1] + r3 * FAMILY[2] + bounds


@pytest.mark.parametrize(("form", "draws"), [*((form, "variable") for form in FORMS), ("h5", "offspring")])
@pytest.mark.independent("autov")
def test_offspring_follow_the_papers_weighted_sum(form, draws):
    parents = np.repeat(FAMILY[:, None], ROWS, 1)
    ours = np.asarray(jax.jit(make(form, draws).vary)(random.as_key(0), parents, SPACE))
    theirs = by_equation_69(form, draws)
    assert stats.ks_2samp(ours[:, :2], theirs[:, :2]).pvalue.min() > 1e-3
    assert np.corrcoef(ours.T[:2])[0, 1] == pytest.approx(np.corrcoef(theirs.T[:2])[0, 1], abs=0.05)
    assert (ours[:, 2] == 2).all()


@given(st.sampled_from(list(FORMS)), st.integers(1, 20), st.integers(0, 1000), st.sampled_from(["f4", "f8"]))
def test_a_file_gives_back_the_same_numbers(tmp_path, form, sets, seed, dtype):
    matrix = np.random.default_rng(seed).uniform(*parameter_ranges(form, sets)).astype(dtype)
    Operator(matrix=matrix, form=form, draws="offspring").save(tmp_path / "one.json", origin="a test")
    loaded = Operator.load(tmp_path / "one.json")
    assert (loaded.form, loaded.draws) == (form, "offspring")
    np.testing.assert_array_equal(loaded.matrix.astype(dtype), matrix)


@pytest.fixture
def file(tmp_path):
    make("h3").save(tmp_path / "mine.json")
    return tmp_path / "mine.json"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_files_saved_by_windows_editors_load(file, encoding):
    file.write_bytes(file.read_text().replace("\n", "\r\n").encode(encoding))
    np.testing.assert_array_equal(Operator.load(file).matrix, make("h3").matrix)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version": 1', '"version": 2', "version 2, newer"),
        ('"version": 1', '"version": "one"', "version must be a whole number"),
        ("evojax_suite operator", "other", "not an operator file"),
        ('"h3"', '"h9"', "form must be one of h1"),
        ('"h3"', '"h1"', "set 1 must hold exactly mu2, sigma2, p"),
        ('"variable"', '"row"', "draws must be one of"),
        ("0.05", "-0.05", "sigma2 of set 1 must be from 0 to 1"),
        ("0.05", "NaN", "sigma2 of set 1 must be from 0 to 1"),
        ("0.05", '"0,05"', "sigma2 of set 1 must be a number"),
        ('"p": 0.2', '"p": 0.2, "p": 0.3', "'p' is given twice"),
        ("]\n}", "", "truncated"),
    ],
)
def test_damage_is_named(file, old, new, message):
    file.write_text(file.read_text().replace(old, new))
    with pytest.raises(ValueError, match=f"mine.json.*{message}"):
        ejs.algorithms.make("autov", operator=file)


JSON = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.text(max_size=3),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from(list(SETS)), inner),
    max_leaves=4,
)


@given(st.sampled_from(["format", "form", "draws", "sets"]), JSON, st.binary(max_size=20))
def test_nonsense_is_refused_with_the_files_name(tmp_path, name, value, junk):
    make("h3").save(file := tmp_path / "mine.json")
    for content in (json.dumps(json.loads(file.read_text()) | {name: value}).encode(), junk):
        file.write_bytes(content)
        with pytest.raises(ValueError, match=r"mine\.json"):
            Operator.load(file)


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        ([[0.1, 0.2]], "rows of .span, mu2"),
        ([[0, 0, 0, 0]], "p must be above 0"),
        ([[0, 0], [0]], "one length"),
    ],
)
def test_bad_matrices_are_refused(matrix, message):
    with pytest.raises((TypeError, ValueError), match=message):
        replace(make("h3"), matrix=matrix)

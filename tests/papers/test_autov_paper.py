import jax
import numpy as np
import pytest

import evojax_suite as ejs
from evojax_suite.papers import autov
from evojax_suite.papers._settings import Settings
from evojax_suite.papers.autov import common, contests, published
from evojax_suite.problems.cec import files
from evojax_suite.study.output.findings import Claim


@pytest.mark.parametrize(
    ("rotate", "table"), [(False, published.TABLE_7), (True, published.TABLE_8)], ids=["7", "8"]
)
@pytest.mark.optimised
def test_the_default_operator_is_within_twice_the_papers_mean_on_11_of_13(rotate, table):
    """A guard against regressions, and no evidence of quality: these tables helped to choose the operator."""
    means = common.results(ejs.algorithms.AutoV(), contests.small_tasks(0, rotate), Settings()).mean(1)
    assert contests.near(means, np.array(table)[:, -1]).sum() >= 11


def test_the_authors_f12_is_yaos_without_the_change_of_variable():
    z = np.random.default_rng(0).uniform(-1, 3, 30).astype(np.float32)
    fun, _ = common.task("penalized 1")
    expected = jax.jit(ejs.problems.make("yao/f12"))(4 * (z - 1) - 1)
    np.testing.assert_allclose(jax.jit(fun)(z, key=jax.random.key(0)), expected, rtol=1e-4)


def test_a_contest_counts_wins_signs_and_near_misses():
    runs = np.linspace(0.9, 1.1, 10)
    samples = {"GA": np.outer([5, 1, -9], runs), "AutoV": np.outer([1, 3, -9], runs)}
    paper = [[5] * 8 + [0.4], [5] * 8 + [2], [-9] * 8 + [-10]]
    table, wins, near = contests._contest("Table", "a test", samples, paper)
    assert table.rows[0] == ["f1", "5 - (5)", "1 (0.4)"]
    assert table.rows[-2:] == [["+/-/≈", "1/1/1", ""], ["within 2x or better", "3 of 3", "2 of 3"]]
    assert (wins.ours, wins.holds, near.ours) == ("on 1", False, "on 2 of 3; not on f1")


def test_table_9_without_its_data_is_not_tested(tmp_path, monkeypatch):
    monkeypatch.delenv(files.VARIABLE, raising=False)
    (claim,) = contests.large_scale(Settings())
    assert isinstance(claim, Claim) and claim.holds is None
    with pytest.raises(ValueError, match="F1-xopt"):
        next(autov.reproduce(Settings(only=("table9",), data=tmp_path)))

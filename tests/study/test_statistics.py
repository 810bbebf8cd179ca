import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy import stats

from evojax_suite.study.metrics import statistics

tied = st.lists(st.integers(0, 5), min_size=2, max_size=25)


@given(tied, tied)
def test_rank_sum_equals_scipy_with_ties(a, b):
    assume(len(set(a + b)) > 1)
    ours, ranks = statistics.rank_sum(a, b), stats.rankdata(a + b)
    assert ours.p == pytest.approx(stats.mannwhitneyu(a, b).pvalue, rel=1e-12)
    assert ours.lead == np.sign(round(ranks[len(a) :].mean() - ranks[: len(a)].mean(), 9))


def test_rank_sum_of_separated_samples_is_exact():
    low, high = [1, 2, 3, 4], [5, 6, 7, 8]
    assert statistics.rank_sum(low, high).p == pytest.approx(2 / 70)  # 8 choose 4
    assert [statistics.rank_sum(*pair).sign() for pair in ((low, high), (high, low))] == ["+", "-"]
    assert statistics.rank_sum(low, high).sign(0.01) == "≈"


def test_nan_is_worst_and_equal_samples_do_not_differ():
    assert statistics.rank_sum([np.nan] * 6, [1e300] * 6).sign() == "-"
    assert statistics.rank_sum([0, 0, 0], [0, 0]) == (1, 0)
    assert statistics.rank_sum([np.nan] * 3, [np.inf] * 3) == (1, 0)
    with pytest.raises(ValueError, match="at least one value"):
        statistics.rank_sum([], [1])


@pytest.mark.parametrize("equal", [True, False])
def test_t_test_equals_scipy(equal):
    generator = np.random.default_rng(1)
    a, b = generator.normal(0, 1, 12), generator.normal(1, 3, 30)
    ours, theirs = statistics.t_test(a, b, equal_variance=equal), stats.ttest_ind(a, b, equal_var=equal)
    assert ours == (pytest.approx(theirs.pvalue, rel=1e-12), -np.sign(theirs.statistic))


def test_t_test_of_constant_samples():
    assert statistics.t_test([0.1] * 3, [0.1] * 7) == (1, 0)
    assert statistics.t_test([1, 1], [2, 2]).sign() == "+"


@given(st.lists(st.floats(0, 1), max_size=8), st.floats(0.01, 0.5))
def test_holm_rejects_what_the_step_down_procedure_does(p, alpha):
    rejected = set()
    for step, index in enumerate(np.argsort(p)):
        if p[index] * (len(p) - step) >= alpha:
            break
        rejected.add(index)
    assert set(np.flatnonzero(statistics.holm(p) < alpha)) == rejected


def test_holm_keeps_the_order_and_stays_monotonic():
    np.testing.assert_allclose(statistics.holm([0.04, 0.01, 0.03, 0.9]), [0.09, 0.04, 0.09, 0.9])


@given(st.lists(st.lists(st.integers(0, 3), min_size=4, max_size=4), min_size=2, max_size=12))
def test_friedman_equals_scipy_with_ties(table):
    assume(np.ptp(table, axis=1).any())
    ours, theirs = statistics.friedman(table), stats.friedmanchisquare(*np.transpose(table))
    np.testing.assert_allclose([ours.statistic, ours.p], theirs, atol=1e-7)
    np.testing.assert_allclose(ours.ranks, np.mean([stats.rankdata(row) for row in table], 0))


def test_friedman_for_two_algorithms_and_for_all_ties():
    assert statistics.friedman([[0, 1]] * 8 + [[1, 0]] * 2).statistic == pytest.approx((8 - 2) ** 2 / 10)
    assert statistics.friedman([[1, 1, 1]] * 3).p == 1


def test_critical_difference_is_demsars():
    assert statistics.critical_difference(4, 14) == pytest.approx(1.25, abs=0.005)


def test_expected_evaluations_charge_the_failed_runs():
    assert statistics.expected_evaluations([100, -1, 300], [150, 1000, 300]) == 700
    assert statistics.expected_evaluations([-1, -1], [5, 5]) == np.inf

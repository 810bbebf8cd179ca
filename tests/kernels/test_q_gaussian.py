import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from evojax_suite.kernels import random
from evojax_suite.kernels.q_gaussian import gaussian, q_gaussian

DRAWS = 100_000
KEY = random.as_key(7)


def law(q):
    if q < 1:
        edge, shape = np.sqrt((3 - q) / (1 - q)), (2 - q) / (1 - q)
        return stats.beta(shape, shape, loc=-edge, scale=2 * edge)
    return {1: stats.norm(), 2: stats.cauchy()}.get(q) or stats.t((3 - q) / (q - 1))


def test_each_row_follows_the_law_of_its_own_q(dtype):
    qs = [-5, 0, 0.9, 1, 1.001, 1.5, 2, 2.5]
    rows = q_gaussian(KEY, np.array(qs)[:, None], (len(qs), DRAWS), dtype)
    assert rows.dtype == dtype
    for q, row in zip(qs, np.asarray(rows, float), strict=True):
        assert stats.kstest(row, law(q).cdf).pvalue > 0.01, q


@pytest.mark.parametrize(("draw", "q"), [(gaussian, 1), (random.cauchy, 2)])
def test_the_special_cases_follow_their_laws(draw, q, dtype):
    z = draw(KEY, (DRAWS + 1,), dtype)
    assert z.dtype == dtype
    assert stats.kstest(np.asarray(z, float), law(q).cdf).pvalue > 0.01


def test_gaussian_draws_that_share_a_radius_are_independent():
    first, second = np.asarray(gaussian(KEY, (2, DRAWS)), float)
    assert stats.kstest(first**2 + second**2, stats.chi2(2).cdf).pvalue > 0.01
    assert stats.kstest(np.arctan2(first, second), stats.uniform(-np.pi, 2 * np.pi).cdf).pvalue > 0.01


@pytest.mark.parametrize("q", [-5.0, 0.0, 0.5])
def test_below_one_the_draws_fill_a_compact_support(q):
    reach = abs(np.asarray(q_gaussian(KEY, q, (DRAWS,)))).max() / np.sqrt((3 - q) / (1 - q))
    assert 0.95 < reach <= 1 + 1e-6


@given(st.one_of(st.floats(-10, 2.5), st.floats(0.999, 1.001)), st.integers(0, 2**31))
def test_float32_series_equal_the_plain_formula_in_float64(q, seed):
    key, q = random.as_key(seed), float(np.float32(q))
    u1, u2 = (np.asarray(random.uniform(k, (1000,)), float) for k in random.split(key))
    k = 1 - (1 + q) / (3 - q)
    deformed = np.log(u1) if k == 0 else np.expm1(k * np.log(u1)) / k
    plain = np.sqrt(-2 * deformed) * np.sin(np.pi * (u2 - 0.5))
    ordinary = abs(deformed) < 1e29
    np.testing.assert_allclose(np.asarray(q_gaussian(key, q, (1000,)))[ordinary], plain[ordinary], rtol=2e-5)


@pytest.mark.parametrize("q", [2.5, 2.99, 2.999999])
def test_the_heaviest_tails_stay_finite(q):
    assert np.isfinite(q_gaussian(KEY, q, (DRAWS,))).all()

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from evojax_suite import Space
from evojax_suite.kernels import random
from evojax_suite.operators import repair

pytestmark = pytest.mark.usefixtures("usual_promotion")

LOW, HIGH = np.float32([-3, 10, 0]), np.float32([5, 11, 1e-3])
SPACE, KEY = Space.box(LOW, HIGH), random.as_key(0)
fold, unfold = jax.jit(repair.fold), jax.jit(repair.unfold)


def at(shares):
    return LOW + (HIGH - LOW) * np.float32(shares).reshape(-1, 1)


def test_midpoint_moves_only_strays_halfway_to_the_bound_they_crossed():
    mended = repair.midpoint(at([-4, 0.3, 9]), at([0.5, 0.9, 0.5]), SPACE)
    np.testing.assert_allclose(mended, at([0.25, 0.3, 0.75]), rtol=1e-6)


def test_redraw_is_uniform_for_strays_and_keeps_the_rest():
    x = at([0.3, *[-1, 2, np.nan] * 500])
    mended = np.asarray(jax.jit(repair.redraw)(KEY, x, SPACE))
    np.testing.assert_array_equal(mended[0], x[0])
    assert stats.kstest(((mended[1:] - LOW) / (HIGH - LOW)).ravel(), "uniform").pvalue > 1e-3


def test_fold_is_smooth_fills_the_box_and_keeps_its_middle():
    shares = np.linspace(-5, 5, 2_001)
    folded = (np.asarray(fold(at(shares), SPACE)) - LOW) / (HIGH - LOW)
    assert 0 <= folded.min() < 1e-4 and 1 - 1e-4 < folded.max() <= 1
    slope = np.diff(folded, axis=0) / 0.005
    assert abs(slope).max() < 1.01 and abs(np.diff(slope, axis=0)).max() < 0.3  # 2 at a mirror's kink
    middle = (shares > 0.05) & (shares < 0.95)
    np.testing.assert_allclose(folded[middle, 0], shares[middle], atol=1e-6)


@given(st.floats(0, 1))
def test_fold_undoes_unfold(share):
    assert np.all(abs(fold(unfold(at(share), SPACE), SPACE) - at(share)) <= 1e-5 * (HIGH - LOW))


def test_nothing_moves_without_bounds():
    space, x = Space.around(np.zeros(3)), at([-1e6, 1e6])
    for mended in (
        fold(x, space),
        unfold(x, space),
        repair.redraw(KEY, x, space),
        repair.midpoint(x, 0, space),
    ):
        np.testing.assert_array_equal(mended, x)

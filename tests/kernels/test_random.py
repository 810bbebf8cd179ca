import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from evojax_suite.kernels import random

KEY, COUNT, RARE = random.as_key(1), 100_000, 1e-4


@pytest.mark.parametrize(
    ("draw", "law"),
    [(random.uniform, stats.uniform), (random.normal, stats.norm), (random.cauchy, stats.cauchy)],
)
def test_draws_follow_their_laws_into_the_tails(draw, law, dtype):
    values = np.asarray(draw(KEY, (COUNT,), dtype))
    assert values.dtype == dtype and np.isfinite(values).all()
    assert stats.kstest(values, law.cdf).pvalue > RARE
    for beyond in (values < law.ppf(1e-3), values > law.isf(1e-3)):
        assert stats.binomtest(int(beyond.sum()), COUNT, 1e-3).pvalue > RARE


@pytest.mark.parametrize("freedom", [0.3, 1, 2, 5, 300, 1e6])
@pytest.mark.parametrize(("draw", "law"), [(random.chi_square, stats.chi2), (random.student_t, stats.t)])
def test_degrees_of_freedom_may_be_small_or_vast(draw, law, freedom):
    values = np.asarray(draw(KEY, float(freedom), (COUNT,)), float)
    assert np.isfinite(values).all() and stats.kstest(values, law(freedom).cdf).pvalue > RARE


def test_integers_are_uniform_below_the_limit():
    counts = np.bincount(random.integers(KEY, (COUNT,), 7))
    assert len(counts) == 7 and stats.chisquare(counts).pvalue > RARE


def test_limits_broadcast_without_changing_the_draws():
    together = random.integers(KEY, (100, 1), np.array([[3, 50]]))
    np.testing.assert_array_equal(together.T, [random.integers(KEY, (100,), limit) for limit in (3, 50)])


def test_bernoulli_keeps_its_chances_up_to_never_and_always():
    never, some, always = np.sum(random.bernoulli(KEY, (3, COUNT), np.float32([[0], [0.3], [1]])), 1)
    assert never == 0 and always == COUNT and stats.binomtest(int(some), COUNT, 0.3).pvalue > RARE


def test_rough_normal_draws_are_the_usual_ones(dtype):
    rough = random.rough_normal(KEY, (100, 7), dtype)
    assert rough.dtype == dtype
    np.testing.assert_allclose(rough, random.normal(KEY, (100, 7), dtype), atol=1e-4)


def test_every_rough_normal_value_is_near_its_quantile():
    places = np.arange(2**23, dtype=np.uint32)
    values = np.asarray(jax.jit(random._rough_quantile)(places << 9))
    np.testing.assert_allclose(values, stats.norm.ppf((places + 0.5) / 2**23), rtol=0, atol=1e-4)
    np.testing.assert_array_equal(values, -values[::-1])


def assert_independent(first, second):
    """Their high bits, and their low bits, fill a 16 x 16 table evenly."""
    for a, b in ((first >> 28, second >> 28), (first & 15, second & 15)):
        assert stats.chisquare(np.bincount((16 * a + b).ravel(), minlength=256)).pvalue > RARE


@pytest.mark.parametrize("lag", [1, 2, 3, 16, 100, 1024, 65_536])
def test_positions_are_independent(lag):
    words = np.asarray(random.bits(KEY, (2**19,)))
    pairs = words[: len(words) // (2 * lag) * 2 * lag].reshape(-1, 2, lag)
    assert_independent(pairs[:, 0], pairs[:, 1])


@pytest.mark.parametrize(
    "keys",
    [
        lambda n: random.split(KEY, n),
        lambda n: jax.vmap(random.fold_in, (None, 0))(KEY, np.arange(n)),
        lambda n: jax.vmap(lambda seed: random.split(random.as_key(seed), 1)[0])(np.arange(n)),
    ],
    ids=["split", "fold_in", "neighbouring seeds"],
)
def test_keys_are_independent(keys):
    keys = np.asarray(keys(20_000))
    words = np.asarray(jax.jit(jax.vmap(lambda key: random.bits(key, (8,))))(keys))
    assert len(np.unique(keys, axis=0)) == len(keys)
    assert_independent(words[::2], words[1::2])
    assert_independent(words[::2, :-1], words[1::2, 1:])  # nor is one stream a shifted copy of the next
    assert_independent(words[:, 0], words[:, 1])


def test_split_and_fold_in_give_different_children():
    children = np.concatenate([random.split(KEY, 100), [random.fold_in(KEY, n) for n in range(100)], [KEY]])
    assert len(np.unique(children, axis=0)) == 201


@given(st.integers(-(2**31), 2**31 - 1))
def test_a_seed_means_the_same_traced_or_not(seed):
    np.testing.assert_array_equal(random.as_key(seed), jax.jit(random.as_key)(np.int32(seed)))

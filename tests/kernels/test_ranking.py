import bisect

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from evojax_suite.kernels import random, ranking

NUMBERS = st.floats(width=32, allow_nan=False, allow_infinity=False, allow_subnormal=False)
KINDS = [(0, 2, bool), (-2, 2, np.int32), (0, 2**32, np.uint32)]


@jax.jit
def everything(*keys):
    return ranking.order(*keys), ranking.ranks(*keys), ranking.first(*keys), ranking.count_ahead(*keys)


@pytest.mark.parametrize("rows", [1, 13, 75, 600])  # in pairs, in blocks of pairs, and sorted
@given(st.lists(NUMBERS), st.integers(0, 99))
def test_it_agrees_with_a_stable_sort(rows, dtype, values, seed):
    extremes = [0.0, -0.0, np.finfo(dtype).max, np.inf, -np.inf]
    major, minor = np.random.default_rng(seed).choice(np.array([*values, *extremes], dtype), (2, rows))
    order, ranks, _, ahead = everything(major, minor)
    expected = np.lexsort((minor, major))
    assert order.tolist() == expected.tolist() and ranks.tolist() == np.argsort(expected).tolist()
    pairs = [*zip(major.tolist(), minor.tolist(), strict=True)]
    in_order = sorted(pairs)
    assert ahead.tolist() == [bisect.bisect_left(in_order, pair) for pair in pairs]
    finite = np.nan_to_num([major, minor])
    assert int(everything(*finite)[2]) == np.lexsort(finite[::-1])[0]


def test_keys_may_be_flags_or_integers_of_either_sign():
    generator = np.random.default_rng(0)
    keys = [generator.integers(*limits, 75, kind) for *limits, kind in KINDS]
    assert jax.jit(ranking.order)(*keys).tolist() == np.lexsort(keys[::-1]).tolist()


def test_a_key_computed_in_the_same_program_does_not_precede_itself():
    def ranked(x):
        a, b, c, d = x.T
        return ranking.ranks(jnp.exp(a) * b + jnp.sin(c) * d)

    x = np.random.default_rng(0).normal(size=(8, 20, 4)).astype(np.float32)
    a, b, c, d = np.moveaxis(x, -1, 0)
    expected = np.argsort(np.argsort(np.exp(a) * b + np.sin(c) * d))
    np.testing.assert_array_equal(jax.jit(jax.vmap(ranked))(x), expected)


def test_every_permutation_is_equally_likely():
    drawn = jax.jit(jax.vmap(lambda key: ranking.permutation(key, 4)))(random.split(random.as_key(0), 12_000))
    kinds, counts = np.unique(drawn, axis=0, return_counts=True)
    assert (
        len(kinds) == 24 and np.all(np.sort(kinds) == np.arange(4)) and stats.chisquare(counts).pvalue > 1e-4
    )

"""The adaptive DEs' shared parts against closed forms, and their populations against the papers' rules."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import evojax_suite as ejs
from evojax_suite.algorithms.differential import imode
from evojax_suite.operators import differential
from evojax_suite.operators.success_history import Memory, Outcome

KEY = np.array([0, 7], np.uint32)


def outcome(f, cr, gain, value=1.0):
    f, cr, gain = (np.array(column, np.float32) for column in (f, cr, gain))
    return Outcome(f=f, cr=cr, won=gain > 0, gain=gain, value=np.full_like(f, value))


def test_f_is_a_cauchy_redrawn_until_positive_and_cut_at_one():
    f, cr = jax.jit(lambda: Memory.filled(3, 0.2, 0.6, np.float32).draw(KEY, 20_000))()
    cauchy, points = stats.cauchy(0.2, 0.1), np.array([0.05, 0.2, 0.4, 0.999])
    expected = (cauchy.cdf(points) - cauchy.cdf(0)) / cauchy.sf(0)
    np.testing.assert_allclose((np.asarray(f)[:, None] <= points).mean(0), expected, atol=0.01)
    assert f.min() > 0 and f.max() == 1
    assert stats.kstest(cr, stats.norm(0.6, 0.1).cdf).pvalue > 0.01


def test_memory_takes_weighted_lehmer_means_in_turn():
    after = jax.jit(Memory.after)
    memory = after(Memory.filled(2, 0.5, 0.5, np.float32), outcome([0.2, 0.8, 1], [0.4, 0.1, 1], [3, 1, 0]))
    np.testing.assert_allclose([memory.f, memory.cr], [[0.76 / 1.4, 0.5], [0.49 / 1.3, 0.5]], rtol=1e-5)
    assert memory.slot == after(memory, outcome([1, 1, 1], [1, 1, 1], [0, 0, 0])).slot == 1
    only_zero_won = after(memory, outcome([0.5, 1, 1], [0, 1, 1], [1, 0, 0]))
    _, cr = jax.jit(lambda memory: memory.draw(KEY, 2_000))(only_zero_won)
    assert np.mean(cr == 0) == pytest.approx(0.5, abs=0.05)


including = jax.jit(differential.Archive.including)


@given(st.integers(0, 8), st.integers(0, 8), st.lists(st.booleans(), min_size=6, max_size=6))
def test_archive_keeps_newcomers_and_its_limit(count, limit, enters):
    old = differential.Archive(x=-np.arange(1.0, 9)[:, None], count=np.int32(count))
    new = including(old, KEY, np.arange(6.0)[:, None], np.array(enters), np.int32(limit))
    kept = np.asarray(new.x)[: int(new.count), 0]
    assert len(set(kept)) == len(kept) == min(count + sum(enters), limit)
    assert set(kept) <= {*np.flatnonzero(enters), *range(-count, 0)}
    assert np.sum(kept >= 0) == min(sum(enters), limit)


@given(st.integers(4, 20_000))
def test_under_half_of_the_rows_are_dead_at_any_population(first):
    width, budget, spent, rows = differential.width_for(first, 4), 30 * first, 0, 0
    while spent < budget:
        size = round(first - (first - 4) * spent / budget)
        spent, rows = spent + size, rows + -(-size // width) * width
    assert rows < 2 * spent


def test_jso_shrinks_linearly_and_converges():
    space, algorithm = ejs.Space.box(-5.0, 5.0, dim=4), ejs.algorithms.JSO(population=40)
    result = ejs.minimize(lambda x: jnp.sum((x - 3.3) ** 2), space, algorithm, budget=3_000, record=("size",))
    size, progress = result.history["size"], result.history["evaluations"] / 3_000
    np.testing.assert_allclose(size, 40 - 36 * progress, atol=1)
    assert size[-1] == 4 and result.fun < 1e-8


def test_lshade_solves_a_shifted_rastrigin():
    def rastrigin(x):
        z = x - jnp.linspace(-3, 4, 5)
        return jnp.sum(z**2 + 10 - 10 * jnp.cos(2 * jnp.pi * z))

    result = ejs.minimize(rastrigin, ejs.Space.box(-5.0, 5.0, dim=5), "lshade", budget=15_000, runs=5)
    assert np.median(result.fun) < 1e-4


@pytest.mark.usefixtures("usual_promotion")
def test_exponential_crossover_takes_one_block_of_geometric_length():
    rates = np.repeat(np.float32([0, 0.5, 1]), 3_000)
    taken = np.asarray(jax.jit(imode._exponential)(KEY, np.zeros((9_000, 6)), np.ones((9_000, 6)), rates))
    np.testing.assert_allclose(taken.sum(1).reshape(3, -1).mean(1), [1, 2 - 0.5**5, 6], rtol=0.03)
    assert (taken != np.roll(taken, 1, 1)).sum(1).max() == 2


def test_imode_favours_the_mutation_that_gained_most_and_drops_none():
    chances, gains = jax.jit(imode._chances), outcome([1] * 4, [1] * 4, [3, 3, 1, 0], value=-2)
    np.testing.assert_allclose(
        chances(np.array([0, 0, 1, 2]), gains, 4), np.array([0.75, 0.25, 0.1]) / 1.1, rtol=1e-5
    )
    np.testing.assert_allclose(chances(np.array([0, 0, 1, 2]), gains, 3), 1 / 3)

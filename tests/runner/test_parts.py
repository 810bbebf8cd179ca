"""The default's parts as programs of their own: what is compiled, and that it changes no result."""

import itertools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import evojax_suite as ejs
from evojax_suite.engine import cache, eager, slabs
from evojax_suite.engine.rows import Rows

SPACE = ejs.Space.box(-5, 5, dim=3)
HISTORY = ejs.Record(("stage", "batch"), points=20)


def pyramid(x):
    """Exact in any order of operations, and no sum of terms."""
    return abs(x - 1).max()


def solve(fun=pyramid, space=SPACE, **keywords):
    return jax.device_get(ejs.minimize(fun, space, **{"budget": 1_500} | keywords))


@pytest.fixture
def traced(monkeypatch):
    """The names of the parts that are traced from here on, in a process that has only the cache on disk."""
    names, whole = [], slabs.Moves._whole
    monkeypatch.setattr(
        slabs.Moves, "_whole", lambda self, name, *rest: names.append(name) or whole(self, name, *rest)
    )
    monkeypatch.setattr(cache, "_memory", type(cache._memory)())
    return names


def test_a_job_compiles_the_parts_that_get_a_turn_and_a_warm_cache_gives_the_same_bits(
    traced, monkeypatch, tmp_path
):
    monkeypatch.setenv("EVOJAX_SUITE_CACHE", str(tmp_path))
    cold = solve(record=HISTORY)
    assert {"descent", "sampling"} <= {*traced} and not {"lines", "evolution", "slopes"} & {*traced}
    traced.clear(), cache._memory.clear()
    chex.assert_trees_all_equal(solve(record=HISTORY), cold)
    assert not traced


def test_no_edit_compiles_a_part_again(traced):
    solve()
    before, points = {*traced, "descent", "sampling", "schedule"}, np.eye(3)
    traced.clear()
    solve(lambda x: pyramid(2 * x), budget=60_000, target=1e-3, seconds=60, record="x", runs=5)
    solve(space=ejs.Space.box(-5, 5, dim=3, x0=2.0), known=(points, [*map(pyramid, points)]))
    assert not before & {*traced}


def test_a_run_is_the_same_among_any_number_of_others():
    few, many = (
        solve(runs=2, budget=600),
        solve(runs=slabs.SLAB_RUNS + 2, budget=600, callback=lambda _: None),
    )
    chex.assert_trees_all_equal((few.x, few.fun), (many.x[:2], many.fun[:2]))
    assert len(np.unique(many.x, axis=0)) > slabs.SLAB_RUNS / 2 and np.median(many.fun) < 0.01


@pytest.mark.parametrize("calls", [3, 4, 40, 41])
def test_ctrl_c_between_two_moves_loses_nothing(calls, tmp_path, monkeypatch):
    play, count = slabs.Moves.play, itertools.count()

    def interrupted(*args):
        play(*args)
        if next(count) == calls:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(slabs.Moves, "play", interrupted)
        stopped = solve(budget=400, checkpoint=tmp_path / "job")
    assert stopped.status == ejs.Status.INTERRUPTED and stopped.evaluations < 400
    chex.assert_trees_all_equal(solve(budget=400, checkpoint=tmp_path / "job"), solve(budget=400))


def test_a_loop_of_ones_own_takes_the_same_steps_with_programs_from_disk(lowered, monkeypatch):
    def batches():
        optimizer = ejs.algorithms.Auto()
        state = optimizer.init(0, SPACE, budget=1_500)
        for _ in range(4):
            batch, state = optimizer.ask(state)
            yield np.asarray(batch.x)[np.asarray(batch.live)]
            state = optimizer.tell(state, abs(np.asarray(batch.x) - 1).max(1))
        assert optimizer.result(state).evaluations > 4 and not state.x.committed

    first = np.concatenate([*batches()])
    monkeypatch.setattr(cache, "_memory", type(cache._memory)())
    eager._step.cache_clear(), lowered.clear()
    np.testing.assert_array_equal(np.concatenate([*batches()]), first)
    assert not lowered

    seen = []
    solve(lambda x: jax.debug.callback(seen.append, x, ordered=True) or pyramid(x), budget=50 * SPACE.dim)
    assert all(abs(np.array(seen) - point).max(1).min() < 1e-5 for point in first)


LEAVES = st.tuples(
    st.sampled_from([(), (1,), (3,), (2, 5), (600,)]), st.sampled_from(["f", "i", "I", "?"]), st.booleans()
)


@given(st.lists(LEAVES, max_size=6))
def test_a_row_keeps_every_bit_of_what_is_written_and_of_the_rest(leaves):
    def drawn(seed):
        words = np.random.default_rng(seed)
        shapes = [((), "f"), *(leaf[:2] for leaf in leaves)]
        bits = [words.integers(2**32, size=(1, *shape), dtype=np.uint32) for shape, _ in shapes]
        return [b % 2 > 0 if kind == "?" else b.view(kind) for b, (_, kind) in zip(bits, shapes, strict=True)]

    def chosen(old, new):
        return [old[0], *(b if leaf[2] else a for a, b, leaf in zip(old[1:], new[1:], leaves, strict=True))]

    old, new = drawn(0), drawn(1)
    rows = Rows([jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype) for leaf in old], np.int32)

    @jax.jit
    @jax.vmap
    def changed(buffers, new):
        read = rows.read(buffers)
        return [write(chosen(read, new), buffers, read) for write in (rows.written, rows.copied)]

    for buffers in changed(rows.packed(old), [*map(jnp.asarray, new)]):
        found = rows.unpacked(jax.device_get(buffers))
        assert [leaf.tobytes() for leaf in found] == [leaf.tobytes() for leaf in chosen(old, new)]

"""What a function returns and receives besides its point: `has_aux`, `carry` and `data`."""

import itertools
import threading
import weakref

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import evojax_suite as ejs
from evojax_suite import Status
from evojax_suite.engine.plan import Plan

pytestmark = pytest.mark.usefixtures("usual_promotion")

BOX, CMAES, DE = (
    ejs.Space.box(-5.0, 5.0, dim=2),
    ejs.algorithms.CMAES(population=8),
    ejs.algorithms.DE(population=8),
)
EGGROLL = ejs.algorithms.EGGROLL(population=8)


def bowl(x):
    return ((x - 1.5) ** 2).sum(-1)


def with_outputs(x):
    return bowl(x), {"twice": 2 * x, "is left": x[0] < 0}


def stop_at(count):
    return lambda so_far: so_far.evaluations >= count


# The aux.


@pytest.mark.parametrize("algorithm", ["auto", DE, EGGROLL], ids=["auto", "de", "eggroll"])
def test_the_aux_belongs_to_the_point_in_the_result_and_in_every_snapshot(algorithm):
    result = ejs.minimize(with_outputs, BOX, algorithm, budget=200, runs=2, has_aux=True, record=("x", "aux"))
    np.testing.assert_allclose(result.aux["twice"], 2 * result.x, rtol=1e-6)
    np.testing.assert_allclose(result.history["aux"]["twice"], 2 * result.history["x"], rtol=1e-6)
    assert result.best().aux["is left"].dtype == bool and "twice" in repr(result)


def test_with_raw_noise_it_is_the_luckiest_draws_even_at_a_point_that_recurs():
    def fun(x, key):
        return (draw := jax.random.normal(key)), draw

    space = ejs.Space.box(1.0, 1.0, dim=1)
    result = ejs.minimize(fun, space, DE, budget=100, noisy="raw", has_aux=True)
    assert result.aux == result.fun < -1.5


@pytest.mark.parametrize("algorithm", ["auto", "mopso", "ccmo"])
def test_each_point_of_a_front_has_its_own(algorithm):
    def fun(x):
        return (np.array([bowl(x), bowl(x + 2)]), x[0] - 1), [*x]

    front = ejs.minimize_pareto(ejs.host(fun), BOX, algorithm, budget=900, constraints=True, has_aux=True)
    assert front.valid.sum() > 10 and np.array_equal(front.aux, front.x)
    assert np.array_equal(front.pick().aux, front.pick().x)


class Report:
    def __init__(self, x):
        self.x, self.lock = x, threading.Lock()


def test_a_host_functions_may_be_any_object_and_only_those_that_matter_are_kept():
    alive = weakref.WeakSet()

    def fun(x):
        alive.add(report := Report(x))
        assert len(alive) < 60
        return bowl(x), {"report": report, "note": f"at {x[0]}", "count": 3}

    result = ejs.minimize(ejs.host(fun), BOX, CMAES, budget=400, runs=2, has_aux=True)
    assert result.aux["count"].tolist() == [3, 3]
    best = result.best()
    assert np.array_equal(best.aux["report"].x, best.x) and best.aux["note"] == f"at {np.asarray(best.x)[0]}"


def test_files_keep_what_needs_no_pickle_and_say_what_they_drop(tmp_path):
    def fun(x):
        return bowl(x), {"x": x, "note": ("fine", {0.5: [1], (1, "a"): 2.5}), "report": Report(x)}

    def solve(**keywords):
        return ejs.minimize(ejs.host(fun), BOX, CMAES, budget=30, has_aux=True, record="calls", **keywords)

    with pytest.warns(UserWarning, match="Report, which is stored as None"):
        solve(checkpoint=tmp_path / "job", callback=stop_at(16))
        solve(checkpoint=tmp_path / "job").save(tmp_path / "result")
    loaded = ejs.Result.load(tmp_path / "result")
    assert loaded.aux["note"] == ("fine", {0.5: [1], (1, "a"): 2.5}) and loaded.aux["report"] is None
    assert np.array_equal(loaded.aux["x"], loaded.x) and np.array_equal(loaded.x, solve().x)
    assert [call["aux"]["x"][1] for call in loaded.calls()] == [call["x[1]"] for call in solve().calls()]


def test_a_batched_host_function_returns_an_item_for_each_point():
    def fun(x):
        return bowl(x), {"x": x, "names": [f"{row[0]}" for row in x]}

    result = ejs.minimize(ejs.host(fun, batched=3), BOX, CMAES, budget=50, has_aux=True)
    assert np.array_equal(result.aux["x"], result.x) and result.aux["names"] == f"{np.asarray(result.x)[0]}"


# The carry.


def shifted(x, carry):
    return bowl(x) + carry["rows"] / 1000, x


def counting(carry, aux, live):
    return {"rows": carry["rows"] + live.sum(), "sum": carry["sum"] + (aux * live[:, None]).sum(0)}


COUNT = ejs.Carry({"rows": 0, "sum": np.zeros(2)}, counting)


def test_the_carry_sees_every_row_of_the_search_and_holds_still_while_the_result_is_measured():
    seen = []

    def fun(x, carry):
        seen.append((x, int(carry["rows"])))
        return shifted(x, carry)

    result = ejs.minimize(ejs.host(fun), BOX, CMAES, budget=130, has_aux=True, carry=COUNT)
    searched = np.array([x for x, rows in seen if rows < result.carry["rows"]])
    assert len(searched) == result.carry["rows"] > 100 and len(seen) == 130
    np.testing.assert_allclose(result.carry["sum"], searched.sum(0), rtol=1e-5)
    assert result.fun == pytest.approx(float(shifted(result.x, result.carry)[0]), rel=1e-5)


@pytest.mark.parametrize(
    "fun",
    [
        ejs.host(lambda x, carry: None if x[0] < 1 else shifted(x, carry), on_error="nan"),
        ejs.host(lambda x, carry: shifted(x * np.where(x[0] < 1, np.nan, 1), carry)),
        lambda x, carry: shifted(x * jnp.where(x[0] < 1, np.nan, 1), carry),
    ],
    ids=["a failed call", "a host's nan", "nan"],
)
def test_a_row_that_failed_is_left_out_of_the_update(fun):
    carry = ejs.minimize(fun, BOX, CMAES, budget=130, has_aux=True, carry=COUNT).carry
    assert 20 < carry["rows"] < 113 and carry["sum"][0] > carry["rows"]


def test_each_run_has_its_own_and_every_snapshot_is_measured_under_its_carry(either_loop):
    carry = ejs.Carry({"rows": ejs.per_run([0, 5000]), "sum": np.zeros(2)}, counting)
    record = ejs.Record(("fun", "x", "carry", "standard_error"), points=8)
    result = ejs.minimize(shifted, BOX, DE, budget=2_000, runs=2, has_aux=True, carry=carry, record=record)
    history = result.history
    assert result.carry["rows"][1] - result.carry["rows"][0] == 5000 and bowl(result.x).max() < 1e-2
    np.testing.assert_allclose(history["fun"], shifted(history["x"], history["carry"])[0], rtol=1e-5)


def test_update_is_read_afresh_on_every_call():
    step = np.ones((), np.float32)
    carry = ejs.Carry(0.0, lambda carry, aux, live: carry + step)

    def solve():
        return ejs.minimize(
            lambda x, carry: (bowl(x), ()), BOX, CMAES, budget=50, has_aux=True, carry=carry
        ).carry

    first = solve()
    step += 2
    assert solve() == 3 * first > 0


# The data.


def loader(count=None, seed=0, rows=4):
    generator = np.random.default_rng(seed)
    for number in itertools.islice(itertools.count(), count):
        yield {"number": number, "targets": generator.normal(1.5, 1, (rows, 2)).astype(np.float32)}


def misfit(x, data):
    """Its mean is the bowl plus 2."""
    return ((x - data["targets"]) ** 2).sum(-1).mean()


def test_a_generation_shares_an_item_and_the_result_is_measured_on_fresh_ones():
    seen = []

    def fun(x, data):
        seen.append((data["number"], (*x,), misfit(x, data)))
        return seen[-1][2]

    result = ejs.minimize(ejs.host(fun), BOX, CMAES, budget=700, data=loader())
    numbers = [number for number, *_ in seen]
    assert len(seen) == 700 and numbers == sorted(numbers) and {*np.diff(numbers)} == {0, 1}
    assert numbers[:16] == [0] * 8 + [1] * 8
    alone = [*itertools.takewhile(lambda call: numbers.count(call[0]) == 1, seen[::-1])]
    assert len(alone) > 10 and {point for _, point, _ in alone} == {(*np.asarray(result.x),)}
    assert result.fun == pytest.approx(np.mean([value for *_, value in alone]), rel=1e-5)


def test_an_elitist_compares_values_from_one_item_only():
    items = ({"shift": shift} for shift in np.random.default_rng(0).normal(0, 30, 999))
    result = ejs.minimize(lambda x, data: bowl(x) + data["shift"], BOX, DE, budget=1_500, data=items)
    assert bowl(result.x) < 1e-2


def test_inside_jit_a_list_gives_the_same_and_its_error_bars_are_honest():
    items = [*loader(150)]

    def solve(targets):
        return ejs.minimize(
            lambda x, data: misfit(x, {"targets": data}), BOX, CMAES, budget=800, data=targets
        )

    outside = ejs.minimize(misfit, BOX, CMAES, budget=800, data=items)
    targets = np.random.default_rng(1).normal(1.5, 1, (200, 150, 4, 2)).astype(np.float32)
    targets[0] = [item["targets"] for item in items]
    inside = jax.jit(jax.vmap(solve))(targets)
    chex.assert_trees_all_close(inside.run(0), outside, rtol=1e-2)
    errors = inside.fun - bowl(inside.x) - 2
    assert abs(errors.mean()) < 3 * errors.std() / 200**0.5
    assert np.std(errors / inside.standard_error) == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("algorithm", [CMAES, DE, EGGROLL], ids=["cmaes", "de", "eggroll"])
def test_when_the_items_run_out_the_last_ones_measure_the_result(algorithm):
    for count in (1, 2, 5, 31, 90):
        seen = []

        def fun(x, data, seen=seen):
            seen.append(data["number"])
            return misfit(x, data)

        result = ejs.minimize(ejs.host(fun), BOX, algorithm, budget=10_000, data=loader(count))
        assert result.status == Status.DATA and result.evaluations == len(seen) and max(seen) == count - 1
        assert np.isfinite(result.fun) and np.isfinite(result.standard_error) == (count >= 5)
        assert count < 30 or abs(result.fun - bowl(result.x) - 2) < 4 * result.standard_error


def test_a_checkpoint_goes_on_from_the_next_item_even_if_the_loader_shuffles(tmp_path):
    def solve(data, **keywords):
        return ejs.minimize(misfit, BOX, CMAES, budget=800, data=data, **keywords)

    for name, data in (("same", loader()), ("shuffled", loader(seed=1))):
        solve(loader(), checkpoint=tmp_path / name, callback=stop_at(400))
        with pytest.raises(ValueError, match=r"data has 9 item\(s\), but these runs are at item 5\d"):
            solve(loader(9), checkpoint=tmp_path / name)
        result = solve(data, checkpoint=tmp_path / name)
        assert result.evaluations == 800 and (result.fun == solve(loader()).fun) == (name == "same")


def test_a_checkpoint_notices_another_loss_of_its_items_or_another_aux(tmp_path):
    def solve(centre, offset):
        def fun(x, data):
            targets = (data["targets"] - data["targets"].mean()) / data["targets"].std()
            return data["number"] * bowl(x - centre + targets).mean(), x + offset

        return ejs.minimize(
            fun, BOX, CMAES, budget=50, has_aux=True, data=loader(), checkpoint=tmp_path / "job"
        )

    assert solve(0, 0).fun == solve(0, 0).fun
    for changed in ((1, 0), (0, 1)):
        with pytest.raises(ValueError, match="different objective"):
            solve(*changed)


def test_waves_begin_the_items_again_or_refuse_an_iterator(monkeypatch):
    def solve(data):
        return ejs.minimize(ejs.host(misfit), BOX, CMAES, budget=50, runs=2, data=data)

    together, divided = solve(loader()), Plan.divided
    monkeypatch.setattr(Plan, "divided", lambda plan, runs, kept, most: divided(plan, runs, kept, 1))
    chex.assert_trees_all_close(solve([*loader(99)]), together, rtol=1e-5)
    with pytest.raises(ValueError, match="an iterator as data cannot begin again"):
        solve(loader())


def test_a_shorter_last_minibatch_and_a_buffer_that_is_filled_again_are_read_rightly():
    def refilled():
        buffer = np.zeros((4, 2), np.float32)
        for item in loader():
            buffer[:] = item["targets"]
            yield item | {"targets": buffer[: 4 - item["number"] % 2]}

    ours, plain = (
        ejs.minimize(fun, BOX, CMAES, budget=100, data=refilled()) for fun in (misfit, ejs.host(misfit))
    )
    assert ours.fun == pytest.approx(float(plain.fun), rel=1e-3) and ours.standard_error > 0.05


def test_runs_that_fall_out_of_step_each_get_their_own_items():
    def solve(runs, target):
        return ejs.minimize(misfit, BOX, CMAES, budget=1_200, data=loader(), runs=runs, target=target)

    both, alone = solve(2, ejs.per_run([-1.0, 9.0])), solve(None, -1.0)
    assert both.status.tolist() == [Status.BUDGET, Status.TARGET]
    assert both.fun[0] == pytest.approx(float(alone.fun), rel=1e-3)


def test_a_loader_that_fails_loses_nothing():
    def failing():
        yield from loader(60)
        raise OSError("gone")

    with pytest.raises(OSError, match="gone") as caught:
        ejs.minimize(misfit, BOX, CMAES, budget=800, data=failing())
    assert caught.value.result.evaluations > 400  # and not only as far as 32 items before


# All three, in a loop of your own.


def test_step_takes_all_three_inside_a_scan():
    def fun(x, carry, data):
        return misfit(x, {"targets": data}) + carry["rows"] / 1000, x

    def generation(state, item):
        return EGGROLL.step(state, fun, has_aux=True, carry=COUNT, data=item), None

    state = EGGROLL.init(
        0, ejs.Space.around(jnp.zeros(2)), 800, noisy="shared", aux=jnp.zeros(2), carry=COUNT
    )
    targets = np.stack([item["targets"] for item in loader(100)])
    result = EGGROLL.result(jax.lax.scan(generation, state, targets)[0])
    assert result.status == Status.BUDGET and np.array_equal(result.aux, result.x) and bowl(result.x) < 0.2
    assert abs(result.fun - bowl(result.x) - 2 - result.carry["rows"] / 1000) < 3 * result.standard_error


@pytest.mark.parametrize(
    ("fun", "keywords", "message"),
    [
        (bowl, {"has_aux": True}, r"must return a pair, \(value, aux\)"),
        (lambda x: (bowl(x), {"a": "text"}), {"has_aux": True}, "only a host function's"),
        (shifted, {"carry": COUNT}, "give has_aux=True"),
        (with_outputs, {"has_aux": True, "carry": COUNT}, "needs an argument named carry"),
        (shifted, {"has_aux": True, "carry": 0.0}, r"must be a Carry\(initial, update\)"),
        (
            lambda x, carry: (bowl(x), x),
            {"has_aux": True, "carry": ejs.Carry(0, lambda *_: 0.5)},
            "from int32",
        ),
        (bowl, {"data": [1]}, "needs an argument named data"),
        (misfit, {"data": {"targets": 1}}, "use args"),
        (misfit, {"data": loader}, "call it"),
        (misfit, {"data": iter([])}, "has no item"),
        (misfit, {"data": [{"targets": "text"}]}, "must hold numbers"),
        (lambda x, key, data: 0.0, {"data": [1], "noisy": "raw"}, 'cannot be "raw"'),
    ],
)
def test_refusals(fun, keywords, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ejs.minimize(fun, BOX, CMAES, budget=50, **keywords)


def test_an_iterator_is_refused_inside_jit():
    with pytest.raises(ValueError, match="data must be a list or an array"):
        jax.eval_shape(lambda: ejs.minimize(misfit, BOX, CMAES, budget=50, data=loader()))

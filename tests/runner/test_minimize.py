import contextlib
import io
import types

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import evojax_suite as ejs
from evojax_suite import Status
from evojax_suite.engine import plan

SPACE, DE = ejs.Space.box(-5, 5, dim=3), ejs.algorithms.DE(population=20)
CENTRE = np.float32([1.5, -2, 3])


def bowl(x, centre):
    return jnp.sum((x - centre) ** 2)


def solve(fun=bowl, space=SPACE, algorithm=DE, **keywords):
    keywords = {"budget": 2_003, "runs": 4, "args": (CENTRE,), "target": -1.0} | keywords
    return jax.device_get(ejs.minimize(fun, space, algorithm, **keywords))


def test_runs_differ_find_the_optimum_and_repeat_bit_for_bit(either_loop):
    result = solve()
    assert result.x.shape == (4, 3) and len(set(solve(budget=40).fun)) == 4
    assert np.median(result.fun) < 1e-8
    np.testing.assert_allclose(result.best().x, CENTRE, atol=1e-3)
    assert np.all(result.evaluations == 2_003) and np.all(result.status == Status.BUDGET)
    chex.assert_trees_all_equal(result, solve())


def test_run_i_is_the_same_whatever_the_number_of_runs_or_the_chunks(either_loop, monkeypatch):
    four = solve(budget=200)
    monkeypatch.setattr(plan, "cores", lambda: 1)
    chex.assert_trees_all_close(solve(budget=200, runs=None), four.run(0), rtol=1e-4)
    monkeypatch.setattr(plan, "cores", lambda: 7)
    chex.assert_trees_all_close(solve(budget=200, runs=7).run(slice(4)), four, rtol=1e-4)


def test_a_target_ends_each_run_in_its_own_time():
    result = solve(target=1e-3)
    assert np.all(result.status == Status.TARGET) and np.all(result.fun <= 1e-3)
    assert len(set(result.evaluations)) > 1 and result.evaluations.max() < 2_003


def test_maximize_reports_raw_values_and_reads_the_target_upwards():
    result = solve(maximize=True, target=150.0)
    assert np.all(result.status == Status.TARGET) and np.all(result.fun >= 150)
    np.testing.assert_allclose(result.fun, np.sum((result.x - CENTRE) ** 2, 1), rtol=1e-5)
    assert result.best().fun == result.fun.max()


def test_per_run_gives_each_run_its_own_arguments_options_and_target(either_loop):
    centres = np.float32([[1, 1, 1], [-2, 0, 4], [3, 3, 3], [np.nan] * 3])
    algorithm = ejs.algorithms.DE(population=20, f=ejs.per_run([0.7, 0.7, 0.0, 0.7]))
    result = solve(
        algorithm=algorithm, args=(ejs.per_run(centres),), target=ejs.per_run([1.0, 1e-6, 1e-6, 1.0])
    )
    assert result.status.tolist() == [Status.TARGET, Status.TARGET, Status.BUDGET, Status.NO_FINITE_VALUE]
    assert result.fun[0] > 1e-6
    np.testing.assert_allclose(result.x[1], centres[1], atol=1e-3)


def test_a_callback_sees_every_generation_and_changes_nothing(either_loop):
    seen = []
    result = solve(budget=90, callback=lambda so_far: seen.append(int(so_far.evaluations[0])) or 17)
    assert seen == [20, 40, 60, 80, 90]
    chex.assert_trees_all_equal(result, solve(budget=90))


def test_a_callback_stops_the_runs_when_it_says_so_of_all():
    result = solve(callback=lambda so_far: so_far.fun < 0.1)
    assert np.all(result.status == Status.INTERRUPTED) and 0.001 < result.fun.max() < 0.1


def test_the_bar_goes_to_standard_error_and_only_when_wanted(capsys):
    solve()
    assert capsys.readouterr() == ("", "")
    solve(progress=True)
    out, err = capsys.readouterr()
    assert out == "" and "100%" in err


def test_standard_error_need_not_be_an_open_file():
    closed = io.StringIO()
    closed.close()
    for stream in (None, types.SimpleNamespace(write=len), closed):
        with contextlib.redirect_stderr(stream):
            assert np.all(solve().evaluations == 2_003)


def test_without_jit_the_refusal_says_how_to_debug():
    with jax.disable_jit(), pytest.raises(ValueError, match=r"disable_jit is on.*host\(fun\)"):
        solve()


class TestRecord:
    RECORD = ejs.Record(("fun", "x"), at=[5, 50, 60, 500, 5_000], targets=[1e9, 0.5, -1.0])

    def test_snapshots_are_what_a_callback_saw(self):
        seen = {}
        history = solve(
            record=self.RECORD, callback=lambda r: seen.update({int(r.evaluations[0]): r})
        ).history
        assert history["evaluations"][0].tolist() == [20, 40, 60, 500, 2_003]
        for slot, count in enumerate(history["evaluations"][0]):
            np.testing.assert_array_equal(history["fun"][:, slot], seen[count].fun)
            np.testing.assert_array_equal(history["x"][:, slot], seen[count].x)

    def test_a_hit_is_the_least_budget_that_reaches_the_target(self):
        first, hit, never = solve(record=self.RECORD).history["hits"][0]
        assert (first, never) == (1, -1)
        assert solve(budget=hit).fun[0] <= 0.5 < solve(budget=hit - 1).fun[0]

    @pytest.mark.parametrize(("at", "reached"), [([1, 2, 3, 4, 5], 20), ([500, 600, 700, 800, 900], 60)])
    def test_no_slot_is_left_blank(self, at, reached):
        record = ejs.Record(("fun", "x"), at=at, targets=self.RECORD.targets)
        history = solve(record=record, callback=lambda so_far: so_far.evaluations >= 60).history
        assert np.all(history["evaluations"] == reached) and np.all(history["fun"] > 0)

    def test_a_number_spreads_snapshots_evenly_and_an_early_end_repeats_the_last(self):
        result = solve(budget=4_000, record=4, target=1e-5)
        np.testing.assert_array_equal(
            result.history["evaluations"],
            np.minimum([1_000, 2_000, 3_000, 4_000], result.evaluations[:, None]),
        )
        np.testing.assert_array_equal(result.history["fun"][:, -1], result.fun)


class TestTraced:
    def test_under_jit_and_vmap_over_everything_it_equals_plain_calls(self):
        def one(key, centre, f, upper, budget):
            space, algorithm = ejs.Space.box(jnp.full(3, -5.0), upper), ejs.algorithms.DE(population=20, f=f)
            return ejs.minimize(lambda x: bowl(x, centre), space, algorithm, budget=budget, runs=4, key=key)

        settings = [(1, 0.5, 0.4, 5.0, 100), (2, -1.0, 0.9, 2.0, 157)]
        traced = jax.jit(jax.vmap(one))(*map(np.array, zip(*settings, strict=True)))
        for index, (key, centre, f, upper, budget) in enumerate(settings):
            space, algorithm = ejs.Space.box(-5, upper, dim=3), ejs.algorithms.DE(population=20, f=f)
            plain = solve(bowl, space, algorithm, key=key, budget=budget, args=(np.full(3, centre),))
            chex.assert_trees_all_close(jax.device_get(traced).run(index), plain, rtol=1e-3, atol=1e-5)

    def test_under_scan_each_search_starts_from_the_last(self):
        def follow(x, centre):
            result = ejs.minimize(bowl, ejs.Space.around(x, 2.0), DE, budget=1_500, args=(centre,), record=2)
            return result.x, result.x

        path = np.float32([[1, 1], [3, 2], [5, 4], [7, 5]])
        np.testing.assert_allclose(jax.lax.scan(follow, np.zeros(2, np.float32), path)[1], path, atol=1e-2)

    @pytest.mark.parametrize(
        "keywords", [{"callback": print}, {"progress": True}, {"checkpoint": "x"}, {"fun": ejs.host(bowl)}]
    )
    def test_what_needs_python_is_refused(self, keywords):
        with pytest.raises(ValueError, match="needs Python between generations"):
            jax.jit(lambda: solve(**keywords))()


def branching(x, centre):
    return x[0] if x[0] > 0 else x[1]


def assigning(x, centre):
    x[0] = 0
    return x.sum()


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"fun": "sphere"}, "problems.make"),
        ({"space": [(-1, 1)] * 3}, "space must come from Space.box"),
        ({"algorithm": ejs.algorithms.DE}, r"such as algorithms.DE\(\)"),
        ({"budget": 0}, "budget must be a whole number of at least 1, got 0"),
        ({"runs": 2.5}, "runs must be a whole number"),
        ({"key": 0.5}, "key must be an integer or one JAX key"),
        ({"args": CENTRE}, r"args=\(value,\)"),
        ({"args": (ejs.per_run(np.zeros((3, 3))),)}, "runs=4, got shape"),
        ({"target": np.nan}, "target must be a number"),
        ({"maximize": "yes"}, "maximize must be True or False"),
        ({"constraints": [bowl]}, "constraints must be one function"),
        ({"constraints": lambda x: x[0] > 0}, "<= 0 when feasible"),
        ({"constraints": True}, r"must return \(value, constraint values\)"),
        ({"callback": 3}, "callback must be a function"),
        ({"checkpoint_every": 5}, "give checkpoint=path"),
        ({"devices": 99}, "devices is 99"),
        ({"record": "fnu"}, "did you mean 'fun'"),
        ({"record": ejs.Record(at=[5, 3])}, "rising"),
        ({"record": ejs.Record(targets=np.zeros((2, 2)))}, "targets must be a list of numbers"),
        ({"fun": lambda x, centre: x}, r"one number for a point, got shape \(3,\)"),
        ({"fun": lambda x, centre: None}, "fun must return real numbers, got None"),
        ({"fun": branching}, r"host\(fun\)"),
        ({"fun": assigning}, r"host\(fun\)"),
        ({"fun": lambda x, centre: np.linalg.norm(x)}, r"host\(fun\)"),
        ({"fun": lambda x, centre: float(x[0])}, r"host\(fun\)"),
        ({"fun": lambda x, n: sum(x[i] for i in range(n)), "args": (3,)}, "functools.partial"),
    ],
)
def test_bad_calls_are_refused(keywords, message):
    with pytest.raises((ValueError, TypeError), match=message):
        solve(**keywords)


def test_full_cmaes_on_a_million_variables_is_refused_before_any_work():
    with pytest.raises(ValueError, match=r"1,000,000 variables needs about [\d,.]+ GB.*sep-cmaes"):
        ejs.minimize(jnp.sum, ejs.Space.around(np.zeros(1_000_000)), "cmaes", budget=1_000)


def test_a_record_too_large_for_memory_is_refused():
    with pytest.raises(ValueError, match=r"one run of DE .* needs about [\d,.]+ GB.*record"):
        ejs.minimize(
            jnp.sum, ejs.Space.box(0, 1, dim=10**5), DE, budget=10**7, record=ejs.Record(("batch",), 10**6)
        )

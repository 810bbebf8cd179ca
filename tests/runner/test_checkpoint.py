import os
import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import evojax_suite as ejs
from evojax_suite import Status
from evojax_suite.storage import files

SPACE, DE = ejs.Space.box(-5, 5, dim=3), ejs.algorithms.DE(population=10)


def rugged(x, centre):
    """It has so many optima that any slip in resuming leads to another one."""
    return (x * centre * 1e4 % 1).max()


def solve(path, fun=rugged, space=SPACE, algorithm=DE, **keywords):
    keywords = {"budget": 295, "runs": 2, "args": (1.5,), "record": 5} | keywords
    return jax.device_get(ejs.minimize(fun, space, algorithm, checkpoint=path, **keywords))


def stop_at_100(so_far):
    return so_far.evaluations >= 100


@pytest.fixture
def path(tmp_path):
    """A job saved a third of the way."""
    assert np.all(solve(tmp_path / "job.npz", callback=stop_at_100).status == Status.INTERRUPTED)
    return tmp_path / "job.npz"


def assert_refused(path, message, **keywords):
    before = path.read_bytes()
    with pytest.raises(ValueError, match=rf"job\.npz.*{message}"):
        solve(path, **keywords)
    assert path.read_bytes() == before


def test_resuming_repeats_no_work_and_gives_the_same_bits(either_loop, path):
    seen = []
    chex.assert_trees_all_equal(solve(path, callback=seen.append), solve(None))
    assert seen[0].evaluations.tolist() == [110, 110]
    chex.assert_trees_all_equal(solve(path, callback=pytest.fail), solve(None))  # a finished job is only read
    assert os.listdir(path.parent) == ["job.npz"]


def bowl_at(x, centre, key=None):
    return ((x - centre) ** 2).sum() + (0 if key is None else 0.01 * jax.random.normal(key))


def test_a_larger_budget_goes_on_with_the_same_search(either_loop, tmp_path):
    first = solve(path := tmp_path / "job.npz", bowl_at, budget=200)
    raised = solve(path, bowl_at, budget=400)
    assert np.all(raised.evaluations == 400) and np.all(raised.status == Status.BUDGET)
    assert np.all(raised.fun < first.fun / 3)
    assert raised.history["evaluations"].tolist() == [[80, 160, 240, 320, 400]] * 2
    np.testing.assert_array_equal(raised.history["fun"][:, :2], first.history["fun"][:, 1:4:2])
    chex.assert_trees_all_equal(solve(path, bowl_at, budget=400, callback=pytest.fail), raised)


def test_a_larger_budget_leaves_a_run_at_its_target_and_calls_only_for_the_rest(tmp_path):
    calls = []
    fun = ejs.host(lambda x, centre: calls.append(x) or bowl_at(x, centre))
    job = {"path": tmp_path / "job.npz", "fun": fun, "target": ejs.per_run([5.0, -1.0]), "record": "calls"}
    first, raised = solve(budget=95, **job), solve(budget=150, **job)
    assert raised.status.tolist() == [Status.TARGET, Status.BUDGET]
    assert raised.evaluations.tolist() == [first.evaluations[0], 150]
    assert len(calls) == len(raised.calls()) == raised.evaluations.sum()
    assert np.median([bowl_at(x, 1.5) for x in calls[-55:-45]]) < 5  # a new population's would be about 30


def test_runs_of_which_only_results_are_kept_begin_anew_with_their_best(tmp_path, monkeypatch):
    monkeypatch.setattr("evojax_suite.engine.plan.Plan.divided", lambda plan, *_: plan)  # a run to a wave
    first, raised = (solve(tmp_path / "job.npz", bowl_at, budget=budget) for budget in (200, 230))
    assert (
        np.all(raised.evaluations == 230) and raised.fun[0] == first.fun[0] and raised.fun[1] < first.fun[1]
    )
    assert raised.history["fun"][0, 0] == first.history["fun"][0, 0]
    seen = []
    for budget in (20, 40):  # and not with the same points
        solve(
            tmp_path / "host" / "job.npz",
            ejs.host(lambda x, _: seen.append(x.tobytes()) or 0.0),
            budget=budget,
        )
    assert len({*seen}) == 80
    solve(noisy := tmp_path / "noisy" / "job.npz", bowl_at, noisy=True)
    assert_refused(noisy, "only the results", fun=bowl_at, noisy=True, budget=500)


def test_an_exception_saves_first(tmp_path):
    def failing(so_far):
        if so_far.evaluations[0] == 150:
            raise OSError("log is full")

    with pytest.raises(OSError, match="log is full"):
        solve(tmp_path / "c", callback=failing)
    assert solve(tmp_path / "c", callback=lambda _: True).evaluations.tolist() == [160, 160]


@pytest.mark.parametrize(
    ("keywords", "what"),
    [
        ({"key": 1}, "key"),
        ({"budget": 294}, "budget.*raised, but not lowered"),
        ({"runs": 1}, "runs"),
        ({"args": (2.5,)}, "args"),
        ({"maximize": True}, "maximize"),
        ({"space": ejs.Space.box(-5, 6, dim=3)}, "space"),
        ({"algorithm": ejs.algorithms.DE(population=10, f=0.6)}, "algorithm"),
        ({"fun": lambda x, centre: abs(x - centre).sum()}, "objective"),
    ],
)
def test_another_runs_file_is_refused(path, keywords, what):
    assert_refused(path, f"another run's checkpoint .*{what}", **keywords)


def test_a_schedule_is_known_by_its_values(tmp_path):
    def scheduled(end):
        algorithm = ejs.algorithms.DE(population=10, f=optax.linear_schedule(0.9, end, 30))
        return {"fun": ejs.host(rugged), "algorithm": algorithm, "record": None}

    solve(tmp_path / "job.npz", **scheduled(0.4), callback=stop_at_100)
    assert_refused(tmp_path / "job.npz", "different algorithm", **scheduled(0.1))


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.adam(0.1, mu_dtype=jnp.bfloat16),
        optax.noisy_sgd(0.1, key=0),
        optax.MultiSteps(optax.chain(optax.adam(0.1), optax.contrib.reduce_on_plateau(patience=1)), 2),
    ],
    ids=["bfloat16", "typed key", "needs the value"],
)
@pytest.mark.parametrize("loop", ["fused", "host"])
def test_any_optax_optimizers_state_survives(optimizer, loop, tmp_path):
    def bowl(x, centre):
        return ((x - centre) ** 2).sum()

    job = {"algorithm": ejs.algorithms.OpenES(optimizer=optimizer, population=10)}
    job |= {"fun": ejs.host(bowl)} if loop == "host" else {"fun": bowl, "budget": 60_000, "target": 0.5}
    cut = solve(tmp_path / "c", callback=lambda so_far: so_far.evaluations >= 30, **job)
    whole = solve(None, **job)
    chex.assert_trees_all_equal(solve(tmp_path / "c", **job), whole)
    assert np.all(cut.evaluations == 30) and whole.fun.sum() < cut.fun.sum()


def test_variables_whose_paths_are_spelt_alike_are_kept_apart(tmp_path):
    job = {"space": ejs.Space.box({"a.b": 0.0, "a": {"b": 2.0}}, 3.0), "record": "x", "args": ()}
    job["fun"] = lambda x: x["a.b"] + x["a"]["b"]
    solve(tmp_path / "c", callback=stop_at_100, **job)
    chex.assert_trees_all_equal(solve(tmp_path / "c", **job), solve(None, **job))


def test_options_left_at_their_defaults_are_not_part_of_the_job(path):
    assert list(files.read(path, "checkpoint")[0]["job"]["algorithm"][1]) == ["population"]


def test_truncated_foreign_and_newer_files_are_refused(path):
    header, arrays = files.read(path, "checkpoint")
    path.write_bytes(path.read_bytes()[:-30])
    assert_refused(path, "truncated")
    path.write_text("my thesis")
    assert_refused(path, "not an evojax_suite checkpoint")
    solve(None).save(path)
    assert_refused(path, "result file, not a checkpoint")
    files.write(path, "checkpoint", {"job": header["job"], "version": 99}, arrays)
    assert_refused(path, "version 99, newer")
    files.write(path, "checkpoint", {"job": header["job"]}, arrays | {"states.extra": np.zeros(2)})
    assert_refused(path, "another shape")


def test_a_path_that_cannot_be_written_fails_before_any_work(path):
    with pytest.raises(OSError, match=r"job\.npz"):
        solve(path / "beneath a file", callback=pytest.fail)
    with pytest.raises(ValueError, match="is a folder"):
        solve(path.parent)


# Imports once and forks before JAX has threads. Each child resumes what the last one left.
KILLER = """
import os, random, shutil, signal, sys, time
import evojax_suite as ejs
from evojax_suite import minimize
from evojax_suite.algorithms import DE

def rugged(x, centre):
    return (x * centre * 1e4 % 1).max()

moments = random.Random(0)
for kill in range(20):
    listen, speak = os.pipe()
    if (child := os.fork()) == 0:
        minimize(rugged, ejs.Space.box(-5, 5, dim=3), DE(population=10), budget=60_000, runs=2, args=(1.5,),
                 record=5, checkpoint="job.npz", checkpoint_every=0, callback=lambda _: os.write(speak, b"."))
        os._exit(0)
    os.close(speak)
    os.read(listen, 1), os.read(listen, 1)
    time.sleep(moments.uniform(0, 0.05))
    os.kill(child, signal.SIGKILL)
    assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == -signal.SIGKILL
    shutil.copy("job.npz", f"left-{kill}.npz")
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork and SIGKILL")
def test_sigkill_at_20_random_moments_resumes_to_the_same_bits(tmp_path):
    subprocess.run([sys.executable, "-c", KILLER], cwd=tmp_path, check=True)
    unbroken, resumed_at = solve(None, budget=60_000), []
    for left in (tmp_path / f"left-{kill}.npz" for kill in range(20)):
        resumed_at.append(files.read(left, "checkpoint")[1]["states.run.evaluations"][0])
        chex.assert_trees_all_equal(solve(left, budget=60_000), unbroken)
    assert resumed_at == sorted(set(resumed_at)) and resumed_at[-1] < 60_000

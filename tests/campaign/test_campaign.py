"""Campaigns, judged by NumPy and by the calls that the test itself has made."""

import os
import pickle
import random
import shutil
import signal
import sqlite3
import subprocess
import sys
import time

import moocore
import numpy as np
import pytest

import evojax_suite as ejs
from evojax_suite import Status

BOX = ejs.Space.box(-5, 5, dim=3)
NAMED = {"rate": ejs.Real(1e-4, 1, log=True), "depth": ejs.Integer(1, 9), "kind": ejs.Choice(["a", None, 7])}
DE = ejs.algorithms.DE(population=12)


def bowl(x):
    return float(np.sum((x.astype(float) - [1, -2, 3]) ** 2))


def tuned(p):
    return (np.log10(p["rate"]) + 2) ** 2 + abs(p["depth"] - 4) + (p["kind"] is not None)


def played(campaign, fun, at_once=1, loses=lambda trial: False):
    """Keeps so many trials out, and answers one of them at random. Returns all that were handed out."""
    out, asked, generator = [], [], random.Random(0)
    while True:
        asked += (new := campaign.ask(at_once - len(out)))
        out += [trial for trial in new if not loses(trial)]
        if not (new or out):
            return asked
        if out:
            trial = out.pop(generator.randrange(len(out)))
            campaign.tell(trial.id, fun(trial.x))


@pytest.mark.optimised
@pytest.mark.parametrize(
    ("algorithm", "budget", "bar"), [("auto", 45, 0.02), ("auto", 150, 1e-8), (DE, 400, 0.01)]
)
def test_answers_in_any_order_find_the_minimum_although_some_never_come(algorithm, budget, bar):
    campaign = ejs.Campaign(BOX, algorithm, budget=budget)
    asked = played(campaign, bowl, 4, loses=lambda trial: trial.id % 11 == 0)
    told, result = [trial for trial in asked if trial.id % 11], campaign.result()
    assert [trial.id for trial in asked] == [*range(1, budget + 1)]
    assert len({trial.x.tobytes() for trial in asked}) == budget
    assert campaign.pending == [trial for trial in asked if trial not in told]
    assert result.evaluations == len(told) == len(result.calls()) and result.status == Status.RUNNING
    assert result.fun == min(bowl(trial.x) for trial in told) == bowl(np.asarray(result.x)) < bar


def test_one_trial_at_a_time_takes_the_steps_of_minimize_and_a_new_process_changes_nothing(tmp_path):
    called = []
    ejs.minimize(ejs.host(lambda x: called.append(x) or bowl(x)), BOX, DE, budget=40)
    for turn in range(40):
        campaign = ejs.Campaign(BOX, DE, budget=40, path=tmp_path / "lab.sqlite")
        (trial,) = campaign.ask()
        np.testing.assert_array_equal(trial.x, called[turn])
        campaign.tell(trial, bowl(trial.x))
    assert campaign.ask(3) == [] and campaign.result().status == Status.BUDGET


def test_pending_points_push_the_next_ones_away():
    campaign = ejs.Campaign(BOX, budget=45)
    for trial in campaign.ask(10):
        campaign.tell(trial.id, np.sin(trial.x).sum())
    x = np.array([campaign.ask()[0].x for _ in range(6)])
    assert np.linalg.norm(x[:, None] - x, axis=2)[np.triu_indices(6, 1)].min() > 0.2


def test_named_points_are_a_host_functions_and_the_file_holds_all_that_the_model_knows(tmp_path):
    space, path = ejs.Space.of(NAMED), tmp_path / "lab.sqlite"
    whole = played(ejs.Campaign(space, budget=30), tuned)
    for expected in whole:
        campaign = ejs.Campaign(space, budget=30, path=path)
        (trial,) = campaign.ask()
        assert trial.x == expected.x and [*map(type, trial.x.values())][::2] == [int, float]
        campaign.tell(trial.id, tuned(trial.x))
    row = campaign.result().rows()[0]
    assert (row["kind"], row["depth"]) == (None, 4) and row["fun"] < 0.01


def test_a_larger_budget_goes_on_and_a_smaller_one_binds_only_its_own_call(tmp_path):
    def opened(budget):
        return ejs.Campaign(BOX, DE, budget=budget, path=tmp_path / "lab.sqlite")

    first = played(opened(30), bowl)
    assert opened(30).result().status == Status.BUDGET and opened(100).result().status == Status.RUNNING
    assert len(played(opened(50), bowl)) == 20 and len(played(opened(100), bowl)) == 50
    assert opened(100).result().evaluations == 100 and opened(100).result().fun < min(
        bowl(t.x) for t in first
    )


@pytest.mark.parametrize(
    ("act", "error", "words"),
    [
        (lambda c: c.tell(1, 0.0), ValueError, "trial 1 has been told already, as 0.5"),
        (lambda c: c.fail(1), ValueError, "told already"),
        (lambda c: c.tell(2, 0.0), ValueError, "as a failure"),
        (lambda c: c.tell(4, 0.0), ValueError, "no trial 4: its ids are 1 to 3"),
        (lambda c: c.tell(0, 0.0), ValueError, "no trial 0"),
        (lambda c: c.tell("3", 0.0), ValueError, "no trial '3'"),
        (lambda c: c.tell(3, None), TypeError, "call fail"),
        (lambda c: c.tell(3, "0.1"), TypeError, "real numbers"),
        (lambda c: c.tell(3, [1, 2]), ValueError, "objectives="),
        (lambda c: c.ask(-1), ValueError, "count"),
        (lambda c: c.add({"rate": 2, "depth": 1, "kind": 7}, 0), ValueError, "rate must be a number from"),
        (
            lambda c: c.add({"rate": 1, "depth": 1.5, "kind": 7}, 0),
            ValueError,
            "depth must be a whole number",
        ),
        (lambda c: c.add({"rate": 1, "depth": 1, "kind": 1}, 0), ValueError, "kind must be one of"),
        (lambda c: c.add({"rate": 1, "depth": 1}, 0), ValueError, "structure"),
    ],
)
def test_a_mistake_is_named_and_changes_nothing(act, error, words, tmp_path):
    campaign = ejs.Campaign(ejs.Space.of(NAMED), budget=9, path=(path := tmp_path / "lab.sqlite"))
    first, second, third = campaign.ask(3)
    campaign.tell(first.id, 0.5)
    campaign.fail(second.id, "spilt")
    before = path.read_bytes()
    with pytest.raises(error, match=words):
        act(campaign)
    assert path.read_bytes() == before and campaign.pending == [third]
    assert [row["error"] for row in campaign.result().calls()] == ["", "spilt"]


@pytest.mark.parametrize(
    ("variables", "keywords", "words"),
    [
        (NAMED | {"rate": ejs.Real(1e-4, 10, log=True)}, {}, "rate's upper is 1, not 10"),
        (NAMED | {"rate": ejs.Real(1e-4, 1)}, {}, "rate's log is True, not False"),
        (NAMED | {"depth": ejs.Real(1, 9)}, {}, "depth's kind is 'integer', not 'real'"),
        (NAMED | {"kind": ejs.Choice([7, None, "a"])}, {}, "kind's options"),
        (NAMED | {"more": ejs.Real(0, 1)}, {}, "it has no variable more"),
        ({"rate": NAMED["rate"]}, {}, "it has the variable depth too"),
        (NAMED, {"maximize": True}, "its maximize"),
        (NAMED, {"constraints": True}, "its constraints"),
        (NAMED, {"algorithm": "de"}, "another algorithm, Auto"),
    ],
)
def test_another_campaigns_file_is_refused_with_the_difference(variables, keywords, words, tmp_path):
    ejs.Campaign(ejs.Space.of(NAMED), budget=9, path=(path := tmp_path / "lab.sqlite")).ask()
    before = path.read_bytes()
    with pytest.raises(ValueError, match=words):
        ejs.Campaign(ejs.Space.of(variables), budget=99, path=path, **keywords)
    assert path.read_bytes() == before


def test_a_file_that_is_no_campaign_or_a_newer_one_is_left_alone(tmp_path):
    def database(name, statement):
        with sqlite3.connect(tmp_path / name) as connection:
            connection.execute(statement)
        connection.close()

    ejs.Campaign(BOX, budget=9, path=tmp_path / "newer").ask(5)
    (tmp_path / "cut").write_bytes((tmp_path / "newer").read_bytes()[:5_000])
    (tmp_path / "text").write_text("id,fun\n1,2\n" * 20)
    database("newer", "UPDATE settings SET value = '2' WHERE name = 'version'")
    database("other", "CREATE TABLE samples (name)")
    for name, words in {
        "cut": "damaged",
        "text": "not an evojax",
        "newer": "upgrade",
        "other": "database",
    }.items():
        before = (tmp_path / name).read_bytes()
        with pytest.raises(ValueError, match=words):
            ejs.Campaign(BOX, budget=9, path=tmp_path / name).ask()
        assert (tmp_path / name).read_bytes() == before


def test_a_search_that_another_release_saved_begins_anew_from_the_trials(tmp_path):
    from evojax_suite.storage.campaigns import packed

    played(ejs.Campaign(BOX, DE, budget=60, path=(path := tmp_path / "lab.sqlite")), bowl)
    with sqlite3.connect(path) as connection:
        connection.execute("UPDATE search SET value = ? WHERE name = 'state'", [packed({"old": np.ones(2)})])
    connection.close()
    campaign = ejs.Campaign(BOX, DE, budget=250, path=path)
    assert len(played(campaign, bowl)) == 190 and campaign.result().fun < 0.1


def test_a_search_goes_on_although_every_third_answer_is_lost():
    campaign, told = ejs.Campaign(BOX, DE, budget=200), []
    while trials := campaign.ask(6):
        told += [campaign.tell(trial, bowl(trial.x)) for trial in trials if trial.id % 3]
    with campaign._desk.synced():
        assert campaign._desk.file.setting("batch")["number"] > 6


def test_the_file_keeps_its_target_and_a_pickle_opens_it_again(tmp_path):
    ejs.Campaign(BOX, budget=9, target=1, path=tmp_path / "lab").add([0, 0, 0], 0.5)
    copy = pickle.loads(pickle.dumps(ejs.Campaign(BOX, budget=9, path=tmp_path / "lab")))
    assert copy.ask() == [] and copy.result().status == Status.TARGET


def test_under_noise_the_last_trials_wait_for_the_others_and_keep_to_the_constraints():
    campaign = ejs.Campaign(BOX, budget=24, noisy=True, constraints=lambda x: [x[0], -9], keep_feasible=True)
    trials = campaign.ask(24)
    assert len(trials) == 17 and campaign.ask() == []
    for trial in trials:
        campaign.tell(trial, bowl(trial.x))
    last = campaign.ask(24)
    assert len(last) == 7 and len({trial.x.tobytes() for trial in last}) == 1 and last[0].x[0] <= 0


def test_known_points_are_free_and_added_ones_count():
    x = np.random.default_rng(0).uniform(-5, 5, (20, 3)).astype("f")
    campaign = ejs.Campaign(BOX, budget=6, known=(x, [*map(bowl, x)]), target=1e-3)
    assert campaign.result().fun == min(map(bowl, x)) and campaign.result().evaluations == 0
    campaign.add([0, 0, 0], 14.0)
    assert min(bowl(trial.x) for trial in campaign.ask(2)) < 0.5  # which blind points would hardly be
    assert campaign.add(np.array([1, -2, 3]), 0.0) == 24
    assert campaign.ask() == [] and campaign.result().status == Status.TARGET
    assert campaign.result().evaluations == 2 and campaign.result().x.tolist() == [1, -2, 3]


@pytest.mark.parametrize("how", ["told", "function", "kept"])
def test_constraints_and_maximising(how):
    def limits(x):
        return [x[0] - 0.0, -x[2]]

    keywords = (
        {"constraints": True} if how == "told" else {"constraints": limits, "keep_feasible": how == "kept"}
    )
    campaign = ejs.Campaign(BOX, budget=40, maximize=True, **keywords)
    asked = played(campaign, lambda x: (-bowl(x), limits(x)) if how == "told" else -bowl(x), 2)
    result = campaign.result()
    assert len(asked) == result.evaluations == 40 and -1.3 < result.fun <= -1 and result.violation == 0
    assert all(max(limits(trial.x)) <= 0 for trial in asked) == (how == "kept")
    if how == "told":
        with pytest.raises(ValueError, match=r"2 value\(s\) of constraints, got 3"):
            campaign.add([0, 0, 0], (1.0, [0, 0, 0]))


def test_several_objectives_give_the_front_of_all_that_was_told():
    def both(x):
        return np.array([bowl(x), -bowl(x + 1)])

    campaign = ejs.Campaign(BOX, budget=50, maximize=[False, True])
    values = np.array([both(trial.x) for trial in played(campaign, both, 3)])
    front, result = moocore.filter_dominated(values, maximise=[False, True]), campaign.result()
    np.testing.assert_array_equal(result.fun[np.asarray(result.valid)], front[np.argsort(front[:, 0])])
    # On the true front, the two distances add up to that between the centres.
    assert len(front) > 8 and np.median(np.sqrt(abs(front)).sum(1)) < 1.2 * 3**0.5


def test_a_small_space_is_used_up_without_a_repeat():
    campaign = ejs.Campaign(ejs.Space.box(0, 2, dim=3, integer=True), "gp", budget=100)
    assert len({trial.x.tobytes() for trial in played(campaign, bowl, 5)}) == 27
    assert campaign.result().evaluations == 27 and campaign.result().status == Status.CONVERGED


def test_before_any_sound_answer_the_result_says_so():
    campaign = ejs.Campaign(BOX, budget=12)
    assert np.isnan(campaign.result().fun) and campaign.result().calls() == []
    played(campaign, lambda x: np.nan)
    assert campaign.result().status == Status.NO_FINITE_VALUE and campaign.result().evaluations == 12


def test_aux_belongs_to_the_best_point_and_is_stored_without_a_pickle(tmp_path, monkeypatch):
    monkeypatch.setattr(pickle, "loads", None)
    played(
        ejs.Campaign(BOX, budget=6, has_aux=True, path=tmp_path / "a"),
        lambda x: (bowl(x), {"twice": 2 * x, "by": "é"}),
    )
    shutil.copy(tmp_path / "a", tmp_path / "b")
    result = ejs.Campaign(BOX, budget=6, has_aux=True, path=tmp_path / "b").result()
    assert result.aux["by"] == "é" and np.array_equal(result.aux["twice"], 2 * result.x)


@pytest.mark.optimised
def test_under_noise_the_value_is_a_mean_of_fresh_draws_at_a_good_point():
    errors, truths = [], []
    for key in range(6):
        rng, campaign = np.random.default_rng(key), ejs.Campaign(BOX, budget=70, noisy=True, key=key)
        played(campaign, lambda x, rng=rng: bowl(x) + 2 * rng.normal(), 3)
        result = campaign.result()
        truths.append(bowl(np.asarray(result.x)))
        errors.append((result.fun - truths[-1]) / result.standard_error)
    assert np.median(truths) < 1 and abs(np.mean(errors)) < 1.3 and np.max(np.abs(errors)) < 4


WORKER = """
import os, sys, evojax_suite as ejs
space, algorithm = ejs.Space.box(-5, 5, dim=3), ejs.algorithms.DE(population=12)
campaign = ejs.Campaign(space, algorithm, budget=10**6, path=sys.argv[1])
log = os.open(sys.argv[2], os.O_WRONLY | os.O_APPEND | os.O_CREAT)
while True:
    for trial in campaign.ask(2):
        os.write(log, f"asked {trial.id}\\n".encode())
        campaign.tell(trial.id, trial.id + 0.5)
        os.write(log, f"told {trial.id}\\n".encode())
"""


def test_four_processes_share_a_file_while_they_are_killed(tmp_path):
    path, log, generator = tmp_path / "lab.sqlite", tmp_path / "log", random.Random(0)
    log.touch()

    def begun():
        return subprocess.Popen([sys.executable, "-c", WORKER, path, log])

    workers = [begun() for _ in range(4)]
    try:
        for turn in range(int(os.environ.get("EVOJAX_SUITE_KILLS", 6))):
            size = log.stat().st_size + generator.randrange(500, 3_000)
            while log.stat().st_size < size:
                assert all(worker.poll() is None for worker in workers)
                time.sleep(0.01)
            workers[turn % 4].send_signal(signal.SIGKILL)
            workers[turn % 4].wait()
            workers[turn % 4] = begun()
    finally:
        for worker in workers:
            worker.kill()
            worker.wait()
    events = [line.split() for line in log.read_text().splitlines()]
    asked, told = ([int(id) for what, id in events if what == kind] for kind in ("asked", "told"))
    campaign = ejs.Campaign(BOX, DE, budget=10**6, path=path)
    kept, pending = [int(row["fun"]) for row in campaign.result().calls()], [t.id for t in campaign.pending]
    assert len(asked) == len({*asked}) and {*told} <= {*kept} <= {*asked}
    assert sorted(kept + pending) == [*range(1, campaign.ask()[0].id)]
    assert campaign.result().evaluations == len(kept)

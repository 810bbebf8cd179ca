"""Files that a release wrote keep opening, and its unfinished jobs keep resuming.

Never rewrite what is in `stored`. tests/support/released_jobs.py has the jobs, and writes a release's files.
"""

import json
import shutil
from pathlib import Path

import chex
import jax
import numpy as np
import pytest
import released_jobs as jobs
from released_jobs import CENTRE, bowl, fail_after, solve

import evojax_suite as ejs

FIRST, SECOND = (Path(__file__).parent / "stored" / commit for commit in ("8b0b6d3", "52ceb7e"))
RELEASES = sorted(path.parent for path in FIRST.parent.glob("*/checkpoints"))

every_release = pytest.mark.parametrize("release", RELEASES, ids=lambda release: release.name)
# An algorithm's tests share a worker, and so its compiled programs.
every_job = pytest.mark.parametrize(
    ("release", "job"),
    [
        pytest.param(
            release, job, id=f"{job}-{release.name}", marks=pytest.mark.xdist_group(job.split("+")[0])
        )
        for release in RELEASES
        for job in sorted(path.stem for path in release.glob("checkpoints/*.npz"))
    ],
)


def stored_result(release, job):
    return (ejs.ParetoResult if jobs.is_multi(job) else ejs.Result).load(release / "results" / f"{job}.npz")


def copied(release, job, folder):
    return shutil.copy(release / "checkpoints" / f"{job}.npz", folder)


@pytest.mark.filterwarnings("ignore:.*luckiest draw")
@every_job
def test_a_checkpoint_resumes_with_its_best_point_history_and_count(release, job, tmp_path):
    then, path, given = stored_result(release, job), copied(release, job, tmp_path), jobs.arguments(job)
    first = solve(job, checkpoint=path, callback=lambda _: True)
    assert np.all((first.evaluations > then.evaluations) & (first.evaluations < 2 * then.evaluations))
    if isinstance(then, ejs.Result) and "changes" not in given and then.standard_error is None:
        assert np.all((first.violation < then.violation) | (first.fun <= then.fun))

    now, budget = jax.device_get(solve(job, checkpoint=path)), given["budget"]
    assert np.all((now.evaluations == budget) | (now.status == ejs.Status.CONVERGED))
    assert np.all(now.evaluations <= budget) and not now.violation.any()
    past = int(then.evaluations.min()) * then.history["evaluations"].shape[1] // budget
    for field in ("evaluations", "fun"):
        np.testing.assert_array_equal(now.history[field][:, :past], then.history[field][:, :past])


@every_job
def test_a_result_loads_with_the_values_of_its_points(release, job):
    result, given = stored_result(release, job), jobs.arguments(job)
    rows = result.rows()
    assert {row["status"] for row in rows} == {"TIME" if "seconds" in given else "INTERRUPTED"}
    assert {row["run"] for row in rows} == {0, 1}
    if job == "de+changes" or (given.get("noisy") and result.standard_error is None):
        return  # the values are those of a moment, or of a draw
    centres = [4.0, 2.0] if job == "de+options" else [CENTRE] * 2
    for row in rows:
        if "choices" in job:
            expected = jobs.built(row, CENTRE)
        else:
            point = {"w": np.array([row["w[0,0]"], row["w[0,1]"]]), "b": row["b"]}
            expected = (jobs.two_bowls if jobs.is_multi(job) else bowl)(point, centres[row["run"]])
        values = [value for name, value in row.items() if name.startswith("fun")]
        noise = 0.01 * bool(given.get("noisy"))
        np.testing.assert_allclose(values, np.ravel(expected), rtol=1e-4, atol=1e-5 + noise)


@pytest.mark.parametrize(
    "job", [pytest.param(f"{name}+noisy", marks=pytest.mark.xdist_group(name)) for name in ("auto", "snes")]
)
def test_a_noisy_job_goes_on_to_a_measured_answer(job, tmp_path):
    assert np.all(stored_result(SECOND, job).standard_error < 0.01)
    result = solve(job, checkpoint=copied(SECOND, job, tmp_path))
    truth = jax.vmap(bowl, (0, None))(result.x, CENTRE)
    assert np.all(truth < 0.01) and np.all(abs(result.fun - truth - 0.005) < 4 * result.standard_error)


@pytest.mark.parametrize(
    "job", [pytest.param(f"{name}+choices", marks=pytest.mark.xdist_group(name)) for name in ("auto", "de")]
)
def test_remembered_calls_are_kept_and_not_made_again(job, tmp_path):
    def point(row):
        return row["material"], row["size"], row["count"]

    then, made = stored_result(SECOND, job).calls(), []
    fun = ejs.host(lambda x, centre: made.append(point(x)) or jobs.built(x, centre), remember=True)
    now = solve(job, fun=fun, checkpoint=copied(SECOND, job, tmp_path)).calls()
    for run in range(2):
        old, new = ([row for row in rows if row["run"] == run] for rows in (then, now))
        assert [{name: row[name] for name in old[0]} for row in new[: len(old)]] == old
    assert sorted(made) == sorted({*map(point, now)} - {*map(point, then)})


@pytest.mark.xdist_group("de")
def test_known_points_stay_part_of_a_job(tmp_path):
    path, (points, values) = copied(SECOND, "de+host+known", tmp_path), jobs.known_points()
    with pytest.raises(ValueError, match="different known"):
        solve("de+host+known", checkpoint=path, known=(points, values + 1))


@pytest.mark.xdist_group("nsga2-plus")
def test_the_first_default_for_several_objectives_goes_on_under_the_name_auto(tmp_path):
    by_default, by_name = (
        solve("nsga2-plus", algorithm=name, checkpoint=copied(FIRST, "nsga2-plus", tmp_path / name))
        for name in ("auto", "nsga2-plus")
    )
    chex.assert_trees_all_equal(by_default, by_name)


@pytest.mark.xdist_group("auto")
@every_release
def test_the_default_s_checkpoint_still_refuses_another_objective(release, tmp_path):
    with pytest.raises(ValueError, match="different objective"):
        solve("auto", fun=lambda x, centre: bowl(x, centre + 1), checkpoint=copied(release, "auto", tmp_path))


@pytest.mark.xdist_group("auto")
@every_release
def test_the_default_keeps_the_answers_of_an_unfinished_generation(release, tmp_path):
    then, path = np.load(release / "half-answered.npy"), shutil.copy(release / "half-answered.npz", tmp_path)
    _, opened = fail_after(0, path)
    assert opened.evaluations == len(then) and opened.fun == then.min()
    values, result = fail_after(None, path)
    assert len(then) + len(values) == result.evaluations == 100 and result.fun == min(*then, *values)


@pytest.mark.parametrize("job", jobs.halfway_jobs())
def test_a_host_job_keeps_the_answers_of_an_unfinished_generation(job, tmp_path):
    then = ejs.Result.load(SECOND / "halfway" / f"{job}-result.npz")
    path = shutil.copy(SECOND / "halfway" / f"{job}.npz", tmp_path)
    for _ in range(2):  # the second time it has been saved in today's version
        opened = jax.device_get(jobs.halfway(job, path, 0)[1])
        assert opened.evaluations.tolist() == then.evaluations.tolist()
        if then.standard_error is None:
            chex.assert_trees_all_close(*((r.x, r.fun, r.violation) for r in (opened, then)), rtol=1e-6)
        if "calls" in job:  # rows have gained columns since
            assert [{name: row[name] for name in then.calls()[0]} for row in opened.calls()] == then.calls()
    points, result = jobs.halfway(job, path, None)
    assert len(points) + then.evaluations.sum() == result.evaluations.sum() > 2 * then.evaluations.sum()
    assert "calls" not in job or len(result.calls()) == result.evaluations.sum()


@pytest.mark.parametrize("job", jobs.extreme_jobs())
def test_a_job_in_a_vast_box_or_with_many_variables_goes_on(job, tmp_path):
    then, given = ejs.Result.load(SECOND / "extremes" / f"{job}-result.npz"), jobs.extreme_jobs()[job]
    path = shutil.copy(SECOND / "extremes" / f"{job}.npz", tmp_path)
    first = solve(job, checkpoint=path, callback=lambda _: True, **given)
    assert np.all((first.evaluations > then.evaluations) & (first.fun <= then.fun))
    now = solve(job, checkpoint=path, **given)  # from a file in today's version
    assert np.all(now.evaluations == given.get("budget", jobs.BUDGET)) and np.all(now.fun <= first.fun)


@pytest.mark.xdist_group("de")
def test_a_noisy_checkpoint_of_version_1_says_that_it_goes_on_at_face_value(tmp_path):
    path = copied(FIRST, "de+options", tmp_path)
    for _ in range(2):  # the second time it has been saved in today's version
        with pytest.warns(UserWarning, match="luckiest draw"):
            assert solve("de+options", checkpoint=path).standard_error is None


@every_release
@pytest.mark.parametrize("study", ["study", "pareto-study"])
def test_a_study_folder_gives_the_same_rows_and_a_report(release, study, tmp_path):
    folder = shutil.copytree(release / study, tmp_path / study)
    then = json.loads((release / f"{study}-rows.json").read_text())
    for old, new in zip(then, ejs.study.Results.load(folder).rows(), strict=True):
        assert {name: new[name] for name in old} == pytest.approx(old, nan_ok=True)
    ejs.study.report(folder)
    assert then[0]["problem"] in (folder / "report" / "index.html").read_text()


@every_release
def test_a_design_goes_on_and_its_operator_loads(release, tmp_path):
    facts = np.load(release / "design-facts.npz")
    resumed = jobs.design(3, shutil.copy(release / "design.npz", tmp_path))
    assert resumed.generations == 3
    np.testing.assert_array_equal(resumed.history[:3], facts["history"])
    np.testing.assert_allclose(ejs.design.Operator.load(release / "operator.json").matrix, facts["matrix"])


@every_release
def test_run_prints_every_json_field_that_it_did(release):
    def fields(text):
        leaves = jax.tree.leaves_with_path(json.loads(text))
        return {(jax.tree_util.keystr(path), type(leaf)) for path, leaf in leaves}

    assert fields((release / "run.json").read_text()) <= fields(jobs.printed_json())

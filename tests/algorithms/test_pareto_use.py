"""`minimize_pareto` as a user meets it, on problems whose fronts are known in closed form."""

import chex
import jax.numpy as jnp
import numpy as np
import pytest

import evojax_suite as ejs


def test_constraints_integers_pytrees_directions_and_history_together():
    space = ejs.Space.box(
        {"crew": 1, "tuning": np.full(2, -3.0)},
        {"crew": 20, "tuning": 5.0},
        integer={"crew": True, "tuning": False},
    )

    def wages_and_output(x):
        return jnp.stack([1000 * x["crew"], jnp.sqrt(x["crew"]) - jnp.sum((x["tuning"] - 2) ** 2)])

    result = ejs.minimize_pareto(
        wages_and_output,
        space,
        budget=12_345,
        runs=2,
        maximize=[False, True],
        constraints=lambda x: jnp.stack([x["crew"] - 12, x["tuning"][0] - 1.5]),
        record=ejs.Record(("fun", "x"), points=4),
    )
    assert result.evaluations.tolist() == [12_345] * 2 and not result.violation.any()
    for run in (result.run(0), result.run(1)):
        crew = np.arange(1, 13)
        np.testing.assert_array_equal(run.x["crew"][run.valid], crew)
        np.testing.assert_allclose(
            run.fun[run.valid], np.stack([1000 * crew, crew**0.5 - 0.25], 1), atol=0.02
        )
    np.testing.assert_array_equal(result.history["fun"][:, -1], result.fun)
    np.testing.assert_array_equal(result.history["valid"][:, -1], result.valid)


def test_a_host_function_pays_for_mutants_only_when_they_occur_and_resumes(tmp_path):
    calls, algorithm = [], ejs.algorithms.make("mofa-tem-safe", population=10, archive=15)

    def fun(x):
        calls.append(x)
        return [np.sum((x - 1) ** 2), np.sum((x - 2) ** 2)]

    def call(**keywords):
        space = ejs.Space.box(-4, 4, dim=2)
        return ejs.minimize_pareto(
            ejs.host(fun), space, algorithm, budget=803, record="iteration", **keywords
        )

    whole = call()
    assert len(calls) == whole.evaluations == 803
    assert 803 / 20 < int(whole.history["iteration"][-1]) < 803 / 10 - 10
    assert whole.valid.all() and np.sqrt(whole.fun).sum(1).mean() < 1.05 * np.sqrt(2)  # near the segment

    calls.clear()
    stopped = call(checkpoint=tmp_path / "run.npz", callback=lambda so_far: so_far.evaluations > 300)
    assert stopped.status == ejs.Status.INTERRUPTED
    chex.assert_trees_all_equal(call(checkpoint=tmp_path / "run.npz"), whole)
    assert len(calls) == 803


def test_too_few_directions_are_refused():
    with pytest.raises(ValueError, match="population must be at least 5"):
        ejs.algorithms.make("moead", population=4).init(0, ejs.Space.box(0, 1, dim=6), 100, objectives=5)

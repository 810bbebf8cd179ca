"""Files that earlier releases wrote keep opening. Never rewrite those in `stored`; add others."""

import shutil
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import evojax_suite as ejs

STORED = Path(__file__).parent / "stored"


def solve(algorithm, **keywords):
    space = ejs.Space.box({"a": -1.0, "b": np.full(2, -4.0, np.float32)}, 5.0)
    fun = lambda x: (x["a"] - 2) ** 2 + jnp.sum(abs(x["b"] + 3))  # noqa: E731
    return ejs.minimize(fun, space, algorithm, budget=1_000, runs=2, record=4, **keywords)


@pytest.mark.parametrize("algorithm", ["auto", "de"])
def test_a_version_1_checkpoint_resumes(algorithm, tmp_path):
    path, seen = shutil.copy(STORED / f"checkpoint-1-{algorithm}.npz", tmp_path), []
    result = solve(algorithm, checkpoint=path, callback=seen.append)
    assert np.all(seen[0].evaluations > 300) and np.all(result.evaluations == 1_000)
    assert np.all(result.fun < seen[0].fun)


def test_a_version_1_result_loads():
    result = ejs.Result.load(STORED / "result-1.npz")
    np.testing.assert_allclose(
        result.fun, (result.x["a"] - 2) ** 2 + abs(result.x["b"] + 3).sum(1), rtol=1e-5
    )
    assert result.evaluations.tolist() == [300, 300] and result.history["fun"].shape == (2, 4)


def test_a_version_1_study_folder_is_reported(tmp_path):
    folder = shutil.copytree(STORED / "study-1", tmp_path / "study")
    ejs.study.report(folder)
    assert "sphere" in (folder / "report" / "index.html").read_text()


def counts(path, **keywords):
    fun = lambda x: jnp.stack([x.sum(), jnp.sum((x - 6) ** 2)])  # noqa: E731
    space, algorithm = ejs.Space.box([0] * 3, 9, integer=True), ejs.algorithms.AutoPareto(population=20)
    return ejs.minimize_pareto(fun, space, algorithm, budget=2_000, checkpoint=path, **keywords)


def test_a_version_2_front_of_integers_goes_on_to_the_whole_of_it(tmp_path):
    result = counts(shutil.copy(STORED / "checkpoint-2-pareto-integers.npz", tmp_path))
    assert result.evaluations == 2_000 and result.fun[result.valid, 0].tolist() == [*range(19)]

import numpy as np
import pytest

import evojax_suite as ejs
from evojax_suite.papers.q_gaussian import published, tables
from evojax_suite.papers.q_gaussian.experiment import ANISOTROPIC, Experiment
from evojax_suite.study.metrics.dynamic import measure


def test_de_follows_moving_peaks_better_than_random_search_does_in_numpy():
    problem = ejs.problems.make("moving-peaks")
    measures = measure(problem, "de", budget=50_000, runs=2, record=ejs.Record(at=5_000 * np.arange(1, 11)))
    np.testing.assert_allclose(measures.best_before_change, measures.result.history["fun"].mean(1), rtol=1e-5)
    assert np.all(measures.offline_error > measures.best_before_change)

    x, peaks = np.random.default_rng(0).uniform(0, 100, (10, 5_000, 1, 5)), problem.data
    position, height, width = (np.asarray(a)[:10, None] for a in (peaks.position, peaks.height, peaks.width))
    error = height.max(2) - (height - width * np.linalg.norm(x - position, axis=3)).max(2)
    assert measures.offline_error.mean() < np.minimum.accumulate(error, 1).mean() / 1.5


def test_a_stationary_problem_is_refused():
    with pytest.raises(ValueError, match="dynamic"):
        measure(ejs.problems.make("sphere"), "de", budget=100)


def test_qgep_is_near_the_papers_mean_on_rotated_rastrigin():
    scores = Experiment(runs=4, key=0).scores("qGEP", "f3", 100, 0.3)
    assert 1 / 1.6 < scores.mean() / published.TABLE_2["f3", 100, 0.3][0][2] < 1.6


def test_a_table_names_the_cells_that_miss():
    class ThriceTooHighForCEP:
        runs = 3

        def scores(self, name, *row):
            mean = published.TABLE_2[row][0][ANISOTROPIC.index(name)]
            return mean * (3 if name == "CEP" else 1) * np.array([0.999, 1, 1.001])

    table, cells, _ = tables.means(ThriceTooHighForCEP(), (100,), isotropic=False)
    assert [row[-1] for row in table.rows] == ["CEP"] * 9
    assert table.rows[0][-3:-1] == ["-+", "--"]
    assert (cells.ours, cells.holds) == ("18 of 27 cells", False)

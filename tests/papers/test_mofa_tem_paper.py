import types

import numpy as np
import pytest
from matplotlib.figure import Figure

from evojax_suite.papers._settings import Settings
from evojax_suite.papers.mofa_tem import figures, published, reproduce, trials
from evojax_suite.study.metrics import statistics

PROTOCOL = trials.Protocol(population=50, archive=100, iterations=300)


def test_the_printed_ranks_follow_from_table_3_but_not_from_table_5():
    third, fifth = (statistics.friedman([*t.values()]).ranks for t in (published.TABLE_3, published.TABLE_5))
    np.testing.assert_allclose(third, published.RANKS_3, atol=0.006)
    assert abs(fifth - published.RANKS_5).max() > 1


def test_the_columns_marked_as_copies_are_copies():
    for name, row in published.TABLE_5.items():
        assert row[:3] == published.TABLE_3[name][3:]
        copied = [published.mark(5, name, column) == "‡" for column in published.COLUMNS_5[:4]]
        assert copied == [True, True, True, False]


def test_table_5_labels_its_stand_ins_and_draws_no_verdict_from_them(monkeypatch):
    def run(algorithm, *_):
        final = np.array([1.0, 2.0]) * {"mofa-nds": 1, "mofa-maximin": 2}.get(algorithm, 3)
        return types.SimpleNamespace(final=final, at_par=final)

    monkeypatch.setattr(trials, "run", run)
    measured, printed, rank, _, untested = reproduce(Settings(quick=True, only=("table-5",)))
    cells = dict(zip(measured.columns, measured.rows[0], strict=True))
    assert cells["mofa-nds (stand-in for MONSFA)"].startswith("1.50e+00")
    assert cells["mofa-maximin (stand-in for HVMA-M)"].startswith("3.00e+00")
    assert "stand-in" in measured.note and "stand-in for MONSFA" in rank.ours
    assert printed.columns[1:] == [*published.COLUMNS_5] and untested.holds is None


@pytest.mark.optimised
def test_table_3_is_reached_and_a_shift_undoes_it():
    found = {name: trials.run("mofa-tem", name, PROTOCOL, 4, 0) for name in ("zdt1", "zdt2", "zdt1-shifted")}
    for name in ("zdt1", "zdt2"):
        assert found[name].final.mean() == pytest.approx(published.TABLE_3[name][-1], rel=0.2)
        assert found[name].evaluations[-1] == 30_000
    assert found["zdt1-shifted"].final.mean() > 3 * found["zdt1"].final.mean()

    fronts, curves = Figure(), Figure()
    figures.fronts("zdt1", found, fronts)
    figures.convergence({"zdt": found}, curves)
    fronts.draw_without_rendering()
    assert len(fronts.axes) == len(curves.axes[0].lines) == 3

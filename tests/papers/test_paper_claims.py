"""The papers' verdicts, from made-up runs whose outcome is known."""

import types

import numpy as np
import pytest

import evojax_suite as ejs
from evojax_suite.papers import autov, comparison, fireworks, mofa_tem, q_gaussian
from evojax_suite.papers._settings import Settings
from evojax_suite.papers.q_gaussian import claims
from evojax_suite.study.output.findings import Claim

SPREAD = np.linspace(0.99, 1.01, 10)


def verdicts(findings):
    return [finding.holds for finding in findings if isinstance(finding, Claim)]


def test_the_comparison_papers_claims_follow_the_numbers():
    # Functions: paraboloid, Rastrigin, discus, Xin-She Yang. Algorithms: CDE, ADE, CMAES, FCMAES, SPSO, IPSO.
    times, costs = np.outer([1, 3, 2, 4], [4, 6, 3, 1, 2, 5]), np.outer([1, 3, 2, 4], [4, 3, 2, 1, 6, 5])
    assert verdicts(comparison.time_claims(times)) == [True] * 5
    assert verdicts(comparison.time_claims(1 / times)) == [False] * 5
    assert verdicts(comparison.evaluation_claims(costs)) == [True] * 6
    assert verdicts(comparison.evaluation_claims(1 / costs)) == [False] * 6


@pytest.mark.parametrize(("tfwa", "tally"), [(0.5, "3/0/0"), (9, "0/0/3")])
def test_the_fireworks_claims_follow_the_numbers(tfwa, tally):
    errors = np.array([np.outer([tfwa, 1, 2, 3, 4], SPREAD)] * 3)
    table, *others = fireworks.findings("cec2013", [1, 6, 7], errors)
    assert table.rows[-1][2:] == [tally] * 4
    assert verdicts(others) == [tfwa < 1] * 4


@pytest.mark.parametrize("factor", [1, 2])
def test_the_q_gaussian_rankings_need_the_papers_means(factor):
    def scores(name, *row):
        return factor * SPREAD * claims.published.TABLE_2[row][0][claims.ANISOTROPIC.index(name)]

    assert verdicts(claims.rankings(types.SimpleNamespace(scores=scores))) == [factor == 1] * 3


def test_mofa_tems_own_table_3_bears_out_its_rank_but_not_its_lead(monkeypatch):
    def run(algorithm, name, *_):
        final = SPREAD * mofa_tem.published.TABLE_3[name][mofa_tem.published.COLUMNS_3.index(algorithm)]
        return types.SimpleNamespace(final=final, at_par=final * (1e3 if algorithm == "mofa-tem" else 1))

    monkeypatch.setattr(mofa_tem.trials, "run", run)
    assert verdicts(mofa_tem.reproduce(Settings(only=("table-3",)))) == [True, False, True, False]


@pytest.mark.parametrize(
    ("paper", "home", "entry"),
    [
        (autov, autov.common, "minimize"),
        (mofa_tem, mofa_tem.trials, "minimize_pareto"),
        (q_gaussian, q_gaussian.experiment, "minimize"),
    ],
    ids=["autov", "mofa-tem", "q-gaussian"],
)
def test_ctrl_c_stops_a_reproduction_before_it_reports_runs_cut_short(paper, home, entry, monkeypatch):
    cut_short = types.SimpleNamespace(status=np.array([ejs.Status.BUDGET, ejs.Status.INTERRUPTED]))
    monkeypatch.setattr(home, entry, lambda *arguments, **keywords: cut_short)
    with pytest.raises(KeyboardInterrupt):
        next(paper.reproduce(Settings(runs=2)))

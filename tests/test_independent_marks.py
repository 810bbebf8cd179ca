"""The contract counts an independent check only if it runs."""

from pathlib import Path

MARKED = """
import pytest

independent = pytest.mark.independent

@independent("run", "not among the cases")
@pytest.mark.parametrize("name", ["run", "not marked"])
def test_runs(name): pass

@independent("a")
@pytest.mark.skip
def test_skipped(): pass

@independent("b")
def test_lacks_its_peer(): pytest.importorskip("no_such_peer")

@independent("c")
@pytest.mark.xfail
def test_is_known_to_fail(): assert False

# @independent("in a comment")

def test_counted(independently_checked): assert independently_checked == {"run", "a", "b", "c"}
"""


def test_one_that_is_skipped_fails_and_one_that_is_not_collected_does_not_count(pytester, monkeypatch):
    monkeypatch.setenv("PYTEST_DISABLE_PLUGIN_AUTOLOAD", "1")
    pytester.makeconftest((Path(__file__).parent / "support" / "independent.py").read_text("utf-8"))
    pytester.makepyfile(MARKED)
    pytester.runpytest_subprocess().assert_outcomes(passed=3, failed=2, errors=1)

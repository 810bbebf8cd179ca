"""A pytest plugin: which algorithms are checked against something independent, by a test that really runs."""

import pytest

CHECKED = pytest.StashKey[set]()


def checked_by(item):
    """If a test takes its algorithm as `name`, each case vouches for that one alone."""
    names = {name for mark in item.iter_markers("independent") for name in mark.args}
    parameters = item.callspec.params if hasattr(item, "callspec") else {}
    return names & {parameters["name"]} if "name" in parameters else names


@pytest.hookimpl(tryfirst=True)  # before any test is deselected
def pytest_collection_modifyitems(config, items):
    config.stash[CHECKED] = set().union(*map(checked_by, items))


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_makereport(item):
    report = yield
    if report.skipped and checked_by(item):
        report.outcome, report.longrepr = "failed", "An independent check may neither be skipped nor fail."
        vars(report).pop("wasxfail", None)
    return report


@pytest.fixture
def independently_checked(pytestconfig):
    if pytestconfig.args_source == pytestconfig.ArgsSource.ARGS:
        pytest.skip("only some files were collected; choose tests with -k instead")
    return pytestconfig.stash[CHECKED]

"""A pytest plugin: which tests run where, and in what order."""

import pytest

# The files that get each mark, by folder. pyproject.toml says what the marks mean.
MARKED = {
    "slow": {
        "campaign": "*",
        "algorithms": "auto beside_peers cliffs discrete diversity eggroll gp large_scale local networks "
        "pareto_default pareto_use",
        "cli": "cli_studies device_command",
        "core": "noise rewrite",
        "design": "design_search invariance",
        "papers": "autov_paper mofa_tem_paper",
        "released": "early_files stored_files",
        "runner": "asynchronous checkpoint devices diverse guest keep_feasible least_squares limits pairs "
        "parts pipelines run_spaces simulators staleness workers",
        "storage": "cache",
        "study": "dynamic_measures study_compare",
        "tests": "benchmarks notebooks",
    },
    "newest": {
        "kernels": "*",
        "runner": "accelerator_paths devices guest host limits minimize parts staleness waves workers",
        "storage": "*",
        "tests": "jax_private",
    },
    "oldest": {"cli": "run_command", "kernels": "*", "runner": "checkpoint parts"},
}
# These groups take longest, so none is left to run alone at the end.
FIRST = ["auto", "test_auto", "test_simulators", "test_guest", "test_notebooks", "test_noise", "de"]


def pytest_addoption(parser):
    parser.addoption("--all", action="store_true", help="run the slow tests too")


def place(item):
    group = item.get_closest_marker("xdist_group").args[0]
    return [*FIRST, group].index(group), group


@pytest.hookimpl(wrapper=True)
def pytest_collection_modifyitems(config, items):
    for item in items:
        if not item.get_closest_marker("xdist_group"):  # a file's tests share compiled programs
            item.add_marker(pytest.mark.xdist_group(item.path.stem))
        for mark, folders in MARKED.items():
            files = folders.get(item.path.parent.name, "")
            if files == "*" or item.path.stem.removeprefix("test_") in files.split():
                item.add_marker(mark)
    items.sort(key=place)
    yield
    has_paths = config.args_source == config.ArgsSource.ARGS
    if not (config.option.all or config.option.keyword or config.option.markexpr or has_paths):
        config.hook.pytest_deselected(items=[item for item in items if item.get_closest_marker("slow")])
        items[:] = [item for item in items if not item.get_closest_marker("slow")]

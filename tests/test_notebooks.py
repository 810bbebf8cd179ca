"""Every notebook runs, draws, and is stored small and free of anything from the machine that ran it."""

import json
import re
from importlib.util import find_spec
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
PINNED = "gymnax_policy"  # gymnax holds JAX back

# What each notebook's text claims, in terms of its variables.
CLAIMS = {
    "control_policy": lambda v: v["height"][-20:].min() > 0.9,
    "gymnax_policy": lambda v: v["ours"][:, -1].mean() > -100 and v["theirs"][:, -1].mean() > -150,
    "fitting_an_ode": lambda v: v["fitted"] == pytest.approx(v["truth"], rel=0.1),
    "many_seeds": lambda v: np.median(v["results"]["DE"].fun) < np.median(v["results"]["PSO"].fun),
    "mapping_an_arm": lambda v: v["archive"].qd_score(2) > v["archives"]["map-elites"].qd_score(2).max(),
    "moving_optimum": lambda v: np.allclose(v["result"].best().x, v["optimum"](11), atol=0.01),
    "parameter_sweep": lambda v: (
        v["maps"]["along the axes"][0].min() < 1e-3 and v["maps"]["rotated"].min(1).argmin() == 5
    ),
    "tuning_optax": lambda v: v["after"][-1] < 0.8 * v["before"][-1],
    "two_objective_design": lambda v: v["chosen"]["height"] > 9.9 and v["chosen"]["violation"] == 0,
}


@pytest.mark.usefixtures("usual_promotion")
@pytest.mark.filterwarnings("ignore:.*non-interactive")
@pytest.mark.parametrize(
    "path",
    [
        pytest.param(path, id=path.stem, marks=[pytest.mark.oldest] * (path.stem == PINNED))
        for path in NOTEBOOKS
    ],
)
def test_notebook_runs(path, tmp_path, monkeypatch):
    if path.stem == PINNED and not find_spec("gymnax"):
        pytest.skip("needs the gymnax extra, which .ci/run installs beside the oldest JAX")
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("Agg")
    variables = {"__name__": "__main__"}
    try:
        with plt.rc_context():
            for number, cell in enumerate(json.loads(path.read_bytes())["cells"]):
                if cell["cell_type"] == "code":
                    exec(compile("".join(cell["source"]), f"{path.name}, cell {number}", "exec"), variables)
        assert plt.get_fignums()
    finally:
        plt.close("all")
    assert CLAIMS[path.stem](variables)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebook_is_stored_with_its_plots_and_no_paths(path):
    text = path.read_text(encoding="utf-8")
    assert '"image/png"' in text and len(text) < 300_000
    assert not re.search(r"""[ "'(]/(tmp|home|work|root|usr|Users)/|"output_type": "error\"""", text)

"""Whatever would change a cell's numbers changes its fingerprint, and little else does."""

import sys

import jax
import numpy as np
import optax
import pytest

import evojax_suite as ejs
from evojax_suite.study.spec.fingerprint import fingerprint
from evojax_suite.study.spec.study import make_study

SOURCE = """
import functools, threading
from concurrent.futures import ThreadPoolExecutor
import jax, jax.numpy as jnp, numpy as np

DATA = {"y": np.arange(3.0), "tags": {"a", "b"}}
POOL, LOCK = ThreadPoolExecutor(1), threading.Lock()

class Model:
    gain = 2
    def __init__(self):
        self.offset = 5
    @property
    def scale(self):
        return self.gain * 7

MODEL = Model()

@jax.jit
def helper(x, power=4):
    return jnp.cos(x) ** power

def make(weight):
    def loss(x):
        with LOCK:
            return POOL and weight * sum(helper(x - y) for y in DATA["y"]) * MODEL.scale + MODEL.offset
    return loss

loss = functools.partial(make(11))
"""


def of(source):
    names = {"__name__": "notebook"}
    exec(source, names)
    return fingerprint("loss", names["loss"])


def test_the_same_code_and_data_give_the_same_fingerprint():
    assert of(SOURCE) == of("unrelated = 1\n# a comment\n" + SOURCE)


@pytest.mark.parametrize(
    "edit",
    [("3.0", "4.0"), ("gain = 2", "gain = 3"), ("= 5", "= 6"), ("* 7", "* 8"), ("=4", "=2"), ("cos", "sin"),
     ("(11)", "(12)"), ("x - y", "x + y"), ('"b"', '"c"')],
)  # fmt: skip
def test_any_edit_that_the_function_can_see_changes_it(edit):
    assert edit[0] in SOURCE
    assert of(SOURCE.replace(*edit)) != of(SOURCE)


def test_options_and_schedules_count():
    schedules = [optax.linear_schedule(2.0, end, 10) for end in (1.0, 1.0, 0.5)]
    digests = [fingerprint("", ejs.algorithms.make("pso", c1=c1)) for c1 in (*schedules, 1.0, 1.5)]
    assert digests[0] == digests[1] and len(set(digests)) == 4


def test_what_cannot_be_read_is_never_taken_for_the_same():
    stream = (number for number in range(3))
    with pytest.warns(UserWarning, match="loss holds a generator"):
        assert fingerprint("loss", lambda x: next(stream)) != fingerprint("loss", lambda x: next(stream))


@pytest.mark.parametrize("edited", ["objective.py", "at_top.py", "inside.py", "loaded.txt", "named.txt"])
def test_a_users_files_count(edited, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", sys.path.copy())
    objective = (
        "import pathlib, at_top\nSHIFT = float(pathlib.Path(__file__).with_name('loaded.txt').read_text())\n"
        "def loss(x):\n    import inside\n    return at_top.A * inside.B * (x - SHIFT).sum() + 1"
    )
    files = {"objective.py": objective, "at_top.py": "A = 1", "inside.py": "B = 1"}
    for name, text in (files | {"loaded.txt": "1", "named.txt": "1"}).items():
        (tmp_path / name).write_text(text)
    problem = {"name": "objective.py:loss", "lower": [0], "upper": [1], "files": ["named.txt"]}

    def digest():
        with jax.enable_x64(True):
            made = make_study({"algorithms": "de", "problems": problem, "budget": 9}, tmp_path)
        for name in ("objective", "at_top"):
            sys.modules.pop(name)
        return made.problems[0].fingerprint

    before = digest()
    assert digest() == before
    (tmp_path / edited).write_text((tmp_path / edited).read_text() + "0")
    assert digest() != before


def test_every_setting_of_a_problem_counts():
    base = {"name": np.sum, "lower": 0, "upper": 1, "dims": 2, "budget": 9}
    changes = [{}, {"upper": 2}, {"dims": 3}, {"budget": 10}, {"runs": 2}, {"maximize": True}, {"host": True}]
    changes += [{"optimum": 0}, {"integer": True}, {"constraints": np.sin}, {"changes": {"every": 3}}]
    problems = [base | change | {"label": str(number)} for number, change in enumerate([*changes, {}])]
    problems += [{"name": "sphere", "label": f"s{n}", "instances": [n], "budget": 9} for n in (1, 2)]
    with jax.enable_x64(True):
        digests = [
            task.fingerprint for task in make_study({"algorithms": "de", "problems": problems}, None).problems
        ]
    assert len(set(digests)) == len(digests) - 1
    assert digests[0] == digests[len(changes)]  # only the label differs

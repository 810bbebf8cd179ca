"""The loop that accelerators take, forced on a CPU."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import evojax_suite as ejs
from evojax_suite.kernels.platforms import as_accelerator

SPACE = ejs.Space.box(-5.0, 5.0, dim=4)


def steps(x):
    """Whole numbers, so that no order of adding changes a value."""
    return jnp.sum(jnp.round(64 * (x - 1)) ** 2)


@pytest.fixture(autouse=True)
def fused(monkeypatch):
    monkeypatch.setattr("evojax_suite.engine.plan._SMALL_BUDGET", 0)


@pytest.mark.parametrize("keywords", [{"budget": 1_013}, {"budget": 9_000, "target": 300.0}], ids=str)
def test_a_stretch_that_outlasts_a_run_changes_nothing(keywords):
    def run():
        return ejs.minimize(steps, SPACE, "de", runs=3, record=8, **keywords)

    with as_accelerator(True):
        stretched = run()
    chex.assert_trees_all_equal(stretched, run())
    assert np.all(stretched.evaluations == 1_013) or np.all(stretched.status == ejs.Status.TARGET)


def test_the_forced_loop_is_a_stretch_of_fixed_length():
    def loops():
        program = jax.jit(lambda key: ejs.minimize(steps, SPACE, "de", budget=1_000, runs=3, key=key).fun)
        return program.lower(0).compile().as_text()

    with as_accelerator(True):
        assert '"known_trip_count":{"n":"16"}' in loops()
    assert '"known_trip_count":{"n":"16"}' not in loops()

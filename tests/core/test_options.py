import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import evojax_suite as ejs
from evojax_suite.core import validation

DE = ejs.algorithms.DE


def test_names_ignore_case_and_dashes():
    assert type(ejs.algorithms.make("CMA_es")) is ejs.algorithms.CMAES
    assert ejs.algorithms.make("D-E", population=1e2) == DE(population=100)


def test_numbers_are_leaves_and_sizes_are_structure():
    assert jax.tree.leaves(DE(f=0.3, cr=0.2)) == [0.3, 0.2]
    assert jax.tree.structure(DE(f=0.3)) == jax.tree.structure(DE())
    assert jax.tree.structure(DE(population=7)) != jax.tree.structure(DE())


def test_a_schedule_is_read_at_the_generation():
    now = DE(f=optax.linear_schedule(1.0, 0.0, 10)).at(4, np.float32)
    assert now.f == pytest.approx(0.6) and now.cr.dtype == np.float32


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ejs.algorithms.make("cmeas"), "did you mean 'cmaes'"),
        (lambda: DE(populaton=5), "did you mean 'population'"),
        (lambda: DE(population=3), "DE's population must be a whole number of at least 4, got 3"),
        (lambda: DE(cr=1.5), "cr must be a finite number of at least 0 and at most 1, got 1.5"),
        (lambda: DE(cr=ejs.per_run([0.5, -1])), "cr must be a finite number"),
        (lambda: DE(f="big"), "f must be a number or an optax schedule"),
        (lambda: DE(f=[0.1, 0.2]).at(0, np.float32), "sweep it with jax.vmap or per_run"),
        (lambda: ejs.algorithms.CMAES(active="no"), "active must be True or False"),
        (lambda: ejs.algorithms.make("ipop-cmaes", doublings=20), "doublings must be .* 0 to 12, got 20"),
        (lambda: jax.jit(lambda size: DE(population=size))(jnp.int32(5)), "cannot be traced"),
    ],
)
def test_bad_options_are_refused(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


@pytest.mark.parametrize(
    "value",
    [2.5, True, "3", None, 0, -1, 2**31, pytest.param(10**400, id="vast"), float("nan"), float("inf")],
)
def test_counts_must_be_whole_and_in_range(value):
    with pytest.raises((ValueError, TypeError), match="budget must be a whole number"):
        validation.whole_number("budget", value)

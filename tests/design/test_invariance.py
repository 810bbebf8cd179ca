import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import evojax_suite as ejs
from evojax_suite.design import Operator, algorithm_check, check_algorithm, check_operator
from evojax_suite.extend import Optimizer, random
from evojax_suite.operators.variation import polynomial_mutation, sbx


def exact(found):
    return found.translation, found.scale, found.rotation


def biases(found):
    return found.origin_bias, found.centre_bias


SECTION_II = {
    "SBX": (lambda key, x, space: sbx(key, x[0], x[1], space, rate=1, truncate=False), (True, True, False)),
    "SBX'": (ejs.algorithms.SBXPrime().vary, (False, True, False)),
    "DE": (lambda key, x, space: x[0] + 0.5 * (x[1] - x[2]), (True, True, True)),
    "FEP": (lambda key, x, space: x[0] + 3 * random.cauchy(key, x[0].shape), (True, False, False)),
}


@pytest.mark.parametrize("name", SECTION_II)
def test_operators_get_the_verdicts_of_section_ii(name):
    operator, expected = SECTION_II[name]
    found = check_operator(jax.jit(operator))
    assert exact(found) == expected
    assert found.rotation_in_distribution == (name == "DE")
    assert biases(found) == (name == "SBX'", False)
    if name == "SBX'":
        assert found.figures["origin_bias"] == pytest.approx(0.9, abs=0.01)


WEIGHTS = st.lists(st.floats(-2, 2), min_size=2, max_size=2)


@given(WEIGHTS, st.just(0.0) | st.floats(0.001, 1) | st.floats(-1, -0.001))
def test_theorem_3_a_weighted_sum_is_translation_invariant_only_if_the_weights_sum_to_one(others, excess):
    weights = np.array([1 + excess - sum(others), *others])
    found = check_operator(lambda key, x, space: np.tensordot(weights, x, 1))
    assert exact(found) == (excess == 0, True, True)


@given(WEIGHTS, st.floats(0.01, 1))
def test_theorem_3_weights_that_differ_between_variables_lose_rotation_alone(others, spread):
    others = np.array(others)[:, None, None] + spread * np.linspace(0, 1, 6)
    found = check_operator(lambda key, x, space: x[0] + np.sum(others * np.diff(x, axis=0), 0))
    assert exact(found) == (True, True, False)


@pytest.mark.parametrize(
    ("form", "draws", "turns"),
    [("h4", "offspring", True), ("h4", "variable", False), ("h3", "offspring", False)],
)
def test_only_draws_for_each_offspring_without_the_bounds_are_rotation_invariant(form, draws, turns):
    matrix = np.random.default_rng(0).uniform(size=(3, 5 if form == "h4" else 4))
    found = check_operator(Operator(matrix=matrix, form=form, draws=draws))
    assert exact(found) == (True, True, turns)
    assert biases(found) == (False, False)


def test_a_round_gaussian_step_is_rotation_invariant_only_in_distribution():
    found = check_operator(lambda key, x, space: x[0] + jax.random.normal(key, x[0].shape), parents=1)
    assert (found.rotation, found.rotation_in_distribution) == (False, True)


def test_a_pull_to_the_centre_is_found_although_it_is_invariant():
    found = check_operator(lambda key, x, space: 0.95 * x[0] + 0.05 * space.centre)
    assert (found.translation, found.scale, *biases(found)) == (True, True, False, True)
    fair = check_operator(jax.jit(lambda key, x, space: polynomial_mutation(key, x[0], space)))
    assert biases(fair) == (False, False)


class Inward(Optimizer):
    """A user's algorithm with two flaws: absolute steps, and a drift to the centre."""

    def start(self, key, run):
        return (), run.space.sample(key, 8)

    def propose(self, key, state, run):
        step = 0.01 * random.normal(key, (8, run.space.dim), run.space.dtype)
        return (), (run.best.x + run.space.centre)[None] / 2 + step

    def update(self, key, state, told, run):
        return ()


@pytest.mark.parametrize(
    ("algorithm", "expected"),
    [
        (ejs.algorithms.DE(population=12, cr=1), (True, True, True, True, False, False)),
        (ejs.algorithms.SBXPrime(population=12), (False, True, False, False, True, False)),
        (ejs.algorithms.CMAES(), (True, True, False, True, False, False)),
        (Inward(), (True, False, False, True, False, True)),
    ],
    ids=lambda value: type(value).__name__,
)
def test_whole_algorithms(algorithm, expected):
    assert check_algorithm(algorithm) == ejs.design.Invariances(*expected, figures={})


def test_a_habit_that_never_varies_does_not_hide_one_that_differs():
    first, second = [np.zeros(40), np.arange(40)], [np.zeros(40), np.arange(40) + 40]
    tied, differing = algorithm_check._p_values(first, second)
    assert tied == 1 and differing < 1e-10


def test_refusals():
    with pytest.raises(TypeError, match="operator must be"):
        check_operator("sbx")
    with pytest.raises(ValueError, match=r"shaped like parents\[0\]"):
        check_operator(lambda key, x, space: x[0, 0])
    with pytest.raises(ValueError, match="finite"):
        check_operator(lambda key, x, space: x[0] * jnp.nan)
    with pytest.raises(TypeError, match="one objective"):
        check_algorithm("nsga2")

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import evojax_suite as ejs
from evojax_suite.algorithms.programming.ep import most_wins
from evojax_suite.core.score import Population, Score
from evojax_suite.core.state import Run
from evojax_suite.kernels import random

pytestmark = pytest.mark.usefixtures("usual_promotion")

ROWS, DIM = 4000, 4


@pytest.mark.parametrize("size", [26, 300])
def test_the_tournament_equals_bouts_fought_one_by_one(size):
    select = jax.jit(lambda key, value, violation: most_wins(key, Score.of(value, violation), size // 2, 10))
    for seed in range(10):
        generator, key = np.random.default_rng(seed), random.as_key(seed)
        value = generator.integers(0, size // 2, size).astype(np.float32)  # with ties
        violation = (seed % 2 * generator.integers(0, 3, size)).astype(np.float32)
        merit = 1000 * violation + value
        opponents = np.sort(merit)[np.asarray(random.integers(key, (10, size), size))]
        wins = (merit <= opponents).sum(0)
        np.testing.assert_array_equal(select(key, value, violation), np.lexsort((merit, -wins))[: size // 2])


def first_children(name, **options):
    """The parents' strategy, the children's, and the steps between them."""
    ep = ejs.algorithms.make(name, population=ROWS, **options).at(0, np.float32)
    space, zero = ejs.Space.box(-100.0, 100.0, dim=DIM), jnp.int32(0)
    run = Run(
        space=space, budget=zero, evaluations=zero, generation=zero, best=Population.unscored(space.centre)
    )

    @jax.jit
    def breed():
        state, parents = ep.start(random.as_key(1), run)
        state, children = ep.propose(random.as_key(2), state, run)
        return state.strategy, state.offspring, children - parents

    return jax.device_get(breed())


def follows(sample, law):
    return stats.kstest(np.ravel(sample).astype(float), law.cdf).pvalue > 0.005


@pytest.mark.independent("gep")
def test_gep_steps_by_the_childs_log_normal_sigma():
    parents, children, steps = first_children("gep", sigma=3)
    assert np.all(parents.sigma == 3) and np.all(children.q == 1)
    assert follows(steps / children.sigma, stats.norm())
    wanted = 1 / (2 * DIM) + np.eye(DIM) / (2 * np.sqrt(DIM))
    np.testing.assert_allclose(np.cov(np.log(children.sigma / 3).T), wanted, atol=0.025)


@pytest.mark.independent("fep")
def test_fep_steps_by_the_parents_sigma():
    parents, children, steps = first_children("fep", sigma=1, random_sigma=True, sigma_min=0.5)
    assert follows(parents.sigma, stats.uniform()) and children.sigma.min() == 0.5
    assert follows(steps / parents.sigma, stats.cauchy())


@pytest.mark.independent("icep")
def test_icep_draws_one_length_along_a_uniform_direction():
    parents, children, steps = first_children("icep")
    np.testing.assert_allclose(parents.sigma, 0.05 * 200 * np.sqrt(DIM))
    length = np.linalg.norm(steps / children.sigma, axis=1)
    assert follows(length, stats.halfcauchy())
    assert follows(((steps / children.sigma)[:, 0] / length) ** 2, stats.beta(0.5, (DIM - 1) / 2))


@pytest.mark.independent("cep", "igep", "iqgep")
@pytest.mark.parametrize(
    ("name", "options", "law"),
    [
        ("cep", {}, stats.halfcauchy()),
        ("igep", {}, stats.halfnorm()),
        ("iqgep", {"q": 2.0, "q_rate": 0.0}, stats.halfcauchy()),
    ],
)
def test_the_other_mutations_lengths(name, options, law):
    _, children, steps = first_children(name, **options)
    z = steps / children.sigma
    assert follows(abs(z) if name == "cep" else np.linalg.norm(z, axis=1), law)


@pytest.mark.independent("qgep")
def test_qgep_steps_by_the_childs_clipped_q():
    _, children, steps = first_children("qgep", sigma=3)
    assert children.q.min() == np.float32(0.9) and children.q.max() == 2.5
    heaviest = children.q == 2.5
    assert heaviest.mean() == pytest.approx(stats.norm.sf(np.log(2.5), scale=5 / np.sqrt(DIM)), abs=0.025)
    assert follows((steps / children.sigma)[heaviest], stats.t(1 / 3))


@pytest.mark.parametrize(
    "options", [{"q_max": 3}, {"q_min": np.float32(2), "q_max": 1.5}, {"sigma": 0}, {"mutation": "levy"}]
)
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        ejs.algorithms.make("qgep", **options)

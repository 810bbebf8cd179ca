"""CMA-ES, its restarts and TFWA, against pycma, closed forms and known evaluation counts."""

import chex
import cma
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import evojax_suite as ejs
from evojax_suite.algorithms.restarts import restart as restarts
from evojax_suite.algorithms.strategies import cmaes
from evojax_suite.core.score import Population, Score
from evojax_suite.core.state import Run
from evojax_suite.operators.gaussian import Rates


@jax.jit(static_argnums=(0, 1))
def rates_and_weights(population, dim):
    rates = Rates.of(population, dim)
    return rates, rates.weights(jnp.arange(population), jnp.result_type(float))


@jax.jit
def learnt(distribution, z, y, values, space):
    search = cmaes.CMAState(distribution=distribution, z=z, y=y)
    return cmaes.learn(search, Score.of(values), Rates.of(*z.shape), space).distribution


def quadratic(x, transform, condition):
    return jnp.sum(condition ** np.linspace(0, 1, len(x)) * transform(x) ** 2)


def evaluations_on_sphere_and_ellipsoid(algorithm, runs):
    problem = ejs.problems.make("ellipsoid", dim=10, instance=2, rotate=True)
    args = (problem.data, ejs.per_run(np.repeat([1.0, 1e6], runs)))
    result = ejs.minimize(
        quadratic, problem.space, algorithm, budget=40_000, runs=2 * runs, args=args, target=1e-8
    )
    assert np.all(result.status == ejs.Status.TARGET)
    return np.median(result.evaluations.reshape(2, runs), 1)


@pytest.mark.parametrize(("population", "dim"), [(10, 10), (15, 40), (100, 30)])
def test_weights_and_covariance_rates_equal_pycmas(population, dim):
    theirs = cma.CMAEvolutionStrategy(np.zeros(dim), 1, {"popsize": population, "verbose": -9}).sp
    ours, weights = rates_and_weights(population, dim)
    np.testing.assert_allclose(weights, theirs.weights, atol=2e-6)
    np.testing.assert_allclose([ours.c_1, ours.c_mu, ours.c_c], [theirs.c1, theirs.cmu, theirs.cc], rtol=1e-6)


def test_factor_update_agrees_with_the_covariance_update(x64):
    generator, dim, (rates, weights) = np.random.RandomState(0), 12, jax.device_get(rates_and_weights(11, 12))
    space, z = ejs.Space.around(np.zeros(dim), 1.0), generator.standard_normal((11, dim))
    factor = np.eye(dim) + 0.3 * generator.standard_normal((dim, dim))
    y = z @ factor
    old = jax.jit(cmaes.isotropic)(np.zeros(dim), 0.3, space).replace(factor=factor, age=np.int32(50))
    new = jax.device_get(learnt(old, z, y, np.arange(11.0), space))

    path = np.sqrt(rates.c_c * (2 - rates.c_c) * rates.mu_eff) * np.maximum(weights, 0) @ y
    bounded = np.where(weights < 0, weights * dim / (z**2).sum(1), weights)
    before = factor.T @ factor
    tutorial = (1 - rates.c_1 - rates.c_mu * weights.sum()) * before + rates.c_1 * np.outer(path, path)
    tutorial += rates.c_mu * (bounded * y.T) @ y
    scaled = new.factor * new.deviation / float(jax.jit(Rates.step_factor)(rates, new.path_sigma))
    second_order = (tutorial - before) @ np.linalg.solve(before, tutorial - before) / 4
    np.testing.assert_allclose(scaled.T @ scaled, tutorial + second_order, atol=1e-8)


@pytest.mark.independent("cmaes")
def test_cmaes_needs_about_as_many_evaluations_as_pycma(x64):
    problem = ejs.problems.make("ellipsoid", dim=10, instance=2, rotate=True)
    shift, rotation = np.asarray(problem.data.shift), np.asarray(problem.data.rotation)

    def pycma(condition, seed):
        start = np.random.RandomState(seed).uniform(-100, 100, 10)
        options = {"seed": seed, "verbose": -9, "ftarget": 1e-8, "bounds": [-100, 100]}
        weights = condition ** np.linspace(0, 1, 10)
        strategy = cma.CMAEvolutionStrategy(start, 60, options)
        return strategy.optimize(lambda x: weights @ (rotation @ (x - shift)) ** 2).countevals

    theirs = [np.median([pycma(condition, seed) for seed in range(1, 6)]) for condition in (1, 1e6)]
    assert np.all(evaluations_on_sphere_and_ellipsoid("cmaes", 24) <= 1.15 * np.array(theirs))


def test_cmaes_finds_optima_on_faces_and_in_corners():
    beyond = np.where(np.arange(20) < [[1], [10], [20]], 6.0, 0.3 * np.arange(20) - 2)
    beyond[:, ::2] *= -1

    def fun(x, centre):
        return jnp.sum((x - centre) ** 2 - (jnp.clip(centre, -5, 5) - centre) ** 2)

    space = ejs.Space.box(-5.0, 5.0, dim=20)
    result = ejs.minimize(fun, space, "cmaes", budget=20_000, runs=3, args=(ejs.per_run(beyond),))
    np.testing.assert_allclose(result.x, np.clip(beyond, -5, 5), atol=1e-3)


@pytest.mark.optimised
def test_cmaes_makes_progress_in_a_thousand_variables_with_half_the_optimum_on_the_bounds():
    optimum = np.clip(np.random.RandomState(0).uniform(-2, 2, 1000), -1, 1).astype(np.float32)
    space = ejs.Space.box(-1.0, 1.0, dim=1000)
    result = ejs.minimize(lambda x: jnp.sum((x - optimum) ** 2), space, "cmaes", budget=15_000, record=True)
    assert result.fun < 0.15 * result.history["fun"][0]


@pytest.mark.usefixtures("usual_promotion")
def test_a_generation_told_in_blocks_equals_one_told_whole(x64):
    space, key = ejs.Space.around(np.arange(4.0), 1.0), np.array([1, 2], np.uint32)

    def block(restart, ask):
        best = Population.unscored(space.centre)
        run = Run(space=space, budget=ask, evaluations=ask, generation=ask, best=best)
        x = restarts.propose(restart, run)
        values = jnp.round(x[:, 0] ** 2, 1)  # with ties
        return restarts.update(key, restart, Score.of(values), run), (x, values)

    @jax.jit
    def in_blocks():
        first = restarts.first(key, 0.3, space, width=6, doublings=3).replace(level=jnp.int32(2))
        return first.distribution, *jax.lax.scan(block, first, jnp.arange(4, 8, dtype=np.int32))

    start, restart, (x, values) = jax.device_get(in_blocks())
    z = (x.reshape(24, 4) - start.mean) / start.deviation
    whole = learnt(start, z, z, values.ravel(), space)
    chex.assert_trees_all_close(restart.distribution, whole, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("name", ["ipop-cmaes", "bipop-cmaes"])
def test_restarts_solve_rastrigin_each_run_on_its_own_schedule(name):
    problem = ejs.problems.make("rastrigin", dim=4, instance=3, rotate=True)
    result = ejs.minimize(problem, algorithm=name, budget=60_000, runs=8, record=("population",))
    population = np.asarray(result.history["population"])
    assert np.median(result.fun) < 1e-4
    assert np.all(result.evaluations == 60_000) and np.all(population.max(1) >= 64)
    assert len({tuple(row) for row in population}) > 1
    assert np.all(np.diff(population) >= 0) == (name == "ipop-cmaes")

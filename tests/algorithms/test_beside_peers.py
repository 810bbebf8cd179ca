"""Whole runs beside another library's, at equal settings."""

import functools

import cma
import cmaes
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from crfmnes import CRFMNES
from pymoo.algorithms.moo.moead import MOEAD
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.algorithms.moo.nsga3 import NSGA3
from pymoo.algorithms.moo.rvea import RVEA
from pymoo.algorithms.moo.sms import SMSEMOA
from pymoo.indicators.igd import IGD
from pymoo.optimize import minimize
from pymoo.problems import get_problem
from pymoo.util.ref_dirs import get_reference_directions
from scipy.optimize import differential_evolution

import evojax_suite as ejs

independent = pytest.mark.independent
CENTRE, WEIGHTS = np.linspace(-2, 3, 10), np.logspace(0, 4, 10)


def ellipsoid(x):
    return (WEIGHTS * (x - CENTRE) ** 2).sum(-1)


@independent("de")
def test_de_converges_at_the_rate_of_scipys(x64):
    def scipy(seed):
        first = np.random.default_rng(seed).uniform(-5, 5, (50, 10))
        settings = {"mutation": 0.5, "recombination": 0.9, "updating": "deferred", "vectorized": True}
        settings |= {"init": first, "maxiter": 149, "tol": 0, "polish": False, "seed": seed}
        return differential_evolution(
            lambda x: ellipsoid(x.T), [(-5, 5)] * 10, (), "rand1bin", **settings
        ).fun

    de = ejs.algorithms.DE(population=50)
    ours = ejs.minimize(ellipsoid, ejs.Space.box(-5.0, 5.0, dim=10), de, budget=7_500, runs=15).fun
    # Both fall by some eight orders of magnitude.
    assert abs(np.median(np.log10(ours)) - np.median(np.log10([scipy(seed) for seed in range(9)]))) < 0.5


@independent("sep-cmaes")
@pytest.mark.parametrize(
    ("name", "most"), [("sep-cmaes", 1.25), ("ipop-cmaes", 1.15), ("bipop-cmaes", 1.15), ("auto", 0.5)]
)
def test_evaluations_to_a_target_are_at_most_so_many_times_pycmas(name, most, x64):
    def pycma(seed):
        options = {"seed": seed, "verbose": -9, "ftarget": 1e-8, "CMA_diagonal": name == "sep-cmaes"}
        start = np.random.default_rng(seed).uniform(-5, 5, 10)
        return cma.CMAEvolutionStrategy(start, 3.0, options).optimize(ellipsoid).countevals

    space, algorithm = ejs.Space.box(-5.0, 5.0, dim=10), ejs.algorithms.make(name, sigma=0.3)
    ours = ejs.minimize(ellipsoid, space, algorithm, budget=10_000, runs=9, target=1e-8).evaluations
    assert np.median(np.asarray(ours)) <= most * np.median([pycma(seed) for seed in range(1, 4)])


TURN = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))[0]
RASTRIGIN, ELLIPSOID, LONG = (10.0, np.ones(4)), (0.0, np.logspace(0, 6, 4)), 30_000


def rotated(x, ripple, weights, xp=jnp):
    z = (x - np.linspace(-2, 3, 4)) @ TURN
    return (weights * z**2 + ripple * (1 - xp.cos(2 * np.pi * z))).sum(-1)


@functools.cache
def pycma_with_restarts(bipop, is_rippled):
    """Its mean evaluations to 1e-8, or to the end of the budget."""

    def fun(rows):
        return rotated(np.array(rows), *(RASTRIGIN if is_rippled else ELLIPSOID), np).tolist()

    def run(seed):
        start = functools.partial(np.random.default_rng(seed).uniform, -5, 5, 4)
        options = {"seed": seed, "verbose": -9, "verb_log": 0, "ftarget": 1e-8}
        options |= {"maxfevals": LONG, "bounds": [-5, 5]}
        _, strategy = cma.fmin2(None, start, 3.0, options, restarts=9, bipop=bipop, parallel_objective=fun)
        return min(strategy.countevals, LONG)

    return np.mean([*map(run, range(1, 16 if is_rippled else 4))])


@independent("ipop-cmaes", "bipop-cmaes", "auto")
@pytest.mark.optimised
@pytest.mark.usefixtures("usual_promotion", "x64")
@pytest.mark.parametrize(
    ("name", "is_rippled", "most"),
    [("ipop-cmaes", True, 1.2), ("bipop-cmaes", True, 1.2), ("auto", True, 0.85), ("auto", False, 0.5)],
)
def test_a_rotated_problem_takes_at_most_so_many_times_as_long_as_pycma_with_restarts(name, is_rippled, most):
    """One search all but never solves Rastrigin's function. A run that fails counts as its budget."""
    space, landscape = ejs.Space.box(-5, 5, dim=4), RASTRIGIN if is_rippled else ELLIPSOID
    ours = ejs.minimize(rotated, space, name, budget=LONG, runs=128, args=landscape, target=1e-8)
    spent = np.where(ours.status == ejs.Status.TARGET, ours.evaluations, LONG)
    assert spent.mean() <= most * pycma_with_restarts(name != "ipop-cmaes", is_rippled) < 0.9 * LONG


@independent("crfmnes")
def test_crfmnes_takes_its_authors_steps_from_the_same_draws(x64, monkeypatch):
    optimizer = ejs.algorithms.CRFMNES(population=12)
    state = optimizer.init(0, ejs.Space.around(np.zeros(10), 0.05), 10**6)
    state = optimizer.tell(state, ellipsoid(np.asarray(state.x)))  # its first pair is the start, and ties
    ours = jax.tree.map(lambda leaf: np.array(leaf)[:, None], state.search)
    sigma = np.exp(np.log(ours.deviation).mean()) * (1 + np.sum(ours.v**2)) ** (1 / 20)
    theirs = CRFMNES(10, lambda x: ellipsoid(x[:, 0]), ours.mean, sigma, 12, v=ours.v)
    theirs.D, theirs.ps, theirs.pc = (
        ours.deviation / sigma,
        ours.path_sigma,
        ours.path_c * ours.deviation / sigma,
    )
    for _ in range(60):
        monkeypatch.setattr(np.random, "randn", lambda *_, z=state.search.z: np.array(z).T)
        theirs.one_iteration()
        state = optimizer.tell(state, ellipsoid(np.asarray(state.x)))
    ours = state.search
    expected = np.hstack([theirs.m, theirs.v, theirs.sigma * theirs.D]).T
    np.testing.assert_allclose([ours.mean, ours.v, ours.deviation], expected, rtol=1e-6)


@independent("lra-cmaes")
def test_lra_cmaes_slows_down_under_noise_as_its_authors_does(x64):
    def sphere(x):
        return ((x - CENTRE) ** 2).sum(-1)

    def theirs(seed):
        noise, strategy = np.random.default_rng(seed), cmaes.CMA(np.zeros(10), 2.0, lr_adapt=True, seed=seed)
        for _ in range(400):
            strategy.tell([(x, sphere(x) + noise.normal()) for x in [strategy.ask() for _ in range(10)]])
        return sphere(strategy.mean), strategy._eta_mean, strategy._eta_Sigma

    fields, space = ("mean", "eta_mean", "eta_covariance"), ejs.Space.around(np.zeros(10), 2.0)
    fun = lambda x, key: sphere(x) + jax.random.normal(key)  # noqa: E731
    history = ejs.minimize(fun, space, "lra-cmaes", budget=4_000, runs=32, noisy="raw", record=fields).history
    mean, *rates = (np.asarray(history[field][:, -1]) for field in fields)
    ratios = np.median([sphere(mean), *rates], 1) / np.median([theirs(seed) for seed in range(7)], 0)
    assert np.all((ratios > 0.5) & (ratios < 1.6))


@independent("nsga2", "nsga2-plus", "nsga3", "moead", "sms-emoa", "rvea")
@pytest.mark.parametrize("name", ["nsga2", "nsga2-plus", "nsga3", "moead", "sms-emoa", "rvea"])
def test_a_front_is_as_near_to_the_true_one_as_pymoos(name):
    directions = get_reference_directions("das-dennis", 3, n_partitions=7)
    peers = {"nsga3": NSGA3(directions), "moead": MOEAD(directions, n_neighbors=20)}
    peer = (peers | {"sms-emoa": SMSEMOA(36), "rvea": RVEA(directions)}).get(name, NSGA2(36))
    theirs = get_problem("dtlz2", n_var=12, n_obj=3)
    distance = IGD(theirs.pareto_front(get_reference_directions("das-dennis", 3, n_partitions=30)))
    fronts = [
        minimize(theirs, peer, ("n_eval", 2_880), seed=seed).F for seed in range(2 if name == "moead" else 4)
    ]

    problem, algorithm = ejs.problems.make("dtlz2", dim=12), ejs.algorithms.make(name, population=36)
    ours = ejs.minimize_pareto(problem, algorithm=algorithm, budget=2_880, runs=8)
    distances = [
        distance(fun[valid]) for fun, valid in zip(np.asarray(ours.fun), np.asarray(ours.valid), strict=True)
    ]
    assert np.median(distances) <= 1.1 * np.mean([distance(front) for front in fronts])


@independent("lq-cmaes")
def test_lq_cmaes_needs_about_as_many_evaluations_as_pycmas(x64):
    def valley(x):
        return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()

    def pycma(seed):
        options = {"seed": seed, "ftarget": 1e-8, "maxfevals": 2_000, "verbose": -9, "verb_log": 0}
        return cma.fmin_lq_surr2(valley, np.zeros(5), 0.5, options)[1].countevals

    ours = ejs.minimize(
        valley, ejs.Space.around(np.zeros(5), 0.5), "lq-cmaes", budget=2_000, runs=9, target=1e-8
    )
    # Plain CMA-ES needs four times as many.
    assert np.median(ours.evaluations) == pytest.approx(np.median([*map(pycma, range(1, 6))]), rel=0.35)

"""Many variables, many bounds, vast boxes, failed calls and float32's equalities."""

import zlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import evojax_suite as ejs
from evojax_suite import Status
from evojax_suite.algorithms.portfolio.headway import Headway
from evojax_suite.algorithms.strategies import lm_maes
from evojax_suite.core.score import Population, Score
from evojax_suite.core.state import Run

pytestmark = pytest.mark.usefixtures("usual_promotion", "x64")


def rosenbrock(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


@pytest.mark.independent("l-bfgs")
@pytest.mark.parametrize(("algorithm", "dim"), [("bfgs", 60), ("l-bfgs", 60), ("auto", 201)])
def test_many_active_bounds_take_about_as_many_calls_as_l_bfgs_b(algorithm, dim):
    load, values = np.random.default_rng(1).normal(0.02, 0.2, dim), []

    def energy(f):
        return 1.01 * f @ f - f[1:] @ f[:-1] - load @ f

    peer = scipy.optimize.minimize(
        lambda f: values.append(energy(f)) or values[-1], 0 * load, bounds=[(0, None)] * dim
    )
    target = 0.9999 * peer.fun
    budget = int(1.5 * np.argmax(np.array(values) < target))
    result = ejs.minimize(
        energy, ejs.Space.box(0, np.inf, x0=0 * load), algorithm, budget=budget, target=target
    )
    assert result.status == Status.TARGET


def test_l_bfgs_solves_a_transport_problem_as_linprog_does():
    costs, supply = np.random.default_rng(0).uniform(1, 9, (12, 18)), np.linspace(1, 3, 12)
    rows, columns = np.kron(np.eye(12), np.ones(18)), np.kron(np.ones(12), np.eye(18))
    peer = scipy.optimize.linprog(costs.ravel(), rows, supply, columns, np.ones(18))
    result = ejs.minimize(
        lambda x: (costs * x).sum(),
        ejs.Space.box(0 * costs, np.inf, x0=0 * costs),
        "l-bfgs",
        budget=3_000,
        constraints=lambda x: x.sum(1) - supply,
        equalities=lambda x: x.sum(0) - 1,
        equality_tolerance=1e-7,
    )
    assert result.violation == 0 and result.fun == pytest.approx(peer.fun, rel=1e-5)


@pytest.mark.independent("lm-maes")
def test_lm_maes_takes_the_papers_step():
    n, size, rng = 50, 10, np.random.default_rng(0)
    m, path, z, values = (
        rng.normal(size=(4, n)),
        rng.normal(size=n),
        rng.normal(size=(size, n)),
        rng.normal(size=size),
    )
    space = ejs.Space.around(np.zeros(n), 0.3)
    old = lm_maes.isotropic(space.start, 0.5, 4, space).replace(directions=m, path=path, age=np.int32(3))
    rows, new = jax.jit(
        lambda: (lm_maes.rows_of(old, z, space), lm_maes.adapted(old, z, Score.of(values), space))
    )()

    d = z
    for j in range(3):
        c_d = 1 / (1.5**j * n)
        d = (1 - c_d) * d + c_d * np.outer(d @ m[j], m[j])
    weights, best = np.log(5.5 / np.arange(1, 6)), np.argsort(values)[:5]
    weights /= weights.sum()
    step, c_sigma, c_c = (
        weights @ z[best] / np.linalg.norm(weights),
        2 * size / n,
        size / n / 4 ** np.arange(4)[:, None],
    )
    path = (1 - c_sigma) * path + np.sqrt(c_sigma * (2 - c_sigma)) * step
    np.testing.assert_allclose(rows, 0.5 * d)
    np.testing.assert_allclose(new.mean, 0.5 * weights @ d[best])
    np.testing.assert_allclose(new.directions, (1 - c_c) * m + np.sqrt(c_c * (2 - c_c)) * step)
    np.testing.assert_allclose(new.sigma, 0.5 * np.exp(c_sigma / 2 * (path @ path / n - 1)))


def test_a_descent_that_crawls_among_kinks_gives_up_its_turn():
    centre = np.random.default_rng(0).uniform(1, 3, 201)
    space, record = ejs.Space.box(0, np.inf, x0=0 * centre), ejs.Record("stage", points=20)
    result = ejs.minimize(
        lambda x: abs(jnp.diff(x - centre, prepend=0)).sum(), space, budget=60_000, record=record
    )
    assert result.history["stage"][0] == 7 and {0, 3} <= {*result.history["stage"].tolist()}


@pytest.mark.parametrize(
    ("values", "trails", "steady"),
    [((9, 8, 7), True, True), ((900, 30, 1), False, False), ((9, 9, 9), True, False)],
)
def test_a_stage_is_judged_by_its_last_windows(values, trails, steady):
    space, zero = ejs.Space.box(0, 1, dim=2), np.int32(0)
    run = Run(
        space=space,
        budget=zero + 9_000,
        evaluations=zero,
        generation=zero,
        best=Population.unscored(space.low),
    )
    headway = Headway.fresh(np.float64)
    for window, value in enumerate(values, 1):
        headway = headway.after(Score.of(np.array([value, 1e9])), 2_000 * window, run)
    assert (headway.trails(Score.of(np.zeros(1))[0]), headway.is_steady) == (trails, steady)


@pytest.mark.parametrize(
    ("lower", "upper", "x0", "size"),
    [
        (-1e20, 1e20, 0.5, 1),
        (0, 1e308, 0.5, 1),
        (-1e12, 1e12, 0.5, 1),
        (-1e300, 1e20, 0, 1e6),
        (0, 1e20, 0, 1e18),
        (-1e9, 1e9, 5e-10, 1e-9),
    ],
)
def test_a_vast_box_is_searched_at_the_size_of_the_answer(lower, upper, x0, size):
    space = ejs.Space.box(lower, upper, x0=x0, dim=2)
    result = ejs.minimize(
        lambda x, size: rosenbrock(x / size), space, budget=3_000, runs=3, args=(float(size),)
    )
    assert np.median(result.fun) < 1e-10


@pytest.mark.parametrize(("algorithm", "size"), [("auto", 1e6), ("de", 1e6), ("auto", 1), ("bfgs", 1)])
def test_a_wide_box_is_searched_both_near_x0_and_all_over(algorithm, size):
    def fun(x):
        z = x / size - 3.3
        return (z**2 + 3 * (algorithm != "bfgs") * (1 - np.cos(2 * np.pi * z))).sum()

    space = ejs.Space.box(0, 5e6 if size > 1 else 1e12, x0=0, dim=2)
    budget = {"auto": 1_500, "de": 5_000, "bfgs": 20}[algorithm]
    assert ejs.minimize(ejs.host(fun), space, algorithm, budget=budget).fun < 1e-3


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_any_finite_bound_is_accepted_and_no_sample_leaves_it(dtype):
    most = float(np.finfo(dtype).max)
    lower, upper = np.array([-1e308, 0, most / 2, 1e-30, -1e20]), np.array([1e308, 1e300, most, 1e308, 1e20])
    space = ejs.Space.box(lower, upper, log=np.arange(5) == 3, integer=np.arange(5) == 4, dtype=dtype)
    x = np.asarray(space.decode(space.sample(jax.random.PRNGKey(0), 50)), float)
    assert np.all((x >= lower) & (x <= upper)) and abs(x[:, [0, 4]]).max() < 10


@pytest.mark.parametrize("algorithm", ["bfgs", "auto"])
def test_a_fifth_of_the_calls_failing_costs_about_a_fifth(algorithm):
    def spent(share):
        def fun(x):
            fails = np.random.default_rng(zlib.crc32(x.tobytes())).random() < share
            rastrigin = ((x - 1) ** 2 + 10 - 10 * np.cos(2 * np.pi * (x - 1))).sum()
            return np.nan if fails else rastrigin if algorithm == "auto" else rosenbrock(x[:3] / 3)

        space = ejs.Space.box(-5, 5, dim=5)
        return np.median(
            ejs.minimize(ejs.host(fun), space, algorithm, budget=2_000, runs=9, target=1e-6).evaluations
        )

    assert spent(0.2) < 1.6 * spent(0) < 1_000


@pytest.mark.parametrize("wrap", [lambda fun: fun, ejs.host])
def test_an_equality_finer_than_float32_is_met_at_the_optimum_with_a_warning(wrap):
    w, space = np.arange(1, 5, dtype="f"), ejs.Space.box(-600, 600, dim=4, dtype=np.float32)
    with pytest.warns(UserWarning, match="equality_tolerance=0.0001 is met only by luck"):
        result = ejs.minimize(
            wrap(lambda x: (w @ x / 300, x @ x - 300**2)), space, "sqp", budget=1_000, runs=5, equalities=True
        )
    assert np.all(result.violation == 0) and np.median(result.fun) < 1e-3 - np.sqrt(30)

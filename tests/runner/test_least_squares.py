"""Fits, beside SciPy's and closed forms."""

import zlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import evojax_suite as ejs
from evojax_suite import Status

pytestmark = pytest.mark.usefixtures("usual_promotion")
TIMES, LOCAL = np.linspace(0, 5, 30), "gauss-newton"
DATA = 2 * np.exp(-TIMES) + 0.5 + np.random.default_rng(0).normal(0, 0.03, (3, 30))


def decay(p, y=DATA[0], xp=np):
    return p[0] * xp.exp(-p[1] * TIMES) + p[2] - y


def box(lower=0, upper=5, **keywords):
    return ejs.Space.box(lower, upper, dim=3, dtype=np.float64, **keywords)


def fitted(residuals=decay, space=None, algorithm=LOCAL, **keywords):
    """Jobs of one shape, which share their programs."""
    return ejs.least_squares(ejs.host(residuals), space or box(), algorithm, **{"budget": 300} | keywords)


def scipys(residuals=decay, **options):
    """The point, the sum and the covariance."""
    fit = scipy.optimize.least_squares(residuals, np.ones(3), "3-point", ftol=1e-14, xtol=1e-14, **options)
    return fit.x, 2 * fit.cost, np.linalg.inv(fit.jac.T @ fit.jac) * 2 * fit.cost / (len(fit.fun) - 3)


@pytest.mark.independent("gauss-newton")
@pytest.mark.parametrize("algorithm", ["auto", LOCAL])
def test_a_fit_is_scipys_and_every_call_is_counted(algorithm):
    calls, (x, least, covariance) = [], scipys()
    fit = fitted(lambda p: calls.append(p) or decay(p), algorithm=algorithm)
    assert len(calls) == fit.evaluations == 300 and fit.status == Status.BUDGET
    np.testing.assert_allclose([*fit.x, fit.fun], [*x, least], rtol=1e-5)
    np.testing.assert_allclose(fit.covariance, covariance, rtol=1e-3)
    np.testing.assert_array_equal(fit.residuals, decay(fit.x))


def test_many_data_sets_inside_jit_in_float32():
    space = ejs.Space.box({"height": 0, "rest": [0, 0]}, 5)

    @jax.jit
    def fits(data):
        def residuals(p, y):
            return {"misfit": decay([p["height"], *p["rest"]], y, jnp).reshape(5, 6)}

        return ejs.least_squares(residuals, space, LOCAL, budget=300, runs=3, args=(ejs.per_run(data),))

    fit = fits(DATA)
    for run, y in enumerate(DATA):
        x, _, covariance = scipys(lambda p, y=y: decay(p, y))
        own = fit.run(run)
        np.testing.assert_allclose([own.x["height"], *own.x["rest"]], x, rtol=1e-3)
        np.testing.assert_allclose(
            [own.x_std["height"], *own.x_std["rest"]], np.diag(covariance) ** 0.5, rtol=0.01
        )


def test_any_algorithm_gets_deviations_in_a_log_variable_s_own_units():
    fit = fitted(space=box(0.01, log=[True, True, False]), algorithm="cmaes", budget=1_500)
    np.testing.assert_allclose(fit.covariance, scipys()[2], rtol=1e-2)


@pytest.mark.parametrize("loss", ["huber", "soft_l1", "cauchy", "arctan"])
def test_a_robust_loss_is_scipys_and_its_variance_is_hubers(loss):
    from evojax_suite.core.losses import Loss

    def spoilt(p):
        return decay(p) + 3 * (np.arange(30) % 9 == 4)

    x, least, _ = scipys(spoilt, loss=loss, f_scale=0.1)
    own, residuals, h = Loss(loss, 0.1), spoilt(x), 1e-5
    assert own.total(residuals, np) == pytest.approx(least) == np.sum(own.tamed(residuals, np) ** 2)
    below, at, above = (own.total(residuals[:, None] + step, np) / 2 for step in (-h, 0, h))
    pull, bend = (above - below) / (2 * h), (above + below - 2 * at) / h**2
    expected = (1 + bend.var() / bend.mean() ** 2 / 10) ** 2 * (pull @ pull) / 27 / bend.mean() ** 2
    assert own.variance(residuals, 3, np) == pytest.approx(expected, rel=1e-3)
    if loss == "huber":
        fit = fitted(spoilt, loss=loss, f_scale=0.1)
        np.testing.assert_allclose([*fit.x, fit.fun], [*x, least], rtol=1e-4)
        jacobian = scipy.optimize.approx_fprime(x, spoilt)
        np.testing.assert_allclose(fit.covariance, expected * np.linalg.inv(jacobian.T @ jacobian), rtol=1e-2)


def test_a_variable_on_a_bound_has_no_deviation_and_the_others_take_it_as_given():
    with pytest.warns(UserWarning, match=r"NaN for x\[2\], on a bound"):
        fit = fitted(space=box(upper=[5, 5, 0.4]))
    _, covariance = scipy.optimize.curve_fit(lambda _, *p: decay([*p, 0.4]), TIMES, 0 * TIMES, [1, 1])
    assert fit.x[2] == 0.4 and np.isnan(fit.x_std[2])
    np.testing.assert_allclose(fit.covariance[:2, :2], covariance, rtol=1e-3)


@pytest.mark.parametrize("height", [lambda p: p[0] * p[2], lambda p: np.exp(p[0] - p[2]), lambda p: p[0]])
def test_variables_that_the_data_cannot_tell_have_infinite_deviations(height):
    once = ejs.algorithms.GaussNewton(restarts=False)  # a restart may end as well on a bound
    with pytest.warns(UserWarning, match=r"inf for .*x\[2\], which the data cannot tell"):
        fit = fitted(lambda p: decay([height(p), p[1], 0.5]), box(x0=[2, 1, 1.5]), once)
    _, covariance = scipy.optimize.curve_fit(lambda _, *p: decay([*p, 0.5]), TIMES, 0 * TIMES, [1, 1])
    assert np.isinf(fit.x_std).tolist() == [height([1, 1, 2]) != 1, False, True]
    assert fit.x_std[1] == pytest.approx(covariance[1, 1] ** 0.5, rel=0.02)


def test_an_equality_leaves_the_covariance_of_the_free_variables():
    fit = fitted(equalities=lambda p: p[0] + p[2] - 2.5, equality_tolerance=1e-8, budget=600)
    x, covariance = scipy.optimize.curve_fit(lambda _, a, b: decay([a, b, 2.5 - a]), TIMES, 0 * TIMES, [1, 1])
    all_three = np.array([[1, 0], [0, 1], [-1, 0]])
    np.testing.assert_allclose(fit.x[:2], x, rtol=1e-4)
    np.testing.assert_allclose(fit.covariance, all_three @ covariance @ all_three.T, rtol=1e-2)


def test_a_curved_valley_takes_tens_of_calls():
    def bennett(p):  # the form of NIST's Bennett5
        return -p[0] * (p[1] + 7 + TIMES) ** (-1 / p[2])

    truth = np.array([2500, 47, 0.93])
    fit = fitted(
        lambda p: bennett(p) - bennett(truth), box(0, [2e4, 500, 9], x0=[1200, 39, 1.08]), target=1e-14
    )
    assert fit.status == Status.TARGET and fit.evaluations < 200


@pytest.mark.filterwarnings("ignore")
def test_a_descent_along_an_endless_valley_gives_up_its_turn():
    def meyer(p):  # the form of NIST's MGH10
        return np.log(p[0] + 1e-300) + p[1] / (50 + 15 * TIMES + p[2])

    measured, space = np.exp(meyer([0.0056, 6200, 345])), box(0, [20, 4e6, 2.5e5], x0=[1e-40, 3e6, 3e4])
    fit = fitted(lambda p: np.exp(meyer(p)) - measured, space, "auto", budget=3_000, target=1e-3)
    assert fit.status == Status.TARGET


def test_failed_calls_cost_only_themselves_even_if_the_first_batch_fails():
    calls, (_, least, covariance) = [], scipys()

    def flaky(p):
        calls.append(p)
        return np.nan if len(calls) < 7 or len(calls) % 5 == 0 else decay(p)

    fit = fitted(flaky)
    assert len(calls) == fit.evaluations == 300 and fit.fun == pytest.approx(least)
    np.testing.assert_allclose(fit.covariance, covariance, rtol=1e-2)


@pytest.mark.parametrize(("jitter", "budget"), [(1e-5, 90), (1e-4, 300)])
def test_a_simulator_s_jitter_leaves_the_deviations_as_they_are(jitter, budget):
    def shaky(p):
        return decay(p) + np.random.default_rng(zlib.crc32(p.tobytes())).normal(0, jitter, 30)

    covariance, fit = scipys()[2], fitted(shaky, box(x0=np.ones(3)), budget=budget)
    np.testing.assert_allclose(fit.x_std, np.diag(covariance) ** 0.5, rtol=0.02)


@pytest.mark.filterwarnings("ignore:overflow")
@pytest.mark.parametrize(("offset", "upper"), [(0, 1e12), (1e6, 2e6)])
def test_the_deviations_depend_neither_on_the_box_nor_on_an_offset(offset, upper):
    x, _, covariance = scipys()
    shift = np.array([0, offset, 0])
    fit = fitted(lambda p: decay(p - shift), box(upper=upper, x0=x + shift))
    np.testing.assert_allclose(fit.x_std, np.diag(covariance) ** 0.5, rtol=0.01)


def test_a_loss_that_is_all_but_l1_has_the_median_s_variance():
    from evojax_suite.core.losses import Loss

    residuals = np.random.default_rng(0).normal(size=10_000)
    assert Loss("huber", 1e-5).variance(residuals, 1, np) == pytest.approx(np.pi / 2, rel=0.25)


def test_one_residual_for_three_variables_is_named():
    with pytest.warns(UserWarning, match="more residuals than variables, and there are 1"):
        fitted(lambda p: decay(p) @ decay(p), budget=60)


def test_a_stopped_fit_has_no_deviations_until_it_is_resumed_and_its_file_has_them(tmp_path):
    path = tmp_path / "job.npz"
    cut = fitted(checkpoint=path, callback=lambda so_far: so_far.evaluations > 288)
    assert cut.status == Status.INTERRUPTED and np.isnan(cut.x_std).all()
    fitted(checkpoint=path).save(tmp_path / "fit.npz")
    np.testing.assert_array_equal(ejs.Fit.load(tmp_path / "fit.npz").x_std, fitted().x_std)
    with pytest.raises(ValueError, match="different loss"):
        fitted(checkpoint=path, loss="huber")


def test_a_budget_too_small_for_deviations_says_so():
    with pytest.warns(UserWarning, match="too few evaluations"):
        assert fitted(budget=8).evaluations == 8


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"loss": "hubber"}, "huber"),
        ({"sigma": 0.03}, "divide each residual"),
        ({"f_scale": 0}, "f_scale must be one number above 0"),
        ({"residuals": lambda p: []}, "at least one number"),
        ({"residuals": lambda p: p + 1j}, "residuals must return real numbers"),
        ({"residuals": lambda p, sizes=iter(range(30, 99)): np.ones(next(sizes))}, "got 30 and then 31"),  # noqa: B008
    ],
)
def test_bad_input_is_named(keywords, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fitted(**keywords)

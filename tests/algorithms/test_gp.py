"""The Gaussian process beside textbook formulas and SciPy, and what `gp` finds with it."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

import evojax_suite as ejs
from evojax_suite.algorithms.bayesian import acquisition, process

pytestmark = pytest.mark.usefixtures("usual_promotion", "x64")
COUNT, ROOM = 14, 16


def covariance(shape, a, b):
    """The last variable is a choice."""
    weights, trend = np.exp(shape.relevance), np.exp(shape.trend)
    own, apart = weights[:-1], weights[-1] * (a[-1] != b[-1])
    a, b, unit = a[:-1], b[:-1], 4 / weights.sum()
    r = np.sqrt(5 * (own @ (a - b) ** 2 + apart))
    slopes, bends = unit * own @ (a * b), 4 * unit * own @ (a * b) ** 2
    terms = [
        slopes,
        bends,
        4 * unit**2 * (own @ a**2) * (own @ b**2),
        slopes**2,
        np.exp(-apart) * (1 + slopes + bends),
    ]
    return (1 + r + r**2 / 3) * np.exp(-r) + 1 + trend @ terms


def gram(shape, rows, columns=None):
    matrix = np.array(
        [[covariance(shape, a, b) for b in (rows if columns is None else columns)] for a in rows]
    )
    return matrix + (np.exp(shape.noise) + 1e-9) * np.eye(len(rows)) if columns is None else matrix


def outputs(shape, gaps):
    values = np.log(gaps + np.exp(shape.offset))
    return values - values.mean()


@pytest.fixture
def case():
    space = ejs.Space.of([ejs.Real(0, 1), ejs.Real(0, 1), ejs.Choice(["a", "b", "c"])])
    rng = np.random.default_rng(0)
    u = np.c_[rng.uniform(-0.5, 0.5, (ROOM + 3, 2)), rng.integers(3, size=ROOM + 3)]
    gaps = np.sin(5 * u[:ROOM]).sum(1)
    gaps -= gaps[:COUNT].min()
    shape = jax.tree.map(lambda leaf: np.asarray(leaf) + rng.normal(0, 0.3, leaf.shape), process.prior(space))
    fitted = jax.jit(process.fitted)(shape, u[:ROOM], gaps, np.zeros((ROOM, 1)), jnp.int32(COUNT), space, 1.0)
    return space, u, gaps[:COUNT], shape, fitted


@pytest.mark.independent("gp")
def test_predictions_are_the_textbooks_and_a_pending_point_only_narrows_them(case):
    space, u, gaps, shape, (fit, _, _) = case
    y, new = outputs(shape, gaps), u[ROOM:]
    weights = np.linalg.solve(gram(shape, u[:COUNT]), y)
    for count, own in ((COUNT, fit), (COUNT + 1, fit.believing(jnp.asarray(u[COUNT]), space.choice))):
        mean, deviation = own.predicted(jnp.asarray(new), space.choice)
        cross = gram(shape, new, u[:count])
        rest = np.diag(gram(shape, new, new) - cross @ np.linalg.solve(gram(shape, u[:count]), cross.T))
        np.testing.assert_allclose(mean[:, 0], cross[:, :COUNT] @ weights, rtol=1e-6)
        np.testing.assert_allclose(deviation[:, 0], np.sqrt(rest * (y @ weights) / COUNT), rtol=1e-6)


def test_the_shape_climbs_the_posterior(case):
    space, u, gaps, shape, (_, _, following) = case
    prior = jax.device_get(process.prior(space))

    def log_posterior(shape):
        y, matrix = outputs(shape, gaps), gram(shape, u[:COUNT])
        density = scipy.stats.multivariate_normal(
            cov=matrix * (y @ np.linalg.solve(matrix, y)) / COUNT
        ).logpdf(y)
        stretch = -np.log(np.maximum(gaps, np.sort(gaps)[1]) + np.exp(shape.offset)).sum()
        off = jax.tree.map(np.subtract, shape, prior)
        squares = [
            3 * off.relevance.var() / 0.36,
            (off.relevance.mean() / 1.5) ** 2,
            off.trend @ off.trend / 4,
        ]
        return density + stretch - (sum(squares) + (off.noise / 3) ** 2 + (off.offset / 1.5) ** 2) / 2

    for name, leaf in vars(shape).items():
        steps = 1e-5 * np.eye(leaf.size).reshape(leaf.size, *leaf.shape)
        ends = [
            [log_posterior(dataclasses.replace(shape, **{name: leaf + s * step})) for step in steps]
            for s in (1, -1)
        ]
        np.testing.assert_allclose(
            np.ravel(getattr(following, name) - leaf), np.tanh(np.subtract(*ends) / 2e-5), atol=1e-5
        )


@given(st.floats(-30, 6))
def test_the_tails_of_improvement_and_chance_are_scipys(z):
    norm = scipy.stats.norm
    gain = scipy.integrate.quad(lambda t: t * np.exp(z * t - t**2 / 2), 0, np.inf)[0]
    tolerance = 1e-6 if z > -4 else 0.06
    assert acquisition.log_improvement(jnp.float64(z)) == pytest.approx(
        np.log(gain) + norm.logpdf(z), abs=tolerance
    )
    assert acquisition.log_chance(jnp.float64(z)) == pytest.approx(norm.logcdf(z), abs=tolerance)

"""The classic functions against their textbook formulas, written with plain cosines in NumPy."""

import chex
import jax
import numpy as np
import pytest
from numpy import cos, exp, pi, prod, sin, sqrt

import evojax_suite as ejs
from evojax_suite.problems import classic

DIM = 5
I = np.arange(1, DIM + 1)  # noqa: E741


def wall(x, a):
    return sum(100 * (v - a) ** 4 if v > a else 100 * (-v - a) ** 4 if v < -a else 0 for v in x)


def penalized_1(x):
    y = 1 + (x + 1) / 4
    chain = sum((y[:-1] - 1) ** 2 * (1 + 10 * sin(pi * y[1:]) ** 2))
    return pi / DIM * (10 * sin(pi * y[0]) ** 2 + chain + (y[-1] - 1) ** 2) + wall(x, 10)


def penalized_2(x):
    chain = sum((x[:-1] - 1) ** 2 * (1 + sin(3 * pi * x[1:]) ** 2))
    return 0.1 * (sin(3 * pi * x[0]) ** 2 + chain + (x[-1] - 1) ** 2 * (1 + sin(2 * pi * x[-1]) ** 2)) + wall(
        x, 5
    )


def levy(x):
    w = 1 + (x - 1) / 4
    chain = sum((w[:-1] - 1) ** 2 * (1 + 10 * sin(pi * w[:-1] + 1) ** 2))
    return sin(pi * w[0]) ** 2 + chain + (w[-1] - 1) ** 2 * (1 + sin(2 * pi * w[-1]) ** 2)


TEXTBOOK = {
    "sphere": lambda x: x @ x,
    "schwefel-2.22": lambda x: sum(abs(x)) + prod(abs(x)),
    "schwefel-1.2": lambda x: sum(sum(x[:i]) ** 2 for i in I),
    "schwefel-2.21": lambda x: max(abs(x)),
    "rosenbrock": lambda x: sum(100 * (x[i] - x[i - 1] ** 2) ** 2 + (1 - x[i - 1]) ** 2 for i in I[:-1]),
    "step": lambda x: sum(np.round(x) ** 2),
    "quartic": lambda x: I @ x**4,
    "schwefel": lambda x: -x @ sin(sqrt(abs(x))),
    "rastrigin": lambda x: 10 * DIM + sum(x**2 - 10 * cos(2 * pi * x)),
    "ackley": lambda x: 20 + np.e - 20 * exp(-0.2 * sqrt(x @ x / DIM)) - exp(sum(cos(2 * pi * x)) / DIM),
    "griewank": lambda x: x @ x / 4000 - prod(cos(x / sqrt(I))) + 1,
    "penalized-1": penalized_1,
    "penalized-2": penalized_2,
    "paraboloid": lambda x: 10 * x @ x,
    "discus": lambda x: 1e6 * x[0] ** 2 + x[1:] @ x[1:],
    "xin-she-yang": lambda x: sum(abs(x)) / exp(sum(sin(x**2))),
    "ellipsoid": lambda x: 1e6 ** ((I - 1) / (DIM - 1)) @ x**2,
    "bent-cigar": lambda x: x[0] ** 2 + 1e6 * x[1:] @ x[1:],
    "different-powers": lambda x: sum(abs(x) ** (2 + 4 * (I - 1) / (DIM - 1))),
    "zakharov": lambda x: x @ x + (I @ x / 2) ** 2 + (I @ x / 2) ** 4,
    "levy": levy,
    "styblinski-tang": lambda x: sum(x**4 - 16 * x**2 + 5 * x) / 2,
    "salomon": lambda x: 1 - cos(2 * pi * sqrt(x @ x)) + 0.1 * sqrt(x @ x),
}
values_at = jax.jit(lambda problem, points: jax.vmap(problem)(points))


def points_in(problem):
    """Over the whole box and, where the ripples matter most, near its centre."""
    shares = np.random.default_rng(0).uniform(-1, 1, (40, DIM)) * np.repeat([1, 0.03], 20)[:, None]
    return shares * np.asarray(problem.space.upper)


@pytest.mark.parametrize("name", [entry.name for entry in classic.ENTRIES])
def test_values_match_the_textbook_and_moved_optima_are_the_lowest(name, x64):
    plain = ejs.problems.make(name, DIM, rotate=np.eye(DIM))
    points = points_in(plain)
    np.testing.assert_allclose(values_at(plain, points), list(map(TEXTBOOK[name], points)), rtol=1e-9)

    moved = ejs.problems.make(name, DIM, instance=3, rotate=True)
    best = np.asarray(moved.optimum_x)
    points[0], points[20:] = best, best + points[20:] / 100
    values = np.asarray(values_at(moved, points))
    assert values[0] == pytest.approx(float(moved.optimum), abs=1e-9) and values[0] <= values.min()
    assert 0.05 < np.max(abs(best) / moved.space.upper) <= 0.8


def test_the_transform_is_shift_then_scale_then_rotation():
    problem = ejs.problems.make("discus", 2, shift=[1, 2], scale=[2, 3], rotate=[[0, 1], [-1, 0]])
    assert problem([2, 4]) == 1e6 * 6**2 + 2**2


def test_float32_resolves_tiny_errors_at_the_optimum():
    assert ejs.problems.make("rastrigin", 2)([1e-6, 0]) == pytest.approx(1e-12 * (1 + 20 * pi**2), rel=1e-4)


def test_an_optimum_shifted_out_of_the_box_is_unknown():
    assert ejs.problems.make("sphere", 2, shift=200).optimum is None


def test_quartic_is_noisy_only_with_a_key():
    problem = ejs.problems.make("yao/f7", 2)
    assert problem.noisy and problem([0, 0]) == 0 and 0 < problem([0, 0], key=1) < 1


@pytest.mark.parametrize(
    ("options", "message"),
    [({"scale": 0}, "scale"), ({"shift": [1, 2, 3]}, "shift"), ({"rotate": np.ones((2, 2))}, "orthogonal")],
)
def test_bad_transforms_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        ejs.problems.make("sphere", 2, **options)


@pytest.mark.parametrize("flag", [True, False])
def test_numpys_flags_mean_what_pythons_do(flag):
    ours, expected = (ejs.problems.make("sphere", 3, shift=f, rotate=f) for f in (np.bool_(flag), flag))
    chex.assert_trees_all_equal(ours.data, expected.data)

"""The BBOB functions against IOHexperimenter's."""

import jax
import numpy as np
import pytest

from evojax_suite import problems
from evojax_suite.core.trees import stack
from evojax_suite.kernels import sine

NUMBERS = range(1, 25)


@jax.jit
def evaluate(stacked, points):
    return jax.vmap(lambda problem, rows: jax.vmap(problem)(rows))(stacked, points)


def points_for(problem):
    """The optimum, then points near it, in the box and beyond it."""
    generator, best = np.random.default_rng(0), np.asarray(problem.optimum_x)
    near = best + generator.normal(size=(3, problem.dim)) * [[1e-4], [1e-2], [1]]
    far = generator.uniform(-5, 5, (8, problem.dim))
    return np.vstack([best, near, far, 1.3 * far[:2]]).astype(best.dtype)


def compare(number, dim, dtype, **tolerance):
    ioh = pytest.importorskip("ioh")
    instances = (1, 2, 77)
    ours = [problems.make(f"bbob/f{number}", dim=dim, instance=i, dtype=dtype) for i in instances]
    points = np.stack([points_for(problem) for problem in ours])
    values = evaluate(stack(ours), points)
    assert values.dtype == dtype
    for instance, problem, rows, got in zip(instances, ours, points, np.asarray(values), strict=True):
        oracle = ioh.get_problem(number, instance, dim)
        np.testing.assert_allclose(got, oracle(rows.astype(float).tolist()), **tolerance)
        np.testing.assert_allclose(problem.optimum, oracle.optimum.y, rtol=1e-7)
        np.testing.assert_allclose(got[0], problem.optimum, rtol=4 * np.finfo(dtype).eps, atol=1e-12)


@pytest.mark.parametrize("number", NUMBERS)
def test_stacked_instances_equal_ioh(x64, number):
    # IOHexperimenter lacks the faint slope on f7's lowest plateau: see the next test.
    compare(number, (2, 7, 40)[number % 3], np.float64, rtol=1e-9, atol=1e-6 if number == 7 else 0)


def test_lowest_plateau_of_f7_slopes_as_in_coco(x64):
    oracle = pytest.importorskip("cocoex").BareProblem("bbob", 7, 5, 1)
    problem = problems.make("bbob/f7", dim=5)
    x = np.asarray(problem.optimum_x) + 0.01
    assert problem(x) - problem.optimum == pytest.approx(oracle(x) - oracle.best_value(), rel=1e-6)
    assert 0 < problem(x) - problem.optimum < 1e-6


@pytest.mark.parametrize("number", NUMBERS)
def test_float32_stays_float32_and_close(x64, number):
    compare(number, (7, 2, 40)[number % 3], np.float32, rtol=2e-3, atol=0.1)


def test_rosenbrock_is_stretched_beyond_64_variables(x64):
    compare(8, 70, np.float64, rtol=1e-9)


def test_sines_are_exact_to_rounding(dtype):
    z = np.linspace(-4, 4, 1001).astype(dtype)
    exact, tolerance = np.sin(np.pi * z.astype(float)), 10 * np.finfo(dtype).eps
    np.testing.assert_allclose(sine.sin_pi(z), exact, rtol=0, atol=tolerance)
    np.testing.assert_allclose(sine.ripple(z), exact**2, rtol=0, atol=tolerance)
    vast = jax.jit(lambda z: sine.ripple(3.7e25 * z))(z)
    assert np.all((vast >= 0) & (vast <= 1 + tolerance))


def test_defaults():
    problem = problems.make("bbob/f10")
    assert (problem.dim, problem.space.dtype) == (10, np.float32)
    assert problem.optimum == problems.make("bbob/f10", instance=1).optimum
    np.testing.assert_array_equal([problem.space.lower, problem.space.upper], [[-5] * 10, [5] * 10])


@pytest.mark.parametrize("options", [{"dim": 1}, {"instance": -1}, {"instance": 1.5}, {"instance": 10**6}])
def test_refusals_name_the_option(options):
    with pytest.raises(ValueError, match=f"{next(iter(options))} must be a whole number"):
        problems.make("bbob/f1", **options)


def test_no_function_reads_the_bits_of_a_float64_which_tpus_cannot(x64):
    suite = [problems.make(f"bbob/f{number}", dim=3) for number in NUMBERS]
    everything = jax.jit(lambda x: [problem(x) for problem in suite])
    assert "bitcast" not in jax.export.export(everything, platforms=["tpu"])(np.zeros(3)).mlir_module()
